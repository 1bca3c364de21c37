//! Replays a trace in any format. A first byte below 32 selects the format, and an odd length
//! forces the CPU cache on.

#![no_main]

use std::io::Cursor;

use pcmdimm_device::Device;
use pcmdimm_fuzz::make_small_settings;
use pcmdimm_trace::{Format, Replay, TraceReader};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (format, text) = match bytes {
        [choice @ 0..32, text @ ..] => (Format::ALL.get(usize::from(*choice)).copied(), text),
        text => (None, text),
    };
    let open_reader = || TraceReader::new(Cursor::new(text.to_vec()), format);
    let outcome = open_reader().and_then(|reader| {
        if reader.format().is_block_trace() {
            // Its errors are among those of the replay.
            let _ = open_reader()?.measure_block_demand();
        }
        let open = if reader.carries_data() {
            Device::new
        } else {
            Device::without_data
        };
        let mut settings = make_small_settings();
        // Enough for the extents of a few thinly provisioned volumes.
        settings.controller.block.size = "16MiB".parse().unwrap();
        let mut device = open(settings.clone()).unwrap();
        settings.trace.force_cpu_cache = bytes.len() % 2 == 1;
        Replay::new(reader)
            .settings(&settings.trace)
            .read_ahead(false)
            .run(&mut device)?;
        Ok(device.shut_down().unwrap().summary())
    });
    assert!(!outcome.unwrap_or_else(|error| error.to_string()).is_empty());
});
