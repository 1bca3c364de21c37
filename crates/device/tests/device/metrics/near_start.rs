//! `hybrid` starts in its steady state, so that even a short run depends on its PCM.

use pcmdimm_device::Time;

use super::{RANDOM_PERSISTS, build_trace, replay_input};
use crate::{assert_close, open_device, parse_options, persist_bytes};

#[test]
fn slower_media_writes_slow_the_default_module_down() {
    let [fast_ns, slow_ns] = ["150ns", "1ms"].map(|latency| {
        let module = format!("hybrid media.write_latency={latency}");
        replay_input(RANDOM_PERSISTS, &module).elapsed_ns
    });
    assert!(slow_ns > 1000.0 * fast_ns, "{fast_ns} ns and {slow_ns} ns");
}

#[test]
fn time_and_media_traffic_match_a_full_cache() {
    for latency in ["150ns", "1ms"] {
        let module = format!("hybrid media.write_latency={latency}");
        let small_module = format!("{module} near.size=16KiB near.start=empty");
        let steady = replay_input(RANDOM_PERSISTS, &module);
        let full = replay_input(RANDOM_PERSISTS, &small_module);
        assert_close(steady.elapsed_ns, full.elapsed_ns, 0.15);
        let full_bytes = full.media.bytes_written as f64;
        assert_close(steady.media.bytes_written as f64, full_bytes, 0.02);
        let full_energy = full.energy_pj.array_write;
        assert_close(steady.energy_pj.array_write, full_energy, 0.02);
    }
}

#[test]
fn evictions_of_a_stream_coalesce_as_in_a_full_cache() {
    let input = "g:sequential,writes=100%,count=100k";
    let steady = replay_input(input, "hybrid");
    let full = replay_input(input, "hybrid near.size=64KiB near.start=empty");
    let full_writes = full.media.array_writes as f64;
    assert_close(steady.media.array_writes as f64, full_writes, 0.02);
    assert_close(steady.elapsed_ns, full.elapsed_ns, 0.05);
}

#[test]
fn reads_evict_no_dirty_data() {
    let media = replay_input("g:random,count=10k", "hybrid").media;
    assert_eq!(media.bytes_written, 0);
}

#[test]
fn only_lines_that_the_workload_wrote_are_worn() {
    let steady = replay_input(RANDOM_PERSISTS, "hybrid").wear;
    let empty = replay_input(RANDOM_PERSISTS, "hybrid near.start=empty").wear;
    assert_eq!(steady.lines_written, empty.lines_written);
    assert_eq!(steady.max_writes, 1);
    assert_eq!(steady.map, empty.map);
    assert!(steady.lifetime_years.is_some());
}

#[test]
fn worn_out_module_poisons_only_lines_that_the_workload_wrote() {
    let options = parse_options("hybrid far.size=1MiB block.size=0 ecc.spares=0");
    let mut device = open_device(&options);
    device.age(Time::ZERO, 1_000_000_000).unwrap();
    for line in 0..100 {
        persist_bytes(&mut device, line * 64, &[1; 64]);
    }
    assert_eq!(device.shut_down().unwrap().model().errors.lines_lost, 100);
}

#[test]
fn flushed_blocks_are_not_written_back_again_on_eviction() {
    let input = build_trace(1000, |page| format!("W {}\nF", page * 4096));
    let media = replay_input(&input, "hybrid backup.energy=0J").media;
    assert_close(media.bytes_written as f64, 64_000.0, 0.01);
}
