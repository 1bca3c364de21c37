//! The event stream that the QEMU plugin shares with the engine.

#![no_main]

use std::fs::File;
use std::sync::atomic::Ordering::Release;

use memmap2::MmapMut;
use pcmdimm_cpu::stream::{self, ControlBlock, PluginReport, PluginRequest};
use pcmdimm_device::Device;
use pcmdimm_engine::memory::{MemoryInterface, MemoryOptions};
use pcmdimm_engine::{Engine, TimingMode};
use pcmdimm_fuzz::{exercise_device, make_small_settings};
use pcmdimm_units::{Size, Time};

// The first byte chooses the options. The rest is both the first batch and the blocks' definitions.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&option_flags, bytes)) = bytes.split_first() else {
        return;
    };
    let timing = if option_flags & 1 == 1 {
        TimingMode::Model
    } else {
        TimingMode::Off
    };
    let mut options = MemoryOptions::new()
        .vcpu_count(2)
        .hotspots(option_flags & 2 == 2);
    if option_flags & 4 == 4 {
        options = options.recording_limit(16);
    }
    let mut device = Device::new(make_small_settings()).unwrap();
    let (interface, memory) = MemoryInterface::new(&mut device, timing, &options).unwrap();
    let argument = memory
        .build_memfd_plugin_argument(b"", Size::mib(2))
        .unwrap();
    let path = argument
        .split(',')
        .find_map(|option| option.strip_prefix("stream="))
        .unwrap();
    let file = File::options().read(true).write(true).open(path).unwrap();
    file.lock().unwrap();
    // SAFETY: the file's size is sealed, and the engine has not started.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    for offset in [stream::BLOCKS_OFFSET, stream::get_buffer_offset(0, 0)] {
        mapping[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    // SAFETY: the mapping starts with the control block, whose fields are atomics.
    let control = unsafe { &*mapping.as_ptr().cast::<ControlBlock>() };

    let engine = Engine::start(device, timing).unwrap();
    let handle = engine.handle();
    handle.attach_memory(interface).unwrap();
    // A call wakes the engine, which then polls the stream.
    let run_engine = || (0..4).for_each(|_| handle.with_device(|_| ()).unwrap());
    control.set_request(PluginRequest::Start(2 << 20));
    run_engine();
    if timing == TimingMode::Model {
        control.set_report(PluginReport {
            time: Time::ZERO,
            next_timer: Time::MAX,
            woken_mask: 1,
        });
        control.set_executed_count(1);
        run_engine();
    }
    control
        .get_published_len(0, 0)
        .store(bytes.len() as u64 / 8, Release);
    run_engine();

    let mut device = engine.stop().expect("the engine survives");
    memory.merge_view(&mut device).unwrap();
    exercise_device(&mut device);
    memory.add_statistics(&mut device.shut_down().unwrap());
});
