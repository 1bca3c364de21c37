//! The simulation on a running engine, fed by a mock plugin.

use std::collections::BTreeMap;

use pcmdimm_cpu::stream::{EventHeader, Opcode, PluginRequest, WriteKind};
use pcmdimm_device::{Device, DeviceOptions, Kind, SubmitError};
use pcmdimm_units::{LINE_SIZE, Time};

use super::mock_plugin::{EventBatch, MockPlugin};
use crate::TimingMode;
use crate::memory::hotspots::CostKind;
use crate::memory::{FenceKind, GuestOperation, MemoryFault, MemoryOptions};

fn select_profile(name: &str) -> DeviceOptions {
    DeviceOptions::new().profile(name)
}

fn start_timed(device_options: DeviceOptions, vcpu_count: u32) -> MockPlugin {
    MockPlugin::start(
        device_options,
        TimingMode::Model,
        MemoryOptions::new().vcpu_count(vcpu_count),
    )
}

fn start_untimed(device_options: DeviceOptions, options: MemoryOptions) -> MockPlugin {
    MockPlugin::start(device_options, TimingMode::Off, options)
}

fn persist_lines(line_indices: std::ops::Range<u64>, byte: u8) -> EventBatch {
    let mut events = EventBatch::default();
    line_indices.for_each(|index| _ = events.persist(index * LINE_SIZE, byte));
    events
}

#[track_caller]
fn assert_near(actual_ns: f64, expected_ns: f64) {
    assert!(
        (actual_ns - expected_ns).abs() < 2.0,
        "{actual_ns} ns, expected {expected_ns} ns"
    );
}

#[test]
fn load_latency_matches_each_profile() {
    const LOAD_COUNT: u64 = 250;
    const DELAY_NS: u64 = 500;
    for (profile, ram_ns, expected_ns) in [
        ("dram", 100, 100.0),
        ("dram", 130, 130.0),
        ("plain-dram", 100, 100.0),
        // The PCM array takes 55 ns, where DRAM takes 12.5 ns after a precharge of 12.5 ns.
        ("pcm-buffered", 100, 130.0),
        ("simple", 100, 185.0),
    ] {
        let mut events = EventBatch::default();
        for index in 0..LOAD_COUNT {
            events
                .load(index * 0x9e37_79b1 % (1 << 24) * LINE_SIZE)
                .delay(DELAY_NS);
        }
        let device_options = select_profile(profile).set(format!("cpu.ram_latency={ram_ns}ns"));
        let total_ns = start_timed(device_options, 1).measure_ns(&[&events]);
        assert_near(total_ns / LOAD_COUNT as f64 - DELAY_NS as f64, expected_ns);
    }
}

/// Starts two vCPUs whose TLBs already hold the page that the tests access.
fn start_with_warm_tlbs() -> MockPlugin {
    let mut plugin = start_timed(select_profile("simple"), 2);
    plugin
        .run_batches(&[
            EventBatch::default().load(1 << 20),
            EventBatch::default().load(2 << 20),
        ])
        .unwrap();
    plugin
}

#[test]
fn vcpus_are_served_in_order_of_modeled_time() {
    // The lines share a bank. The first vCPU's batch is logged first, and its load is issued last.
    let elapsed_ns = start_with_warm_tlbs().measure_ns(&[
        EventBatch::default().delay(100).load(0),
        EventBatch::default().load(4096),
    ]);
    assert_near(elapsed_ns, 2.0 * 185.0);
}

#[test]
fn flush_waits_for_the_read_of_its_line() {
    let elapsed_ns = start_with_warm_tlbs().measure_ns(&[EventBatch::default().persist(0, 1)]);
    assert!(
        (685.0..700.0).contains(&elapsed_ns),
        "{elapsed_ns} ns, expected 185 + 500 ns"
    );
}

#[test]
fn load_of_a_remote_dirty_line_takes_the_coherence_latency() {
    let mut plugin = start_timed(
        select_profile("simple").set("cpu.coherence_latency=70ns"),
        2,
    );
    plugin
        .run_batches(&[
            EventBatch::default().store(0, 1).fence(),
            EventBatch::default().load(LINE_SIZE),
        ])
        .unwrap();
    assert_near(
        plugin.measure_ns(&[&EventBatch::default(), EventBatch::default().load(0)]),
        70.0,
    );
}

#[test]
fn elapsed_time_excludes_host_time() {
    let mut plugin = start_timed(select_profile("simple"), 1);
    plugin
        .run_batches(&[EventBatch::default().delay(500)])
        .unwrap();
    plugin.send_request(PluginRequest::End).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(2));
    let statistics = plugin.engine.stop().unwrap().shut_down().unwrap();
    assert_near(statistics.model().elapsed_ns, 500.0);
}

/// Returns the time of `size` bytes of persistent writes, with no limit on the number in flight.
fn measure_unlimited_write_ns(device_options: &DeviceOptions, size: u64) -> f64 {
    let mut device = Device::open_without_data(device_options).unwrap();
    let mut last_completion = Time::ZERO;
    let mut step = |device: &mut Device| {
        let event = device
            .next_event_time()
            .inspect(|&time| device.advance(time));
        while let Some(completion) = device.take_completion() {
            last_completion = completion.completed;
        }
        event.is_some()
    };
    for line in pcmdimm_cpu::iter_line_addresses(0, size) {
        let request = pcmdimm_device::Request::without_data(Kind::PersistentWrite, line, LINE_SIZE);
        while device.submit(device.now(), request) == Err(SubmitError::Busy) {
            step(&mut device);
        }
    }
    while step(&mut device) {}
    last_completion.as_ns_f64()
}

#[test]
fn write_stream_reaches_85_percent_of_module_bandwidth() {
    const SIZE: u64 = 512 << 10;
    let mut events = EventBatch::default();
    for line in pcmdimm_cpu::iter_line_addresses(0, SIZE) {
        events.push_line_data(WriteKind::NonTemporal, line, 1);
        events.access(Opcode::NonTemporalStore, line, LINE_SIZE);
    }
    events.fence();
    for profile in ["simple", "dram", "pcm-buffered", "hybrid", "optane"] {
        let device_options = select_profile(profile).set("cpu.outstanding_writes=64");
        let unlimited_ns = measure_unlimited_write_ns(&device_options, SIZE);
        let share = unlimited_ns / start_timed(device_options, 1).measure_ns(&[&events]);
        assert!((0.85..1.15).contains(&share), "{profile}: {share}");
    }
}

#[test]
fn write_back_does_not_expose_later_stores() {
    let mut plugin = start_timed(select_profile("simple"), 1);
    plugin.memory.view().write(0, &[2; 64]).unwrap();
    plugin
        .run_batches(&[EventBatch::default().persist(0, 1).store(0, 2)])
        .unwrap();
    assert_eq!(plugin.peek_byte(0), 1);
}

#[test]
fn untimed_phase_counts_only_the_transfers_after_its_start() {
    let mut plugin = start_untimed(select_profile("simple"), MemoryOptions::new());
    plugin.run_batches(&[&persist_lines(0..50, 1)]).unwrap();
    plugin.control().set_exchange(b"phase second");
    plugin.send_request(PluginRequest::GuestCommand).unwrap();
    plugin.run_batches(&[&persist_lines(0..7, 2)]).unwrap();
    let statistics = plugin.engine.handle().collect_statistics().unwrap();
    let phases = statistics.document().phases.iter();
    assert_eq!(
        Vec::from_iter(phases.map(|phase| phase.requests.unwrap().write.count)),
        [50, 7]
    );
}

/// Persists `line_indices` with the instruction at `location`.
fn persist_lines_at(location: u64, line_indices: std::ops::Range<u64>) -> EventBatch {
    let mut events = EventBatch::default();
    events.push(EventHeader::new(Opcode::Site), &[location, 0]);
    events.words.extend(persist_lines(line_indices, 1).words);
    events
}

#[test]
fn wear_after_a_reset_is_attributed_to_the_measured_code() {
    // Four banks with four rows of eight lines.
    const ROW_BUFFER_LINE_COUNT: u64 = 128;
    // The workload rewrites lines of the setup, or writes other lines.
    for (assignment, first_index) in [
        ("near.start=empty", 0),
        ("near.start=empty", 1000),
        ("near.start=steady", 0),
        ("near.start=steady", 1000),
        ("near.size=16KiB", 1000),
        ("near.size=0", 1000),
    ] {
        let device_options = select_profile("hybrid").set(assignment);
        let mut plugin = start_untimed(device_options, MemoryOptions::new().hotspots(true));
        plugin
            .run_batches(&[&persist_lines_at(0x1000, 0..1000)])
            .unwrap();
        plugin
            .engine
            .handle()
            .with_device(Device::reset_statistics)
            .unwrap();
        plugin
            .run_batches(&[&persist_lines_at(0x2000, first_index..first_index + 500)])
            .unwrap();

        let statistics = plugin.engine.stop().unwrap().shut_down().unwrap();
        let mut counters = plugin.memory.take_hotspot_counters().unwrap();
        counters.attribute_evicted_wear();
        let mut wear_by_frame = BTreeMap::from_iter(
            counters
                .by_attribution
                .iter()
                .map(|(attribution, costs)| (attribution.frame(), costs[CostKind::Wear] as u64)),
        );
        // The unknown frame 0 gets the setup's lines that were dirty in the row buffers.
        let unknown_wear = wear_by_frame.remove(&0).unwrap_or(0);
        let case = format!("{assignment}, line {first_index}");
        assert_eq!(Vec::from_iter(wear_by_frame.into_values()), [500], "{case}");
        assert_eq!(
            statistics.model().media.bytes_written / LINE_SIZE,
            500 + unknown_wear,
            "{case}"
        );
        assert!(
            unknown_wear <= ROW_BUFFER_LINE_COUNT,
            "{case}: {unknown_wear}"
        );
    }
}

#[test]
fn flush_of_a_clean_line_writes_only_if_the_module_differs() {
    let mut plugin = start_untimed(select_profile("simple"), MemoryOptions::new());
    plugin
        .run_batches(&[EventBatch::default()
            .flush(0, 0)
            .flush(64, 7)
            .fence()
            .flush(64, 7)
            .fence()])
        .unwrap();
    assert_eq!((plugin.count_writes(), plugin.peek_byte(64)), (1, 7));
}

#[test]
fn evicted_line_survives_a_power_cut_only_if_flushed() {
    let directory = tempfile::tempdir().unwrap();
    let device_options = DeviceOptions::new()
        .set("backup.energy=0J")
        .image(directory.path().join("image"));
    let device_options = device_options.set("cpu.cache_size=1MiB");
    let mut plugin = start_untimed(device_options.clone(), MemoryOptions::new().power_cut(true));
    let mut events = EventBatch::default();
    events.store(0, 1).store(1 << 20, 2);
    pcmdimm_cpu::iter_line_addresses(2 << 20, 4 << 20).for_each(|line| _ = events.load(line));
    plugin.run_batches(&[&events]).unwrap();
    assert_eq!(
        [plugin.peek_byte(0), plugin.peek_byte(1 << 20)],
        [1, 2],
        "both lines are evicted"
    );
    plugin
        .run_batches(&[EventBatch::default().flush(1 << 20, 2).fence()])
        .unwrap();
    plugin.engine.stop().unwrap().power_cut().unwrap();

    let plugin = MockPlugin::new(device_options, TimingMode::Off, MemoryOptions::new());
    assert_eq!([plugin.peek_byte(0), plugin.peek_byte(1 << 20)], [0, 2]);
}

#[test]
fn view_is_merged_at_the_start_and_at_an_orderly_shutdown() {
    for (power_cut, expected_late_byte) in [(false, 2), (true, 0)] {
        let options = MemoryOptions::new().power_cut(power_cut);
        let plugin = MockPlugin::new(select_profile("simple"), TimingMode::Off, options);
        plugin.memory.view().write(5000, &[1]).unwrap();
        plugin.send_request(PluginRequest::Start(1 << 30)).unwrap();
        plugin.memory.view().write(5001, &[2]).unwrap();
        let mut device = plugin.engine.stop().unwrap();
        plugin.memory.merge_view(&mut device).unwrap();
        let mut bytes = [0; 2];
        device.read_untimed(5000, &mut bytes).unwrap();
        assert_eq!(bytes, [1, expected_late_byte]);
    }
}

#[test]
fn recording_distinguishes_external_writes_from_stores() {
    let mut plugin = start_untimed(
        select_profile("simple"),
        MemoryOptions::new().recording_limit(5),
    );
    plugin
        .run_batches(&[EventBatch::default()
            .store(0, 1)
            .flush(0, 1)
            .flush(64, 2)
            .fence()])
        .unwrap();
    let operations = Vec::from_iter(
        plugin
            .memory
            .take_recording()
            .into_iter()
            .map(|event| event.operation),
    );
    let expected = [
        GuestOperation::Store {
            address: 0,
            bytes: [1; 64].into(),
            non_temporal: false,
        },
        GuestOperation::Flush {
            line: 0,
            ordered: false,
        },
        GuestOperation::ExternalWrite {
            line: 64,
            bytes: [2; 64].into(),
        },
        GuestOperation::Flush {
            line: 64,
            ordered: false,
        },
        GuestOperation::Fence(FenceKind::Explicit),
    ];
    assert_eq!(operations, expected);
}

#[test]
fn exceeding_the_recording_limit_is_a_fault() {
    let mut plugin = start_untimed(
        select_profile("simple"),
        MemoryOptions::new().recording_limit(5),
    );
    assert_eq!(plugin.run_batches(&[&persist_lines(0..2, 1)]), None);
    assert_eq!(
        plugin.memory.fault(),
        Some(MemoryFault::RecordingFull { limit: 5 })
    );
}

#[test]
fn malformed_event_is_a_fault() {
    for events in [
        EventBatch::default().load(1 << 39),
        EventBatch::default().store(1 << 39, 1),
        EventBatch::default().push(EventHeader(0x1f), &[]),
        EventBatch::default().push(EventHeader::new(Opcode::SwitchVcpu).with_slot(1), &[]),
        EventBatch::default().push(EventHeader::new(Opcode::Dependence).with_slot(1), &[0]),
    ] {
        let mut plugin = start_untimed(select_profile("simple"), MemoryOptions::new());
        plugin
            .run_batches(&[EventBatch::default().persist(0, 3)])
            .unwrap();
        assert_eq!(plugin.run_batches(&[events]), None);
        assert!(matches!(
            plugin.memory.fault(),
            Some(MemoryFault::MalformedEvent { .. })
        ));
        assert_eq!(plugin.peek_byte(0), 3);
    }
}

#[test]
fn random_stream_is_a_fault_and_the_module_keeps_running() {
    let mut random = fastrand::Rng::with_seed(7);
    for timing in [TimingMode::Off, TimingMode::Model].repeat(8) {
        let mut plugin = MockPlugin::start(select_profile("simple"), timing, MemoryOptions::new());
        let words = std::iter::repeat_with(|| random.u64(..)).take(1000);
        assert_eq!(
            plugin.run_batches(&[&EventBatch {
                words: words.collect()
            }]),
            None
        );
        assert!(matches!(
            plugin.memory.fault(),
            Some(MemoryFault::MalformedEvent { .. })
        ));
        assert_eq!(plugin.peek_byte(0), 0);
    }
}
