//! The model reproduces the results of its sources, within the bounds in `docs/validation.md`.

mod aging;
mod snapshots;

use pcmdimm_units::Size;
use pcmdimm_validation::{Comparison, bibim, format_comparisons, lee, mean_relative_error, optane};

#[track_caller]
fn assert_errors_below(max_error: f64, comparisons: &[Comparison]) {
    assert!(!comparisons.is_empty());
    let is_within_bound = comparisons
        .iter()
        .all(|comparison| comparison.relative_error() <= max_error);
    assert!(is_within_bound, "{}", format_comparisons("", comparisons));
}

#[test]
fn read_costs_match_lees_table() {
    assert_errors_below(1e-9, &lee::compare_read_costs().unwrap());
}

#[test]
fn areas_match_lees_equations() {
    assert_errors_below(1e-12, &lee::compare_areas().unwrap());
}

#[test]
fn lifetimes_match_lees_equation_to_the_published_digits() {
    let comparisons = lee::compare_lifetimes().unwrap();
    for (comparison, resolution) in comparisons.iter().zip([1.0, 0.01, 0.1]) {
        let difference = comparison.model_value - comparison.source_value;
        assert!(difference.abs() < resolution / 2.0, "{comparison:?}");
    }
}

#[test]
fn pram_and_bibim_have_the_papers_latencies() {
    let comparisons = bibim::compare_latencies().unwrap();
    let actual: Vec<_> = comparisons
        .iter()
        .map(|comparison| comparison.model_value)
        .collect();
    let expected = [
        185.0, 20_000.0, 19_815.0, 108.0, 19_815.0, 0.0, 125.0, 115.0,
    ];
    assert_eq!(actual, expected);
}

#[test]
fn flushes_limit_the_latency_reduction_of_bibim() {
    for (mix, expected) in [("tpcc", 0.26), ("ycsb", 0.18)] {
        let workload = format!("{mix},count=100k");
        let [pram, bibim] = ["pram", "bibim"]
            .map(|profile| bibim::measure_mean_latency_ns(profile, &workload).unwrap());
        let reduction = 1.0 - bibim / pram;
        assert!((reduction - expected).abs() <= 0.005, "{mix}: {reduction}");
    }
}

#[test]
fn optane_matches_the_measured_read_latencies() {
    let comparisons = optane::compare_read_latencies().unwrap();
    assert_errors_below(0.0335, &comparisons);
    assert!(
        mean_relative_error(&comparisons) <= 0.0125,
        "{}",
        format_comparisons("", &comparisons)
    );
}

#[test]
fn optane_read_latency_increases_with_the_footprint() {
    let latencies = [16, 21, 32, 128, 384, 32 << 10, 64 << 10]
        .map(|kib| optane::measure_read_latency_ns(Size::kib(kib)).unwrap());
    assert!(
        latencies.is_sorted_by(|earlier, later| earlier < later),
        "{latencies:?}"
    );
}

#[test]
fn optane_matches_the_measured_bandwidths() {
    assert_errors_below(0.0465, &optane::compare_bandwidths().unwrap());
}

#[test]
fn optane_matches_the_measured_sequential_and_overwrite_latencies() {
    assert_errors_below(0.0555, &optane::compare_latencies_and_stalls().unwrap());
}
