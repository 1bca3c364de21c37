//! Tests of `pcmdimm replay`.

use std::io::Write;
use std::process::Stdio;

use pcmdimm_device::{Device, DeviceOptions, Request};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::{CommandOutput, Sandbox, assert_contains};

/// Runs `replay` with `args`, and returns its statistics.
#[track_caller]
fn run_replay(sandbox: &Sandbox, args: &str) -> Value {
    sandbox
        .run_ok(format!("replay --stats - {args}"))
        .parse_json()
}

/// Returns the numbers of reads and of writes.
fn get_request_counts(statistics: &Value) -> [u64; 2] {
    ["read", "write"].map(|kind| statistics["requests"][kind]["count"].as_u64().unwrap())
}

fn create_sandbox_with_trace(name: &str, contents: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(name, contents);
    sandbox
}

fn open_image(sandbox: &Sandbox) -> Device {
    Device::open(&DeviceOptions::new().image(sandbox.join("m.img"))).unwrap()
}

#[test]
fn trace_is_detected_replayed_and_summarized() {
    let sandbox =
        create_sandbox_with_trace("t", "\u{feff}ld\t0x40\r\nST 140737488355200\r\n\r\nLD 128");
    let statistics = run_replay(&sandbox, "t");
    assert_eq!(get_request_counts(&statistics), [2, 1]);
    assert_eq!(statistics["trace"]["moved_pages"], 1);
    assert_contains(
        &sandbox.run_ok("replay t").stdout,
        &["t (ramulator2): 3 requests"],
    );
}

#[test]
fn warmup_requests_are_not_counted() {
    let sandbox = create_sandbox_with_trace("t", "LD 64\nST 4096\nLD 128");
    assert_eq!(
        get_request_counts(&run_replay(&sandbox, "t --warmup 2")),
        [1, 0]
    );
}

#[test]
fn parse_error_names_the_file_and_line() {
    let sandbox = create_sandbox_with_trace("typo", "0x40 READ 0\n0x80 WIRTE 4\n");
    sandbox.assert_rejected(
        "replay typo",
        &["typo: line 2", "WIRTE", "ADDRESS READ|WRITE CYCLE"],
    );
    sandbox.assert_rejected(
        "replay typo --format VANS",
        &["looks like a dramsim3 trace"],
    );
}

#[test]
fn empty_or_missing_trace_creates_no_image() {
    let sandbox = create_sandbox_with_trace("empty", "# nothing\n");
    sandbox.assert_rejected("replay empty --image m.img", &["empty: holds no requests"]);
    sandbox.assert_rejected("replay absent --image m.img", &["cannot open absent"]);
    assert!(!sandbox.join("m.img").exists());
}

#[test]
fn file_extension_breaks_a_tie_between_formats() {
    let sandbox = create_sandbox_with_trace("t.rstl", "4: read 0x40\n9: read 0x40\n");
    let statistics = run_replay(&sandbox, "t.rstl");
    assert_eq!(statistics["trace"]["format"], "dramsys-relative");
    assert_eq!(get_request_counts(&statistics), [2, 0]);
}

#[test]
fn cpu_cache_option_filters_a_memory_trace() {
    let sandbox = create_sandbox_with_trace("t.rstl", "4: read 0x40\n9: read 0x40\n");
    assert_eq!(
        get_request_counts(&run_replay(&sandbox, "t.rstl --cpu-cache")),
        [1, 0]
    );
}

#[test]
fn cycle_setting_scales_issue_times_without_rounding() {
    let sandbox = create_sandbox_with_trace("t", "0x40 READ 1000000\n");
    for (args, issue_ns) in [("t", 750_000.0), ("t --set trace.cycle=0.833ns", 833_000.0)] {
        let statistics = run_replay(&sandbox, args);
        let latency_ns = statistics["requests"]["read"]["latency_ns"]["max"]
            .as_f64()
            .unwrap();
        assert_eq!(
            statistics["elapsed_ns"].as_f64().unwrap() - latency_ns,
            issue_ns
        );
    }
}

#[test]
fn seed_determines_the_statistics() {
    let sandbox = Sandbox::new();
    let [first, repeat, other] = [7, 7, 8]
        .map(|seed| run_replay(&sandbox, &format!("--generate ycsb,count=5k --seed {seed}")));
    assert_eq!(first, repeat);
    assert_ne!(first["requests"], other["requests"]);
}

#[test]
fn pcm_writes_are_slower_than_reads() {
    let sandbox = Sandbox::new();
    let [read_ns, write_ns] = ["0%", "100%"].map(|writes| {
        let args = format!("--profile pcm-ddr --generate random,count=2k,writes={writes}");
        run_replay(&sandbox, &args)["elapsed_ns"].as_f64().unwrap()
    });
    assert!(write_ns > 2.0 * read_ns);
}

#[test]
fn image_keeps_the_data_written_before_a_parse_error() {
    let sandbox = create_sandbox_with_trace("t", "W 0x80 2 beef\noops\n");
    sandbox.assert_rejected("replay t --image m.img", &["line 2"]);
    assert_eq!(
        open_image(&sandbox)
            .execute(Request::read(0x80, 2))
            .unwrap()
            .data,
        [0xbe, 0xef]
    );
}

#[test]
fn recording_replays_to_the_same_statistics() {
    let sandbox = Sandbox::new();
    let original = run_replay(
        &sandbox,
        "--generate tpcc,count=3k,gap=1us --warmup=99 --record t.gz",
    );
    let replayed = run_replay(&sandbox, "t.gz");
    for section in ["requests", "media", "energy_pj", "elapsed_ns"] {
        assert_eq!(original[section], replayed[section], "{section}");
    }
}

#[test]
fn perfetto_timeline_has_an_event_for_each_write() {
    let sandbox = Sandbox::new();
    let statistics = run_replay(
        &sandbox,
        "--generate tpcc,count=3k,gap=1us --perfetto timeline.json",
    );
    let [_, write_count] = get_request_counts(&statistics);
    let timeline = sandbox.read_json("timeline.json");
    let events = timeline
        .as_array()
        .unwrap()
        .iter()
        .filter(|event| event["name"] == "write");
    assert_eq!(events.count() as u64, write_count);
}

#[test]
fn recording_overwrites_only_another_recording() {
    let sandbox = create_sandbox_with_trace("mine", "R 0\n");
    let record_to = |name| format!("replay --generate random,count=9 --record {name}");
    sandbox.run_ok(record_to("t.zst"));
    sandbox.run_ok(record_to("t.zst"));
    sandbox.assert_rejected(
        "replay t.zst --record ./t.zst",
        &["the trace being replayed"],
    );
    sandbox.assert_rejected(record_to("mine"), &["left alone"]);
    assert_eq!(get_request_counts(&run_replay(&sandbox, "t.zst")), [9, 0]);
}

#[test]
fn write_error_of_a_recording_is_reported() {
    Sandbox::new().assert_rejected(
        "replay --generate random,count=9 --record /dev/full",
        &["cannot write /dev/full"],
    );
}

/// Writes Valgrind's memory trace of `true` to the file `log`. Returns its load and store counts.
fn record_lackey_log(sandbox: &Sandbox) -> [u64; 2] {
    let mut valgrind = sandbox.build_shell_command("valgrind --tool=lackey --trace-mem=yes true");
    let log = CommandOutput::capture(&mut valgrind, 0).stderr;
    sandbox.write("log", &log);
    let count_lines =
        |prefix: &str| log.lines().filter(|line| line.starts_with(prefix)).count() as u64;
    [" L", " S"].map(|prefix| count_lines(prefix) + count_lines(" M"))
}

#[test]
fn lackey_log_is_filtered_by_the_cpu_cache() {
    let sandbox = Sandbox::new();
    let [loads, stores] = record_lackey_log(&sandbox);
    let statistics = run_replay(&sandbox, "log");
    let [reads, writes] = get_request_counts(&statistics);
    let cache = &statistics["trace"]["cpu_cache"];
    assert_eq!([&cache["loads"], &cache["stores"]], [loads, stores]);
    assert_eq!([&cache["misses"], &cache["write_backs"]], [reads, writes]);
    assert!((100..loads / 4).contains(&reads));
}

#[test]
fn lackey_log_without_the_cpu_cache_has_a_request_for_each_access() {
    let sandbox = Sandbox::new();
    let [loads, stores] = record_lackey_log(&sandbox);
    let output = sandbox.run_ok("replay log --no-cpu-cache --stats -");
    assert_contains(&output.stderr, &["not modelled"]);
    // An access that spans two pages becomes two requests if they are not remapped contiguously.
    let [reads, writes] = get_request_counts(&output.parse_json());
    assert!((loads..loads + 100).contains(&reads) && (stores..stores + 100).contains(&writes));
}

#[test]
fn store_across_pages_counts_once_and_is_written_back_unless_the_power_is_cut() {
    let sandbox = create_sandbox_with_trace(
        "log",
        " L 7ff000005000,8\n L 7ff000009000,8\n S 7ff000005ffc,8\n",
    );
    for (args, write_backs) in [("log", 2), ("log --power-cut", 0)] {
        let cache = &run_replay(&sandbox, args)["trace"]["cpu_cache"];
        assert_eq!(
            [&cache["loads"], &cache["stores"], &cache["write_backs"]],
            [2, 1, write_backs]
        );
    }
}

#[test]
fn sigint_on_an_idle_pipe_prints_the_statistics_so_far() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.build_command("replay - --stats -");
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut pipe = child.stdin.take().unwrap();
    // This exceeds the pipe's and the read-ahead buffers, so the replay has started when it
    // returns.
    let trace = format!("R 0 #{}\n", "-".repeat(60)).repeat(120_000);
    pipe.write_all(trace.as_bytes()).unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = CommandOutput::from(child.wait_with_output().unwrap());
    assert_eq!(output.code, Some(130));
    let statistics = output.parse_json();
    let [reads, _] = get_request_counts(&statistics);
    assert!(reads > 0 && statistics["trace"]["requests"] == reads);
}

#[test]
fn power_is_cut_as_soon_as_the_last_request_is_issued() {
    let sandbox =
        create_sandbox_with_trace("t.trace", "P 0 1 01\n@1us W 64 1 02\n@2us P 4096 1 03\n");
    let output = sandbox.run_ok("replay t.trace --profile pcm-buffered --image m.img --power-cut");
    assert_contains(&output.stdout, &["the module lost 128 B"]);
    let mut bytes = [0; 4097];
    open_image(&sandbox).read_untimed(0, &mut bytes).unwrap();
    assert_eq!([bytes[0], bytes[64], bytes[4096]], [1, 0, 0]);
}

/// Writes the same 2000 reads in two formats, to the files `loads` and `reads`.
fn create_sandbox_with_two_traces() -> Sandbox {
    let sandbox = Sandbox::new();
    for (name, operation) in [("loads", "LD"), ("reads", "R")] {
        sandbox.write(
            name,
            String::from_iter((0..2000).map(|index| format!("{operation} {}\n", index * 8256))),
        );
    }
    sandbox
}

#[test]
fn multiprogrammed_traces_report_their_slowdown() {
    let sandbox = create_sandbox_with_two_traces();
    let args = "--profile=pcm-buffered --warmup=1k loads";
    let solo = run_replay(&sandbox, args);
    // The first iteration creates the image, and the second opens it.
    for _ in 0..2 {
        let statistics = run_replay(&sandbox, &format!("{args} reads --image=m.img"));
        assert_eq!(get_request_counts(&statistics), [2000, 0]);
        assert_eq!(statistics["cores"][0]["alone_ns"], solo["elapsed_ns"]);
        assert_eq!(statistics["cores"][1]["format"], "pcmdimm");
        for core in statistics["cores"].as_array().unwrap() {
            assert!(
                (1.9..2.1).contains(&core["slowdown"].as_f64().unwrap()),
                "{core}"
            );
        }
    }
}

#[test]
fn multiprogrammed_replay_with_a_power_cut_has_no_slowdown() {
    let statistics = run_replay(&create_sandbox_with_two_traces(), "loads reads --power-cut");
    assert!(statistics["cores"][0]["slowdown"].is_null());
    assert_eq!(statistics["cores"][0]["requests"], 2000);
}

#[test]
fn multiprogrammed_replay_accepts_an_empty_file_as_its_image() {
    let sandbox = create_sandbox_with_two_traces();
    sandbox.write("empty.img", "");
    assert_eq!(
        get_request_counts(&run_replay(&sandbox, "loads reads --image=empty.img")),
        [4000, 0]
    );
}

#[test]
fn multiprogrammed_replay_rejects_an_invalid_trace_or_a_pipe() {
    let sandbox = create_sandbox_with_two_traces();
    sandbox.write("bad", "R 0\nR oops\n");
    sandbox.assert_rejected("replay loads bad", &["bad: line 2"]);
    sandbox.assert_rejected("replay loads -", &["cannot be read twice"]);
}

#[test]
fn log_has_the_timestamps_of_each_request() {
    let sandbox = create_sandbox_with_trace("t", "@1us D 0x40\n@1us P 0x80\n");
    sandbox.run_ok("replay t --profile=simple --log=l.csv --set=media.read_latency=200ns --set=media.write_latency=500ns");
    let log = sandbox.read_text("l.csv");
    let rows: Vec<Vec<_>> = log.lines().map(|row| row.split(',').collect()).collect();
    let get_column = |name| {
        let index = rows[0].iter().position(|&column| column == name).unwrap();
        Vec::from_iter(rows[1..].iter().map(|row| row[index]))
    };
    assert_eq!(get_column("operation"), ["read", "persistent-write"]);
    assert_eq!(get_column("address"), ["64", "128"]);
    assert_eq!(get_column("due_ns"), ["1000.000", "1000.000"]);
    assert_eq!(get_column("accepted_ns"), ["1000.000", "1200.000"]);
    assert_eq!(get_column("latency_ns"), ["200.000", "500.000"]);
}

#[test]
fn log_overwrites_only_another_log() {
    let sandbox = create_sandbox_with_trace("t", "R 0\n");
    sandbox.run_ok("replay t --log=l.csv");
    sandbox.run_ok("replay t --log=l.csv");
    assert_eq!(sandbox.read_text("l.csv").lines().count(), 2);
    sandbox.assert_rejected("replay t --log=t", &["a log of requests"]);
}
