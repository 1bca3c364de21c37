//! Tests of `pcmdimm sweep`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::common::{CommandOutput, Sandbox, assert_contains, assert_lacks};

/// The options that the first workload of [`run_sweep`] shares with an equivalent `replay`.
const SHARED_OPTIONS: &str =
    "--profile=pcm-buffered --seed=3 --generate=random,writes=30%,run=4,count=1000";
const SMALL_SWEEP: &str = "sweep --generate=random,count=10 --vary=channels=1,2";

/// Sweeps two workloads over six designs and a baseline.
fn run_sweep(sandbox: &Sandbox, options: &str) -> CommandOutput {
    sandbox.run_ok(format!(
        "sweep {SHARED_OPTIONS} --generate=sequential,count=1000 --baseline plain-dram \
         --vary media.buffer_width=64B,512B,2KiB --vary media.buffer_rows=1,4 {options}"
    ))
}

/// Returns the contents of results.csv and report.html in `directory`.
fn read_results(sandbox: &Sandbox, directory: &str) -> [String; 2] {
    ["results.csv", "report.html"].map(|name| sandbox.read_text(&format!("{directory}/{name}")))
}

/// Returns the rows of sweep/results.csv, as maps from column names to cells.
fn read_csv_rows(sandbox: &Sandbox) -> Vec<BTreeMap<String, String>> {
    let split_cells = |line: &str| {
        let mut is_quoted = false;
        let is_separator = |character| {
            is_quoted ^= character == '"';
            character == ',' && !is_quoted
        };
        Vec::from_iter(line.split(is_separator).map(String::from))
    };
    let text = sandbox.read_text("sweep/results.csv");
    let mut rows = text.lines().map(split_cells);
    let header = rows.next().unwrap();
    rows.map(|cells| header.iter().cloned().zip(cells).collect())
        .collect()
}

fn get_run_path(sandbox: &Sandbox, row_index: usize) -> String {
    format!("sweep/{}", read_csv_rows(sandbox)[row_index]["statistics"])
}

/// Runs [`SMALL_SWEEP`], and applies `edit` to the stored statistics of its first run.
fn create_sandbox_with_edited_run(edit: impl FnOnce(&mut Value)) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run_ok(SMALL_SWEEP);
    let path = get_run_path(&sandbox, 0);
    let mut statistics = sandbox.read_json(&path);
    edit(&mut statistics);
    sandbox.write(&path, statistics.to_string());
    sandbox
}

#[test]
fn row_has_the_metrics_of_an_equivalent_replay() {
    let sandbox = Sandbox::new();
    assert_contains(&run_sweep(&sandbox, "").stdout, &["media.buffer_width="]);
    let rows = read_csv_rows(&sandbox);
    assert_eq!(rows.len(), 2 * (6 + 1));
    let get_number =
        |row_index: usize, column: &str| rows[row_index][column].parse::<f64>().unwrap();
    assert_eq!(
        [
            &rows[2]["media.buffer_width"],
            &rows[2]["media.buffer_rows"]
        ],
        ["512B", "1"]
    );
    let args = format!(
        "replay {SHARED_OPTIONS} --set=media.buffer_width=512B --set=media.buffer_rows=1 --stats=-"
    );
    let statistics = sandbox.run_ok(args).parse_json();
    assert_eq!(statistics["elapsed_ns"], get_number(2, "elapsed_ns"));
    assert_eq!(statistics["energy_pj"]["total"], get_number(2, "energy_pj"));
    assert_eq!(rows[6]["design"], "plain-dram");
    assert_eq!(
        get_number(2, "relative_delay"),
        get_number(2, "elapsed_ns") / get_number(6, "elapsed_ns")
    );
    sandbox.run_ok(["report", &get_run_path(&sandbox, 2)]);
}

#[test]
fn merged_shards_equal_an_unsharded_sweep() {
    let sandbox = Sandbox::new();
    run_sweep(&sandbox, "--out=whole --jobs=1");
    for shard in ["1", "2", "3"] {
        let output = run_sweep(&sandbox, &format!("--out {shard} --shard {shard}/3"));
        assert_contains(&output.stderr, &[&format!("Shard {shard}/3 is done")]);
        assert!(!sandbox.join(shard).join("results.csv").exists());
    }
    assert_contains(
        &run_sweep(&sandbox, "--out=1 --merge=2 --merge=3").stderr,
        &["0 to do, 14 already done"],
    );
    assert!(read_results(&sandbox, "1") == read_results(&sandbox, "whole"));
}

#[test]
fn shards_in_one_directory_equal_an_unsharded_sweep() {
    let sandbox = Sandbox::new();
    for options in [
        "--out=whole",
        "--out=shared --shard=2/2",
        "--out=shared --shard=1/2",
    ] {
        run_sweep(&sandbox, options);
    }
    assert!(read_results(&sandbox, "shared") == read_results(&sandbox, "whole"));
}

#[test]
fn only_missing_and_corrupt_runs_are_repeated() {
    let sandbox = Sandbox::new();
    run_sweep(&sandbox, "");
    let before = read_results(&sandbox, "sweep");
    std::fs::remove_file(sandbox.join(&get_run_path(&sandbox, 0))).unwrap();
    let truncated = get_run_path(&sandbox, 9);
    sandbox.write(&truncated, &sandbox.read(&truncated)[..500]);
    assert_contains(
        &run_sweep(&sandbox, "").stderr,
        &["2 to do, 12 already done"],
    );
    assert!(read_results(&sandbox, "sweep") == before);
}

#[test]
fn incomplete_run_is_repeated() {
    let sandbox = create_sandbox_with_edited_run(|json| json["run"]["is_complete"] = false.into());
    assert_contains(
        &sandbox.run_ok(SMALL_SWEEP).stderr,
        &["1 to do, 1 already done"],
    );
}

#[test]
fn runs_with_another_warmup_are_not_reused() {
    let sandbox = Sandbox::new();
    sandbox.run_ok(SMALL_SWEEP);
    assert_contains(
        &sandbox.run_ok(format!("{SMALL_SWEEP} --warmup=5")).stderr,
        &["2 to do"],
    );
}

#[test]
fn runs_of_a_modified_trace_are_not_reused() {
    let sandbox = Sandbox::new();
    for (trace, expected) in [
        ("R 0\n", "2 to do"),
        ("R 0\n", "0 to do"),
        ("W 0\n", "2 to do"),
    ] {
        sandbox.write("t", trace);
        assert_contains(
            &sandbox.run_ok("sweep t --vary profile=dram,pram").stderr,
            &[expected],
        );
    }
}

#[test]
fn runs_of_another_executable_are_not_reused() {
    let sandbox = Sandbox::new();
    sandbox.run_ok(SMALL_SWEEP);
    assert_contains(&sandbox.run_ok(SMALL_SWEEP).stderr, &["0 to do"]);
    let script = format!("cp \"$0\" rebuilt && echo >>rebuilt && ./rebuilt {SMALL_SWEEP}");
    assert_contains(
        &CommandOutput::capture(&mut sandbox.build_shell_command(&script), 0).stderr,
        &["2 to do"],
    );
}

#[test]
fn trace_name_is_escaped_in_csv_and_html() {
    let sandbox = Sandbox::new();
    let name = "=<b>.trace";
    sandbox.write(name, "W 0\n");
    sandbox.run_ok(["sweep", name, "--vary", "profile=dram,pram"]);
    let [csv, page] = read_results(&sandbox, "sweep");
    assert_contains(&csv, &["\n'=<b>.trace,1,dram,"]);
    assert_lacks(&csv, &["\n="]);
    assert_contains(&page, &["=&lt;b&gt;.trace"]);
    assert_lacks(&page, &[name]);
}

#[test]
fn invalid_options_are_rejected_before_any_run() {
    let sandbox = Sandbox::new();
    let build_args = |options| format!("sweep --generate=random,count=10 {options}");
    sandbox.assert_rejected(build_args("--vary=chanels=1,2"), &["chanels", "channels"]);
    sandbox.assert_rejected(build_args("--vary=channels=1,two"), &["channels=two"]);
    sandbox.assert_rejected(
        build_args("--vary=channels=1 --vary=channels=2"),
        &["varied twice"],
    );
    sandbox.assert_rejected(
        build_args("--vary=tRCD=50ns,60ns --vary=media.read_latency=1us,2us"),
        &["varied twice"],
    );
    sandbox.assert_rejected(
        build_args("--vary=channels=1 --image=m.img"),
        &["no --image"],
    );
    sandbox.assert_rejected(
        build_args("--vary=channels=1 --shard=0/2"),
        &["from 1 to N"],
    );
    sandbox.assert_rejected(build_args("--vary=channels=1 -"), &["not a file"]);
    assert!(!sandbox.join("sweep").exists());
}

#[test]
fn invalid_combination_is_skipped_with_a_warning() {
    let sandbox = Sandbox::new();
    let output = sandbox.run_ok("sweep --generate=random,count=10 --vary=near.size=4KiB,1MiB --vary=near.block_size=64B,4KiB");
    assert_contains(
        &output.stderr,
        &["skipping near.size=4KiB near.block_size=4KiB"],
    );
    assert_eq!(read_csv_rows(&sandbox).len(), 3);
}

#[test]
fn warns_if_the_trace_timestamps_determine_the_delay() {
    let sandbox = Sandbox::new();
    for (gap_ns, expects_warning) in [(10_000, true), (10, false)] {
        let lines = (0..500).map(|index| format!("@{}ns R {}\n", index * gap_ns, index * 8256));
        sandbox.write("t", String::from_iter(lines));
        let stderr = sandbox.run_ok("sweep t --vary profile=dram,optane").stderr;
        for text in [stderr, sandbox.read_text("sweep/report.html")] {
            assert_eq!(
                text.contains("set the delay of t on 2 of 2"),
                expects_warning,
                "{text}"
            );
        }
    }
}

#[test]
fn warnings_and_lower_bounds_appear_in_every_output() {
    let sandbox = Sandbox::new();
    sandbox.write("t", "Some <b>title</b>, with a comma\nW 0\nW 4096\n");
    let stderr = sandbox
        .run_ok("sweep t --set=near.start=empty --vary=profile=hybrid,pram")
        .stderr;
    let page = sandbox.read_text("sweep/report.html");
    for text in [&stderr, &page] {
        assert_contains(
            text,
            &[
                "t on every design: line 1 is taken for a title",
                "t on profile=hybrid: the lifetime is only a lower bound",
            ],
        );
    }
    assert_eq!(page.matches("<td>at least ").count(), 1);
    assert_lacks(&page, &["<b>title"]);
    let rows = read_csv_rows(&sandbox);
    for row in &rows {
        assert_contains(&row["warnings"], &["<b>title</b>, with a comma"]);
    }
    assert_eq!(
        [0, 1].map(|index| &rows[index]["lifetime_is_lower_bound"]),
        ["true", "false"]
    );
}

#[test]
fn run_without_energy_is_an_error_that_names_its_file() {
    let sandbox = create_sandbox_with_edited_run(|json| {
        json.as_object_mut().unwrap().remove("energy_pj");
    });
    sandbox.assert_rejected(SMALL_SWEEP, &[&get_run_path(&sandbox, 0), "no energy_pj"]);
}

#[test]
fn help_example_uses_plain_dram_as_the_baseline() {
    assert_contains(
        &Sandbox::new().run_ok("sweep --help").stdout,
        &["--baseline plain-dram --"],
    );
}

#[test]
fn assumed_metrics_are_marked_in_every_output() {
    let sandbox = Sandbox::new();
    let args = "sweep --generate=random,writes=50%,persistent=true,count=100 --vary=profile=optane --baseline=pcm-ddr";
    let stdout = sandbox.run_ok(args).stdout;
    assert!(stdout.trim_end().ends_with("× (assumed)"), "{stdout}");
    let rows = read_csv_rows(&sandbox);
    assert_eq!(
        [&rows[0]["assumed"], &rows[1]["assumed"]],
        ["energy lifetime", ""]
    );
    let page = sandbox.read_text("sweep/report.html");
    for (cell, marker_count) in [("<td>optane</td>", 2), ("<td>–</td>", 0)] {
        let row = page.lines().find(|line| line.contains(cell)).unwrap();
        assert_eq!(row.matches("(assumed)").count(), marker_count, "{row}");
    }
}
