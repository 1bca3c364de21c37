//! Tests of the core models on a guest's programs.

use crate::support::{Measurements, assert_within_percent, compile_programs, measure_on_devdax};

/// Published measurements of real modules, as lines of `GROUP PROBE VALUE`.
const REAL_OPTANE: &str = include_str!("../../../../guest-tests/probe/optane.txt");

/// Runs the probes of `group` and then `extra_probes`, and compares the former with the real
/// module.
fn assert_matches_real_optane(group: &str, options: &str, extra_probes: &str) -> Measurements {
    let points: Vec<(&str, f64)> = REAL_OPTANE
        .lines()
        .filter_map(|line| line.strip_prefix(group)?.strip_prefix(' ')?.split_once(' '))
        .map(|(probe, value)| (probe, value.parse().unwrap()))
        .collect();
    let probes = Vec::from_iter(points.iter().map(|(probe, _)| *probe)).join(" ");
    let sandbox = compile_programs("probe", &["yang"]);
    let options = format!("--profile optane {options}");
    let measured = measure_on_devdax(
        &sandbox,
        &options,
        &format!("./yang {probes} {extra_probes}"),
    );
    let mut error_sum = 0.0;
    for &(probe, expected) in &points {
        let actual = measured.get_mean(&format!("{probe} "));
        assert_within_percent(50.0, actual, expected, probe);
        error_sum += (actual / expected - 1.0).abs();
    }
    let mean_error = error_sum / points.len() as f64;
    assert!(mean_error <= 0.15, "the mean error is {mean_error}");
    measured
}

#[test]
fn one_optane_module_matches_published_measurements() {
    assert_matches_real_optane("one", "", "");
}

#[test]
fn threads_on_one_optane_module_match_published_measurements() {
    assert_matches_real_optane("threads", "--cpus 8", "");
}

#[test]
fn six_optane_modules_match_published_measurements_and_independent_loads_overlap() {
    let measured = assert_matches_real_optane("six", "--set channels=6", "chase:64 scatter:64");
    let speedup = measured.get_mean("chase") / measured.get_mean("scatter");
    assert!((5.0..=12.0).contains(&speedup), "{speedup}");
}

#[test]
fn flat_model_has_the_configured_latencies_and_overlaps_no_loads() {
    let measured = measure_on_devdax(
        &compile_programs("probe", &["probe", "yang"]),
        "--profile simple --set cpu.model=flat --set media.read_latency=300ns \
         --set media.write_latency=1us",
        "./probe -n 4096 load@/dev/dax0.0 persist@/dev/dax0.0; ./yang scatter:64",
    );
    for (probe, expected_ns) in [("load", 300.0), ("scatter", 300.0), ("persist", 1000.0)] {
        assert_within_percent(2.0, measured.get_mean(probe), expected_ns, probe);
    }
    assert!(measured.statistics["cpu"]["instructions_per_cycle"].is_null());
}

#[test]
fn cpu_time_is_attributed_to_the_cause_of_each_stall() {
    let sandbox = compile_programs("probe", &["clock", "probe"]);
    let options = "--profile simple --set media.read_latency=10us --set media.write_latency=30us";
    // The probe runs as many loads again to warm up.
    let script = "./probe -n 1024 load@/dev/dax0.0 persist@/dev/dax0.0; ./clock disk:500; sleep 1";
    let measured = measure_on_devdax(&sandbox, options, script);
    let get_time_ns = |name: &str| measured.get_statistic(&format!("/cpu/{name}_ns"));
    assert_within_percent(
        2.0,
        get_time_ns("far_loads"),
        2048.0 * 10e3,
        "far-memory loads",
    );
    assert_within_percent(
        2.0,
        get_time_ns("flushes"),
        1024.0 * 30e3,
        "flushes and fences",
    );
    assert_within_percent(1.0, get_time_ns("idle"), 1e9, "idle");
    assert!((0.5..1.0).contains(&(get_time_ns("disk") / (500.0 * measured.get_mean("disk")))));

    let running_components = [
        "computing",
        "branches",
        "caches",
        "ram",
        "far_loads",
        "flushes",
        "kernel",
    ];
    assert!(
        running_components
            .iter()
            .all(|name| get_time_ns(name) > 0.0)
    );
    let running_ns =
        running_components.map(get_time_ns).iter().sum::<f64>() + get_time_ns("write_back_waits");
    let elapsed = measured.get_statistic("/elapsed_ns");
    assert_within_percent(
        0.1,
        running_ns + get_time_ns("disk") + get_time_ns("idle"),
        elapsed,
        "sum of all components",
    );
    let ipc = measured.get_statistic("/cpu/instructions") / (3.0 * running_ns);
    assert_within_percent(
        0.5,
        measured.get_statistic("/cpu/instructions_per_cycle"),
        ipc,
        "IPC",
    );

    sandbox.run_ok("report s.json -o page.html");
    let page = sandbox.read_text("page.html");
    assert!(page.contains("Flushes and fences") && page.contains("Instructions per cycle"));
}
