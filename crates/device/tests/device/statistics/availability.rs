//! Metrics that are assumed, incomplete or unavailable, in the JSON and in the summary.

use pcmdimm_device::statistics::document::phase::{
    PhaseEnergy, PhaseLatency, PhaseRequests, PhaseTransfers,
};
use pcmdimm_device::statistics::document::{AssumedMetric, CpuSection, Phase, ReplayOutcome};
use pcmdimm_device::{Request, Statistics, stored_metric};
use serde_json::{Value, json};

use super::{collect_statistics, read_json};

/// Builds the statistics of 100 persistent writes, with a `cpu` section and one phase.
fn build_statistics(settings_tree: Value) -> Statistics {
    let requests = [Request::persistent_write(0, &[1; 64]); 100];
    let mut statistics = collect_statistics(settings_tree, &requests);
    let transfers = PhaseTransfers {
        count: 7,
        bytes: 448,
        latency_ns: Some(PhaseLatency { mean: 9.0 }),
    };
    let document = statistics.document_mut();
    document.cpu = Some(CpuSection::default());
    document.phases = vec![Phase {
        name: "load".into(),
        elapsed_ns: 5.0,
        energy_pj: Some(PhaseEnergy { total: 3.0 }),
        requests: Some(PhaseRequests {
            read: transfers,
            write: transfers,
        }),
        ..Phase::default()
    }];
    statistics
}

fn build_untimed_statistics() -> Statistics {
    let mut statistics = build_statistics(json!({}));
    statistics.document_mut().emulator.as_mut().unwrap().timing = Some(false);
    statistics
}

/// Returns the text of the row `label` of `summary`, with single spaces between its words.
#[track_caller]
fn get_row(summary: &str, label: &str) -> String {
    let mut lines = summary.lines();
    let text = lines.find_map(|line| line.trim_start().strip_prefix(label));
    Vec::from_iter(text.unwrap().split_whitespace()).join(" ")
}

#[test]
fn timing_off_sets_only_time_dependent_fields_to_null() {
    let timed = json!(build_statistics(json!({})));
    let untimed = json!(build_untimed_statistics());
    for pointer in [
        "/elapsed_ns",
        "/bytes_per_s/total",
        "/power_w/active",
        "/energy_pj/total",
        "/energy_pj/background",
        "/requests/write/latency_ns/mean",
        "/time_ns/array",
        "/timeline/write_bytes",
        "/wear/lifetime_years",
        "/wear/ideal_lifetime_years",
        "/cpu/stalled_ns",
        "/cpu/instructions",
        "/phases/0/elapsed_ns",
        "/phases/0/energy_pj/total",
    ] {
        assert!(!timed.pointer(pointer).unwrap().is_null(), "{pointer}");
        assert_eq!(untimed.pointer(pointer), Some(&Value::Null), "{pointer}");
    }
    for pointer in [
        "/requests/write/count",
        "/energy_pj/array_write",
        "/wear/max_writes",
        "/media",
    ] {
        let expected = timed.pointer(pointer);
        assert_eq!(untimed.pointer(pointer), expected, "{pointer}");
    }
}

#[test]
fn timing_off_leaves_only_counts_in_the_summary() {
    let summary = build_untimed_statistics().summary();
    assert_eq!(get_row(&summary, "Writes"), "100 6.25 KiB");
    assert_eq!(get_row(&summary, "Wear"), "up to 100 writes to a line");
    assert_eq!(get_row(&summary, "Phase"), "load: reads 7, writes 7");
    assert!(get_row(&summary, "Energy").ends_with("J for the accesses"));
    for text in ["modelled time", "Bandwidth", "Latency", "Assumptions"] {
        assert!(!summary.contains(text), "{summary}");
    }
}

#[test]
fn untimed_file_of_either_schema_reads_without_time_dependent_metrics() {
    // A file of schema 1 has numbers in those fields.
    let mut old_json = json!(build_statistics(json!({})));
    old_json["schema"] = 1.into();
    old_json["emulator"]["timing"] = false.into();
    for json in [json!(build_untimed_statistics()), old_json] {
        let stored = read_json(json);
        assert_eq!(stored_metric!(stored, elapsed_ns), None);
        assert_eq!(stored_metric!(stored, power_w.total), None);
        assert_eq!(stored.document.model.wear.lifetime_years, None);
        assert_eq!(stored.document.phases[0].requests.unwrap().read.count, 7);
    }
}

#[test]
fn unfinished_fast_forward_gives_no_metrics() {
    let mut statistics = build_statistics(json!({}));
    statistics.mark_unmeasured();
    let summary = statistics.summary();
    assert!(summary.ends_with("block), not measured"), "{summary}");
    assert_eq!(summary.lines().count(), 1);
    let json = json!(statistics);
    for pointer in [
        "/requests/write/count",
        "/media/bytes_written",
        "/bytes_per_s/total",
        "/phases",
    ] {
        assert_eq!(json.pointer(pointer), Some(&Value::Null), "{pointer}");
    }
    let stored = read_json(json);
    assert!(!stored.document.run.is_measured);
    assert!(stored.document.cpu.is_none());
    assert_eq!(stored_metric!(stored, requests.write.count), None);
}

#[test]
fn assumed_metrics_are_listed_and_marked() {
    for (energy, lifetime, expected) in [
        (false, false, json!([])),
        (true, false, json!(["energy"])),
        (true, true, json!(["energy", "lifetime"])),
    ] {
        let settings_tree = json!({"assumed": {"energy": energy, "lifetime": lifetime}});
        let statistics = build_statistics(settings_tree);
        let summary = statistics.summary();
        let is_marked = |label| get_row(&summary, label).contains("(assumed)");
        let marks = ["Energy", "Phase", "Wear"].map(is_marked);
        assert_eq!(marks, [energy, energy, lifetime]);
        let mut json = json!(statistics);
        assert_eq!(json["assumed"], expected);
        let names = json["assumed"].as_array_mut().unwrap();
        names.push("a name from a later release".into());
        let document = read_json(json).document;
        assert_eq!(document.is_assumed(AssumedMetric::Energy), energy);
    }
}

#[test]
fn interrupted_replay_is_marked_incomplete() {
    for interrupted in [false, true] {
        let mut statistics = build_statistics(json!({}));
        let outcome = ReplayOutcome {
            interrupted,
            ..ReplayOutcome::default()
        };
        pcmdimm_trace::add_trace_section(&mut statistics, "trace", None, &outcome);
        assert_eq!(json!(statistics)["run"]["is_complete"], !interrupted);
        let summary = statistics.summary();
        let title = summary.lines().next().unwrap();
        assert_eq!(title.contains("incomplete"), interrupted);
    }
}
