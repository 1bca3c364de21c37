//! Tests of the errors that `crash-test` reports before it boots a guest.

use pcmdimm_crash::{Issuer, Recording};

use crate::common::Sandbox;

#[track_caller]
fn assert_rejected(sandbox: &Sandbox, options: &str, messages: &[&str]) {
    sandbox.assert_rejected(format!("crash-test --check true {options}"), messages);
}

/// Writes a recording of one store to the file `whole`.
fn create_sandbox_with_recording() -> Sandbox {
    let mut recording = Recording::new(16 << 20);
    recording.record_store(Issuer::new(0), 0, b"x").unwrap();
    let sandbox = Sandbox::new();
    sandbox.write("whole", recording.to_bytes());
    sandbox
}

#[test]
fn conflicting_options_are_rejected_without_creating_files() {
    let sandbox = Sandbox::new();
    assert_rejected(&sandbox, "", &["--run"]);
    assert_rejected(
        &sandbox,
        "--run true --recording r",
        &["cannot be used with"],
    );
    assert_rejected(&sandbox, "--run true --only 1", &["--only"]);
    assert_rejected(&sandbox, "--recording r --keep k", &["--only"]);
    assert_rejected(&sandbox, "--run true --shard 3/2", &["from 1 to N"]);
    assert_rejected(&sandbox, "--run true --merge", &["holds no shard"]);
    assert_eq!(sandbox.count_files(), 0);
}

#[test]
fn repeated_shard_that_fails_leaves_no_stale_findings() {
    let sandbox = Sandbox::new();
    sandbox.write("empty", Recording::new(16 << 20).to_bytes());
    let recording_id = u32::from_le_bytes(*sandbox.read("empty").last_chunk().unwrap());
    let key =
        twox_hash::XxHash64::oneshot(0, format!(" --check true{recording_id:08x}").as_bytes());
    std::fs::create_dir(sandbox.join("pcmdimm-crash")).unwrap();
    sandbox.write(&format!("pcmdimm-crash/{key:016x}-1-of-1.json"), "stale");
    assert_rejected(&sandbox, "--recording empty --merge", &["cannot read"]);
    assert_rejected(
        &sandbox,
        "--recording empty --shard 1/1",
        &["changed nothing"],
    );
    assert_rejected(&sandbox, "--recording empty --merge", &["holds no shard"]);
}

#[test]
fn missing_foreign_or_truncated_recording_is_rejected() {
    let sandbox = create_sandbox_with_recording();
    let bytes = sandbox.read("whole");
    sandbox.write("half", &bytes[..bytes.len() - 1]);
    assert_rejected(&sandbox, "--recording absent", &["absent", "No such file"]);
    assert_rejected(&sandbox, "--recording /dev/zero", &["not a recording"]);
    assert_rejected(&sandbox, "--recording half", &["damaged"]);
}

#[test]
fn unknown_crash_state_is_rejected() {
    let sandbox = create_sandbox_with_recording();
    assert_rejected(
        &sandbox,
        "--recording whole --only 1:5",
        &["names no crash image"],
    );
}

#[test]
fn json_output_never_overwrites_a_recording() {
    let sandbox = create_sandbox_with_recording();
    let bytes = sandbox.read("whole");
    assert_rejected(&sandbox, "--recording whole --json whole", &["left alone"]);
    assert_eq!(sandbox.read("whole"), bytes);
}
