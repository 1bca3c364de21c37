//! A request waits for the work that it depends on, and for nothing else.

use super::{build_ten_persists, build_trace, create_replay, replay_input};
use crate::{TempImage, assert_close, assert_contains_all, open_device, parse_options, read_bytes};

fn measure_read_ns(input: &str, module: &str) -> f64 {
    replay_input(input, module).requests.read.latency_ns.mean
}

fn measure_write_ns(input: &str, module: &str) -> f64 {
    replay_input(input, module).requests.write.latency_ns.mean
}

#[test]
fn flush_writes_back_only_its_range() {
    let module = "pcm-buffered channels=2 trace.max_outstanding=1";
    for (flushed_address, expected_writes) in [("0x5555000", 1), ("0x8040", 50)] {
        let input = format!("W 0x8040\nF {flushed_address}\n").repeat(50);
        let media = replay_input(&input, module).media;
        assert_eq!(media.array_writes, expected_writes);
    }
}

#[test]
fn flush_waits_only_for_its_range() {
    let requests = replay_input("W 0\nW 64\nW 128\nF 0\n", "pram").requests;
    assert_eq!(requests.flush.latency_ns.mean, 20_000.0);
}

#[test]
fn fill_does_not_wait_for_its_eviction() {
    let module = "hybrid near.size=16KiB near.ways=1 media.buffer_rows=0 media.write_latency=3us";
    let dirty_ns = measure_read_ns("W 0x340\nB\n@20us D 0x4340\n", module);
    let clean_ns = measure_read_ns("R 0x340\nB\n@20us D 0x4340\n", module);
    assert_eq!(dirty_ns, clean_ns);
    assert_close(dirty_ns, 141.0, 0.005);
}

#[test]
fn leveling_stays_within_a_channel() {
    let writes = build_trace(300, |index| format!("W {}", index % 7 * 12_288));
    let reads = build_trace(300, |index| format!("R {}", index * 12_288));
    for leveling in [
        "start-gap wear.gap_interval=1",
        "hot-cold wear.swap_after=2",
        "hot-cold wear.swap_after=2 wear.block_size=16KiB",
    ] {
        let module = format!("pram channels=3 wear.leveling={leveling}");
        let statistics = replay_input(&format!("{writes}B\n{reads}"), &module);
        assert_eq!(statistics.elapsed_ns, 55_500.0, "{leveling}");
    }
}

#[test]
fn long_request_uses_the_link_of_each_channel() {
    for (workload, tolerance) in [
        ("g:sequential,count=2000,size=24KiB", 0.02),
        ("g:sequential,count=12000,size=4KiB", 0.03),
    ] {
        let statistics = replay_input(workload, "optane channels=6");
        assert_close(statistics.bytes_per_s.total, 38.5e9, tolerance);
    }
}

#[test]
fn patrol_scrub_does_not_delay_a_read_after_a_pause() {
    let read_ns = measure_read_ns("@1s D 0x7000\n", "pcm-buffered ecc.scrub_interval=1h");
    assert_eq!(read_ns, 77.5);
}

#[test]
fn patrol_scrub_runs_while_all_reads_hit_near_memory() {
    let module = "hybrid far.size=1MiB block.size=0 ecc.scrub_interval=1s";
    let statistics = replay_input("R 0\nB\n@10s R 0\n", module);
    assert_eq!(statistics.near.misses, 0);
    assert_eq!(statistics.errors.lines_patrolled, 10 * 16_384);
}

#[test]
fn write_after_a_fence_suspends_reads_on_bibim() {
    let without_write_ns = measure_read_ns("W 0x40\nF 0x40\nS\nD 0x20000000\n", "bibim");
    let with_write_ns = measure_read_ns("W 0x40\nF 0x40\nS\nW 0x80\nD 0x20000000\n", "bibim");
    assert_eq!(without_write_ns, 185.0);
    assert_close(with_write_ns, 20_185.0, 0.01);
}

#[test]
fn credit_wait_counts_from_the_timestamp_in_the_trace() {
    let input = build_trace(2000, |index| format!("@{}us W {}", 5 * index, 64 * index));
    let writes = replay_input(&input, "pram").requests.write;
    let response_ns = writes.response_ns.mean;
    // Write n is due at 5n us, and completes at 20(n + 1) us.
    assert_close(response_ns, 15.0 * 999.5e3 + 20e3, 1e-9);
    assert_close(writes.latency_ns.mean, 1.25e6, 0.01);
    assert_close(
        writes.wait_ns.mean + writes.latency_ns.mean,
        response_ns,
        1e-9,
    );
}

#[test]
fn row_buffer_is_not_durable_without_backup_energy() {
    let module = "hybrid backup.energy=0J trace.max_outstanding=1";
    let statistics = replay_input(&build_ten_persists(), module);
    assert_close(statistics.requests.write.latency_ns.mean, 234.0, 0.005);
    assert_eq!(statistics.media.array_writes, 10);
}

#[test]
fn power_cut_loses_the_writes_in_row_buffers_and_queues() {
    let data = "c3".repeat(16);
    let input = build_trace(5, |index| format!("W {} 16 {data}", 512 * (index + 1)));
    for stops_at_last_issue in [true, false] {
        let image = TempImage::new();
        let options = parse_options("pcm-buffered").image(&image.path);
        let mut device = open_device(&options);
        create_replay(&input, &device)
            .stop_at_last_issue(stops_at_last_issue)
            .run(&mut device)
            .unwrap();
        assert_contains_all(&device.power_cut().unwrap().summary(), &["lost 320 B"]);
        assert_eq!(read_bytes(&mut open_device(&options), 0, 4096), [0; 4096]);
    }
}

#[test]
fn tag_lookups_and_tag_cache_misses_add_latency() {
    let measure_extra_ns = |address: u64, assignment: &str| {
        let input = format!("R 0\nR 4096\nB\nD {address}\n");
        measure_read_ns(&input, &format!("hybrid {assignment}")) - measure_read_ns(&input, "hybrid")
    };
    assert_eq!(measure_extra_ns(0, "near.tag_latency=7ns"), 7.0);
    assert_eq!(measure_extra_ns(4096, "near.tag_cache_entries=1"), 0.0);
    assert_eq!(measure_extra_ns(0, "near.tag_cache_entries=1"), 47.5);
}

#[test]
fn translation_cache_is_indexed_by_module_address() {
    let module = "pcm-buffered translation.entries=8 wear.leveling=start-gap wear.block_size=64B";
    let media = replay_input("g:sequential,count=128", module).media;
    assert_eq!(media.translation_misses, 2);
}

#[test]
fn word_dirty_bits_cost_one_bus_cycle() {
    let by_word_ns = measure_write_ns("W 0\n", "pcm-buffered media.partial_writes=word");
    assert_eq!(by_word_ns - measure_write_ns("W 0\n", "pcm-buffered"), 2.5);
}
