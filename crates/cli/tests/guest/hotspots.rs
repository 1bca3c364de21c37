//! Tests of hotspots, phases and `ctl` in a guest, on a program with known costs, and of the
//! tutorial.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::common::{CommandOutput, PCMDIMM, REPOSITORY_ROOT, Sandbox, assert_contains};
use crate::support::{compile_programs, run_script};

const READ_NS: f64 = 20_000.0;
const WRITE_NS: f64 = 50_000.0;

/// Runs `script` under `--fast-forward` on a slow module. Returns the output and the statistics.
fn run_on_slow_module(sandbox: &Sandbox, options: &str, script: &str) -> (CommandOutput, Value) {
    let options = format!(
        "--profile simple --set media.read_latency={READ_NS}ns --set media.write_latency={WRITE_NS}ns \
         --fast-forward --stats stats.json {options}"
    );
    let output = run_script(sandbox, &options, script);
    (output, sandbox.read_json("stats.json"))
}

/// Returns the element of the array `rows` whose `field` is `name`.
fn find_row<'a>(rows: &'a Value, field: &str, name: &str) -> &'a Value {
    let found = rows
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row[field] == name);
    found.unwrap_or_else(|| panic!("no {name} in {rows}"))
}

/// Asserts that `value` is within 3% of `expected`.
#[track_caller]
fn assert_near(value: &Value, expected: f64) {
    assert!(
        (value.as_f64().unwrap() / expected - 1.0).abs() < 0.03,
        "{value} is not {expected}"
    );
}

#[test]
fn each_function_has_exact_counts_and_stalls_and_other_metrics_are_unchanged() {
    let sandbox = compile_programs("hotspots", &["known"]);
    let (_, baseline) = run_on_slow_module(&sandbox, "--cpus 2", "./known /mnt/pmem/data");
    for options in ["--set cpu.model=flat", "--cpus 2"] {
        let (output, stats) = run_on_slow_module(
            &sandbox,
            &format!("--hotspots {options}"),
            "./known /mnt/pmem/data",
        );
        let hotspots = &stats["hotspots"];
        let find_function = |name| find_row(&hotspots["functions"], "function", name);
        let counts = [
            ("persist", [300, 300, 0, 0]),
            ("stream", [500, 500, 0, 0]),
            ("scribble", [60, 60, 0, 0]),
            ("overwrite", [40, 40, 0, 0]),
            ("flush_again", [0, 0, 120, 0]),
            ("fence_again", [0, 0, 0, 70]),
        ];
        for (name, expected) in counts {
            let fields = [
                "lines_written",
                "wear",
                "redundant_flushes",
                "redundant_fences",
            ];
            assert_eq!(
                fields.map(|field| find_function(name)[field].as_u64().unwrap()),
                expected,
                "{name} {options}"
            );
        }
        assert_near(&find_function("chase")["stall_ns"], 1500.0 * READ_NS);
        assert_near(
            &find_function("chase_in_library")["load_stall_ns"],
            500.0 * READ_NS,
        );
        assert_near(&find_function("stream")["fence_stall_ns"], 500.0 * WRITE_NS);
        assert_near(
            &hotspots["total"]["stall_ns"],
            stats["cpu"]["far_stalled_ns"].as_f64().unwrap(),
        );
        assert_eq!(find_function("chase_in_library")["object"], "libknown.so");
        assert_eq!(
            find_function("in_thread")["with_callees"]["redundant_flushes"],
            120
        );
        assert_eq!(
            hotspots["total"]["lines_written"],
            stats["requests"]["write"]["count"]
        );
        assert_eq!(
            find_row(&hotspots["files"], "file", "/mnt/pmem/data")["lines_written"],
            900
        );
        let pages = hotspots["pages"].as_array().unwrap();
        let scribbled = pages
            .iter()
            .find(|page| page["offset"] == 13 << 20)
            .unwrap();
        assert_eq!(scribbled["lines_written"], 64);
        assert!(
            output.stderr.contains("120 flushes  flush_again (known.c:"),
            "{output:#?}"
        );

        let loads = find_row(&stats["phases"], "name", "loads");
        assert_near(&loads["elapsed_ns"], 2000.0 * READ_NS);
        assert_near(&loads["cpu"]["far_stalled_ns"], 2000.0 * READ_NS);
        assert_near(
            &hotspots["phases"][1]["total"]["stall_ns"],
            2000.0 * READ_NS,
        );
        assert_eq!(
            find_row(&hotspots["phases"][2]["functions"], "function", "scribble")["lines_written"],
            60
        );
        let printed: Value = output.stdout.split(' ').next().unwrap().parse().unwrap();
        assert_near(&printed, 2000.0 * READ_NS);
        if options == "--cpus 2" {
            for pointer in [
                "/elapsed_ns",
                "/energy_pj/total",
                "/requests/read/count",
                "/cpu/far_stalled_ns",
            ] {
                assert_near(
                    stats.pointer(pointer).unwrap(),
                    baseline.pointer(pointer).unwrap().as_f64().unwrap(),
                );
            }
        }
    }
    let folded = sandbox
        .run_ok("report stats.json --folded=- --measure=redundant_fences")
        .stdout;
    assert!(
        folded.lines().count() == 1 && folded.ends_with(";in_thread;fence_again 70\n"),
        "{folded}"
    );
}

#[test]
fn ctl_in_a_guest_marks_phases_changes_latencies_and_reads_statistics() {
    let sandbox = compile_programs("hotspots", &["known"]);
    std::fs::copy(PCMDIMM, sandbox.join("pcmdimm")).unwrap();
    let script = "./pcmdimm ctl phase first; ./pcmdimm ctl set media.read_latency=40us; ./known /mnt/pmem/data; \
        ./pcmdimm ctl stats --json >seen.json; ./pcmdimm ctl set far.size=1GiB || ./pcmdimm ctl power-cut || :";
    let (output, stats) = run_on_slow_module(&sandbox, "", script);
    let snapshot = sandbox.read_json("seen.json");
    for stats in [&stats, &snapshot] {
        assert_near(
            &find_row(&stats["phases"], "name", "loads")["cpu"]["far_stalled_ns"],
            4000.0 * READ_NS,
        );
    }
    assert!(
        find_row(&stats["phases"], "name", "first")["elapsed_ns"].as_f64() < Some(1e5),
        "{stats}"
    );
    assert_contains(
        &output.stderr,
        &[
            "cannot be changed while the module runs",
            "cannot cut its own power",
        ],
    );
}

#[test]
fn tutorial_commands_give_the_documented_results() {
    let sandbox = Sandbox::new();
    let page = std::fs::read_to_string(format!("{REPOSITORY_ROOT}/docs/tutorial.md")).unwrap();
    let mut script = String::from_iter(
        page.split("```sh\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap()),
    );
    script += "grep -n 'to += amount' bank.c | cut -d: -f1 >line";
    std::os::unix::fs::symlink(
        format!("{REPOSITORY_ROOT}/guest-tests"),
        sandbox.join("guest-tests"),
    )
    .unwrap();
    let path = format!(
        "{}:{}",
        Path::new(PCMDIMM).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &script])
        .env("PATH", path)
        .current_dir(sandbox.directory());
    let output = CommandOutput::capture(&mut shell, 0);
    let read_file = |name: &str| sandbox.read_text(&format!("tutorial/{name}"));
    assert_contains(
        &output.stdout,
        &[
            "Custom metrics:\n  media.write_latency=150ns: us_each 1.",
            "\n  dram: us_each 0.",
            "PASSED",
            &format!("Blame:    transfer (bank.c:{})", read_file("line").trim()),
            "The bug is found",
        ],
    );
    let stalls = ["before.json", "after.json"].map(|name| {
        sandbox.read_json(&format!("tutorial/{name}"))["hotspots"]["total"]["stall_ns"]
            .as_f64()
            .unwrap()
    });
    assert!((0.5..0.9).contains(&(stalls[1] / stalls[0])), "{stalls:?}");
    assert!(read_file("report.html").contains("pmemobj_tx_commit"));
    let table = read_file("sweep/results.csv");
    let us_each = Vec::from_iter(
        table
            .lines()
            .skip(1)
            .map(|row| row.rsplit(',').next().unwrap().parse::<f64>().unwrap()),
    );
    assert!(
        us_each.len() == 4
            && us_each[3] < us_each[0]
            && us_each[0] < us_each[1]
            && us_each[1] < us_each[2],
        "{table}"
    );
    assert!(read_file("sweep/report.html").contains("us_each, relative to the baseline"));
}
