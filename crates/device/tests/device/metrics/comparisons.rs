//! The metrics of two designs differ as the designs do.

use pcmdimm_device::Device;

use super::{RANDOM_PERSISTS, build_trace, replay_input, replay_on_device};
use crate::{assert_close, parse_options};

#[test]
fn only_a_cache_that_never_filled_gets_a_warning() {
    for (module, expects_warning) in [
        ("hybrid near.start=empty", true),
        ("hybrid", false),
        ("hybrid near.size=64KiB", false),
        ("hybrid backup.energy=0J", false),
        ("pcm-buffered", false),
    ] {
        let device = Device::open_without_data(&parse_options(module)).unwrap();
        let summary = replay_on_device(RANDOM_PERSISTS, device).summary();
        let has_warning = summary.contains("metrics are those of DRAM");
        assert_eq!(has_warning, expects_warning, "{module}");
    }
}

#[test]
fn plain_dram_has_the_hit_latency_of_hybrid() {
    let [dram, hybrid] =
        ["plain-dram", "hybrid"].map(|module| replay_input("R 0\nB\nD 0\n", module).requests.read);
    assert_eq!(dram.latency_ns.mean, hybrid.latency_ns.mean);
}

#[test]
fn dram_bus_limits_both_hybrid_and_plain_dram_under_load() {
    let input = "g:zipf,count=300k,writes=30%";
    let hybrid = replay_input(input, "hybrid near.start=empty");
    let dram = replay_input(input, "plain-dram");
    assert_close(hybrid.elapsed_ns, dram.elapsed_ns, 0.001);
    assert_eq!(dram.wear.lifetime_years, None);
    assert_eq!(dram.media.bytes_read, 0);
}

#[test]
fn misses_slow_hybrid_down_with_few_outstanding_requests() {
    let [hybrid_ns, dram_ns] = ["hybrid", "plain-dram"].map(|profile| {
        let module = format!("{profile} trace.max_outstanding=2");
        replay_input("g:zipf,count=30k,writes=30%", &module).elapsed_ns
    });
    assert!((1.1..2.0).contains(&(hybrid_ns / dram_ns)));
}

#[test]
fn cpu_trace_stalls_for_its_loads() {
    let input = build_trace(2000, |index| format!("2000 {}", index * 8256));
    for profile in ["dram", "optane"] {
        let statistics = replay_input(&input, profile);
        // Of each 2,000 instructions, the 224 after a load run while the load is outstanding.
        let load_ns = statistics.requests.read.latency_ns.mean.max(224.0 * 0.25);
        let iteration_ns = load_ns + (2001.0 - 224.0) * 0.25;
        assert_close(statistics.elapsed_ns, 2000.0 * iteration_ns, 0.001);
        let without_stalls = replay_input(&input, &format!("{profile} trace.wait_for_loads=false"));
        assert_close(without_stalls.elapsed_ns, 1e6, 0.001);
    }
}

#[test]
fn core_buffers_limit_the_overlap_of_loads() {
    let input = build_trace(6000, |index| format!("9 {}", index * 64));
    for (module, overlap) in [
        ("simple", 10.0),
        ("simple cpu.miss_buffers=4", 4.0),
        ("simple cpu.reorder_buffer=30", 3.0),
    ] {
        let elapsed_ns = replay_input(&input, module).elapsed_ns;
        assert_close(elapsed_ns, 6000.0 * 185.0 / overlap, 0.01);
    }
}

#[test]
fn area_is_the_sum_of_the_dram_and_the_pcm() {
    let get_area = |module| replay_input("R 0\n", module).media.relative_area;
    let pcm = get_area("pcm-buffered");
    assert_eq!(get_area("plain-dram"), 1.0);
    assert_eq!(get_area("hybrid near.size=0"), pcm);
    // The capacity is 2 GiB.
    assert_close(get_area("hybrid near.size=128MiB"), pcm + 1.0 / 16.0, 1e-12);
    assert_close(get_area("hybrid near.size=1GiB"), pcm + 0.5, 1e-12);
}

#[test]
fn hot_line_has_its_exact_count_among_many_random_writes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut input = String::new();
    for index in 0..600_000 {
        let is_hot = index % 1000 == 0 && index < 300_000;
        let line = if is_hot { 1 } else { rng.u64(2..1 << 24) };
        input += &format!("W {}\n", line * 64);
    }
    let hottest = replay_input(&input, "simple").wear.hottest;
    assert_eq!(hottest[0].address, 64);
    assert_eq!(hottest[0].writes, 300);
}
