//! Tests that the block region grows to fit a block trace, unless its size is explicit.

use serde_json::Value;

use crate::common::{CommandOutput, Sandbox, assert_contains};

const SIZE_HINT: &str = "set block.size to 64GiB";

/// disks.csv has five disks, the largest over 5 GiB, so it needs eight partitions of 8 GiB.
fn create_sandbox_with_traces() -> Sandbox {
    let format_row = |disk: u64| format!("{disk},server,{disk},Write,{},512,9\n", disk << 30);
    let sandbox = Sandbox::new();
    sandbox.write("disks.csv", String::from_iter((1..=5).map(format_row)));
    sandbox.write("small.csv", "1,server,0,Read,0,512,9\n");
    sandbox
}

fn replay_from_pipe(options: &str, expected_code: i32) -> CommandOutput {
    let script = format!("cat disks.csv | \"$0\" replay - --stats=- {options}");
    CommandOutput::capture(
        &mut create_sandbox_with_traces().build_shell_command(&script),
        expected_code,
    )
}

#[track_caller]
fn assert_region_grew(statistics: &Value) {
    assert_eq!(statistics["config"]["block"]["size"], "64GiB");
    assert_eq!(statistics["requests"]["write"]["count"], 5);
}

#[test]
fn region_grows_for_trace_files() {
    let sandbox = create_sandbox_with_traces();
    sandbox.write("other.toml", "channels = 2\n");
    for args in [
        "disks.csv",
        "disks.csv --config=other.toml --image=new.img",
        "small.csv disks.csv",
    ] {
        assert_region_grew(
            &sandbox
                .run_ok(format!("replay --stats=- {args}"))
                .parse_json(),
        );
    }
}

#[test]
fn region_grows_for_a_pipe() {
    assert_region_grew(&replay_from_pipe("", 0).parse_json());
}

#[test]
fn region_grows_in_a_sweep() {
    let sandbox = create_sandbox_with_traces();
    sandbox.run_ok("sweep disks.csv --vary=channels=1");
    let run_file = std::fs::read_dir(sandbox.join("sweep/runs"))
        .unwrap()
        .next()
        .unwrap();
    assert_region_grew(&sandbox.read_json(run_file.unwrap().path().to_str().unwrap()));
}

#[test]
fn region_keeps_its_default_size_for_a_small_trace() {
    let output = create_sandbox_with_traces().run_ok("replay --stats=- small.csv");
    assert_eq!(output.parse_json()["config"]["block"]["size"], "1GiB");
}

#[test]
fn insufficient_explicit_size_is_rejected_with_a_sufficient_one() {
    let sandbox = create_sandbox_with_traces();
    sandbox.write("sized.toml", "[block]\nsize = \"1GiB\"\n");
    sandbox.run_ok("replay --generate=random,count=1 --image=old.img");
    let image_before = sandbox.read("old.img");
    for option in [
        "--set=block.size=1GiB",
        "--config=sized.toml",
        "--image=old.img",
    ] {
        sandbox.assert_rejected(["replay", "disks.csv", option], &["disks.csv", SIZE_HINT]);
    }
    assert!(sandbox.read("old.img") == image_before);
    sandbox.assert_rejected("sweep disks.csv --vary=block.size=1GiB,64GiB", &[SIZE_HINT]);
    assert_contains(
        &replay_from_pipe("--set=block.size=1GiB", 2).stderr,
        &[SIZE_HINT],
    );
}

#[test]
fn suggested_size_is_sufficient_for_a_pipe() {
    replay_from_pipe("--set=block.size=64GiB", 0);
}
