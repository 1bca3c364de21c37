//! Tests of `pcmdimm report`.

use std::io::Read;

use flate2::read::GzDecoder;
use serde_json::{Value, json};

use crate::common::{Sandbox, assert_contains, assert_lacks};

/// A name that would run a script if the page did not escape it.
pub(crate) const HTML_INJECTION: &str = "<img src=x onerror=alert(1)>";

/// Replays `workload`, and writes its statistics to `name`.json.
pub(crate) fn write_statistics(sandbox: &Sandbox, name: &str, profile: &str, workload: &str) {
    sandbox.run_ok([
        "replay",
        "--profile",
        profile,
        "--generate",
        workload,
        "--stats",
        &format!("{name}.json"),
    ]);
}

/// Adds two functions to the statistics in `file`: `waits` has the most stalls, and
/// [`HTML_INJECTION`] the most wear.
pub(crate) fn add_hotspots(sandbox: &Sandbox, file: &str) {
    let build_row = |name: &str, location: u8, stall_ns: u32, wear: u32| {
        json!({
            "function": name, "object": HTML_INJECTION, "file": null, "places": [0, location],
            "stall_ns": stall_ns, "wear": wear
        })
    };
    let rows = json!([
        build_row("waits", 1, 900, 1),
        build_row(HTML_INJECTION, 2, 100, 9)
    ]);
    let locations = ["main", "waits", HTML_INJECTION].map(|name| json!({"function": name}));
    let files = json!([{"file": HTML_INJECTION, "wear": 1}]);
    let mut statistics = sandbox.read_json(file);
    statistics["hotspots"] =
        json!({"lines": rows, "stacks": rows, "places": locations, "files": files});
    statistics["phases"] = json!([{"name": HTML_INJECTION, "elapsed_ns": 5}]);
    sandbox.write(file, statistics.to_string());
}

/// Creates a sandbox whose run.json has the statistics of `workload` on `profile`.
fn create_sandbox_with_run(profile: &str, workload: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    write_statistics(&sandbox, "run", profile, workload);
    sandbox
}

fn render_page(sandbox: &Sandbox, files: &str) -> String {
    sandbox.run_ok(format!("report -o - {files}")).stdout
}

/// Copies run.json to edited.json, with `edit` applied.
fn write_edited_run(sandbox: &Sandbox, edit: impl FnOnce(&mut Value)) {
    let mut statistics = sandbox.read_json("run.json");
    edit(&mut statistics);
    sandbox.write("edited.json", statistics.to_string());
}

fn render_edited_page(sandbox: &Sandbox, edit: impl FnOnce(&mut Value)) -> String {
    write_edited_run(sandbox, edit);
    render_page(sandbox, "edited.json")
}

#[test]
fn page_names_the_bottleneck() {
    for (profile, workload, limit, cause) in [
        (
            "pcm-ddr",
            "random,count=2k",
            "The module's throughput.",
            "queuing for a bank",
        ),
        (
            "pram",
            "random,count=2k,writes=50%",
            "The module's throughput.",
            "behind array writes",
        ),
        (
            "pram",
            "chase,count=2k",
            "The latency of each request.",
            "its own array access",
        ),
        (
            "pram",
            "random,count=2k,gap=10us",
            "The workload, not the module.",
            "its own array access",
        ),
    ] {
        let sandbox = create_sandbox_with_run(profile, workload);
        assert_contains(&render_page(&sandbox, "run.json"), &[limit, cause]);
    }
}

#[test]
fn runs_are_compared_with_the_settings_that_differ() {
    let sandbox = Sandbox::new();
    for (name, latency) in [("fast", "1us"), ("slow", "3us")] {
        sandbox.run_ok(format!(
            "replay --profile=simple --set media.read_latency={latency} --generate=chase,count=99 --stats={name}.json"
        ));
    }
    let page = render_page(&sandbox, "fast.json slow.json");
    assert_contains(
        &page,
        &[
            "mean</th><td>1 us</td><td>3 us <small>3×</small></td>",
            "Those that differ (1)",
        ],
    );
}

#[test]
fn lower_bound_of_a_lifetime_is_labeled_and_has_no_ratio() {
    let sandbox = Sandbox::new();
    write_statistics(&sandbox, "cached", "hybrid", "random,count=2k,writes=50%");
    write_statistics(&sandbox, "bare", "pram", "random,count=2k,writes=50%");
    let page = render_page(&sandbox, "cached.json bare.json");
    let row = page
        .lines()
        .find(|line| line.contains(">Lifetime</th>"))
        .unwrap();
    assert!(
        row.matches("at least").count() == 1 && !row.contains('×'),
        "{row}"
    );
}

#[test]
fn guest_run_shows_its_command_idleness_and_emulator_lag() {
    let sandbox = create_sandbox_with_run("pram", "random,count=2k,gap=10us");
    let page = render_edited_page(&sandbox, |json| {
        json["command"] = json!(["fio", "<job>"]);
        json["cpu"] = json!({"far_behind_ns": 7e6, "far_stalled_ns": 5e6});
    });
    assert_contains(
        &page,
        &[
            "fio &lt;job&gt;",
            "mostly idle",
            "added 7 ms to the guest's 5 ms",
        ],
    );
    assert_lacks(&page, &["would help"]);
}

#[test]
fn truncated_foreign_or_newer_input_is_rejected() {
    let sandbox = create_sandbox_with_run("dram", "random,count=10");
    sandbox.write("cut.json", &sandbox.read("run.json")[..300]);
    sandbox.write("fio.json", r#"{"jobs": []}"#);
    sandbox.write("newer.json", r#"{"schema": 99}"#);
    sandbox.assert_rejected("report cut.json", &["cut.json", "cut short"]);
    sandbox.assert_rejected(
        "report run.json fio.json",
        &["fio.json", "not pcmdimm's statistics"],
    );
    sandbox.assert_rejected("report newer.json", &["schema is 99"]);
}

#[test]
fn page_overwrites_only_another_page() {
    let sandbox = create_sandbox_with_run("dram", "random,count=10");
    sandbox.assert_rejected("report run.json -o run.json", &["left alone"]);
    sandbox.run_ok("report run.json");
    sandbox.run_ok("report run.json");
}

/// Replaces every string in `value` with markup, every float with `number`, and every integer with
/// the nearest `u32`.
fn replace_leaves(value: &mut Value, number: f64) {
    match value {
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|field| replace_leaves(field, number)),
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| replace_leaves(item, number)),
        Value::String(text) => *text = "<script>".into(),
        integer if integer.is_u64() => *integer = (number as u32).into(),
        float if float.is_f64() => *float = number.into(),
        _ => {}
    }
}

#[test]
fn extreme_values_and_markup_do_not_corrupt_the_page() {
    let sandbox = create_sandbox_with_run("hybrid", "tpcc,count=500");
    for number in [0.0, -1.0, 1e-300, 1e59, 1e308] {
        write_edited_run(&sandbox, |json| {
            json["warnings"] = json!(["one"]);
            replace_leaves(json, number);
            json["schema"] = 1.into();
            json["energy_pj"]["<script>"] = 1.into();
            json["config"]["<script>"] = 1.into();
        });
        assert_lacks(
            &render_page(&sandbox, "edited.json run.json"),
            &["<script>", "NaN", "inf ", "inf%"],
        );
    }
}

#[test]
fn field_of_the_wrong_type_is_rejected_by_name() {
    let sandbox = create_sandbox_with_run("dram", "random,count=10");
    write_edited_run(&sandbox, |json| {
        json["energy_pj"]["array_read"] = "12".into()
    });
    let cause = "its field energy_pj.array_read is text, and not a number";
    sandbox.assert_rejected(
        "report run.json edited.json",
        &["edited.json", cause, "--stats"],
    );
}

#[test]
fn version_1_statistics_render_without_the_newer_sections() {
    let sandbox = create_sandbox_with_run("pram", "random,count=2k,writes=50%");
    sandbox.write("old.json", include_str!("../fixtures/version-1-run.json"));
    let page = render_page(&sandbox, "old.json");
    assert_contains(
        &page,
        &[
            "/mnt/pmem/file",
            "Read latency",
            "Array reads",
            "Wear heat map",
            "near.size",
        ],
    );
    assert_lacks(
        &page,
        &["Wait for a credit", "CPU time", "Phases", "This assumes"],
    );
    assert_contains(
        &render_page(&sandbox, "old.json run.json"),
        &["Wait for a credit, reads</th><td>–</td>"],
    );
}

#[test]
fn missing_metric_is_not_shown_as_zero() {
    let sandbox = create_sandbox_with_run("pram", "random,count=100");
    sandbox.write(
        "bare.json",
        r#"{"schema": 1, "elapsed_ns": 9, "requests": {"read": {"count": 1}}}"#,
    );
    let page = render_page(&sandbox, "bare.json run.json");
    for label in [
        "Writes",
        "Bandwidth",
        "Read latency, mean",
        "Energy",
        "Power",
    ] {
        assert_contains(&page, &[&format!(">{label}</th><td>–</td>")]);
    }
}

#[test]
fn export_requires_hotspots() {
    let sandbox = create_sandbox_with_run("pram", "random,count=100");
    sandbox.assert_rejected("report run.json --folded stacks", &["--hotspots"]);
}

fn create_sandbox_with_hotspots() -> Sandbox {
    let sandbox = create_sandbox_with_run("pram", "random,count=100");
    add_hotspots(&sandbox, "run.json");
    sandbox
}

#[test]
fn folded_stacks_are_weighted_by_the_selected_metric() {
    let sandbox = create_sandbox_with_hotspots();
    sandbox.run_ok("report run.json --folded=stacks --measure=wear");
    assert_eq!(
        sandbox.read_text("stacks"),
        format!("main;{HTML_INJECTION} 9\nmain;waits 1\n")
    );
}

#[test]
fn pprof_profile_has_the_samples() {
    let sandbox = create_sandbox_with_hotspots();
    sandbox.run_ok("report run.json --pprof=profile");
    let mut profile = Vec::new();
    GzDecoder::new(&sandbox.read("profile")[..])
        .read_to_end(&mut profile)
        .unwrap();
    // A sample with the locations 2 and 1, whose first value is 900.
    let sample = b"\x0a\x02\x02\x01\x12\x0a\x84\x07";
    assert!(profile.array_windows().any(|window| window == sample));
}

#[test]
fn export_overwrites_only_an_earlier_export() {
    let sandbox = create_sandbox_with_hotspots();
    for format in ["folded", "pprof"] {
        for _ in 0..2 {
            sandbox.run_ok(format!("report run.json --{format} {format}"));
        }
        sandbox.assert_rejected(
            format!("report run.json --{format} run.json"),
            &["left alone"],
        );
    }
}

#[test]
fn assumed_energy_and_lifetime_are_marked_everywhere() {
    let sandbox = create_sandbox_with_run("optane", "random,count=2k,writes=50%,persistent=true");
    let phases = json!([{"name": "load", "elapsed_ns": 5, "energy_pj": {"total": 7}}]);
    let page = render_edited_page(&sandbox, |json| json["phases"] = phases);
    for label in [
        ">Energy</th><td>",
        ">Power</th>",
        ">Lifetime</th>",
        ">load</th>",
        "<h2>Energy",
        "<h2>Wear",
    ] {
        let line = page.lines().find(|line| line.contains(label)).expect(label);
        assert_contains(line, &["(assumed)"]);
    }
    assert_lacks(
        &render_edited_page(&sandbox, |json| json["assumed"] = json!([])),
        &["(assumed)"],
    );
}

#[test]
fn only_an_incomplete_run_has_a_status() {
    let sandbox = create_sandbox_with_run("pram", "random,count=2k,writes=50%");
    assert_lacks(&render_page(&sandbox, "run.json"), &[">Status<"]);
    let page = render_edited_page(&sandbox, |json| json["run"]["is_complete"] = false.into());
    assert_contains(&page, &["<td>incomplete</td>", "run is incomplete"]);
}

/// Text that appears only with metrics that depend on modelled time.
const TIMED_LABELS: [&str; 9] = [
    "Elapsed time",
    "Bandwidth",
    ">Energy<",
    ">Power<",
    ">Lifetime<",
    "atency,",
    "mostly idle",
    "of its time",
    "Latency breakdown",
];

#[test]
fn untimed_run_shows_only_counts() {
    let sandbox = create_sandbox_with_run("pram", "random,count=2k,writes=50%");
    let page = render_edited_page(&sandbox, |json| json["emulator"] = json!({"timing": false}));
    assert_contains(&page, &["<b>Not timed.", ">Writes</th>"]);
    assert_lacks(&page, &TIMED_LABELS);
}

#[test]
fn unmeasured_run_shows_no_metrics() {
    let sandbox = create_sandbox_with_run("pram", "random,count=2k,writes=50%");
    let page = render_edited_page(&sandbox, |json| json["run"]["is_measured"] = false.into());
    assert_contains(&page, &["<b>Not measured."]);
    assert_lacks(&page, &[">Writes</th>"]);
    assert_lacks(&page, &TIMED_LABELS);
}

#[test]
fn write_back_stalls_are_a_separate_component_of_cpu_time() {
    let sandbox = create_sandbox_with_run("pram", "random,count=10");
    let cpu = json!({"cycles": 9, "flushes_ns": 1000, "write_back_waits_ns": 3000});
    let page = render_edited_page(&sandbox, |json| json["cpu"] = cpu);
    assert_contains(&page, &["Write-backs: 3 us (75%)", "fences: 1 us (25%)"]);
}
