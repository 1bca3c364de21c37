//! Tests with a QEMU whose clock the plugin cannot control, and one that rejects the plugin.

use std::process::Command;

use pcmdimm_guest::find_tool;

use crate::common::{CommandOutput, Sandbox, assert_contains};
use crate::support::{Measurements, assert_within_percent, compile_programs, write_executable};

/// Makes ./qemu run a copy of the host's QEMU in which `symbol` is renamed to `replacement`, which
/// must have the same length.
fn create_patched_qemu(sandbox: &Sandbox, symbol: &str, replacement: &str) {
    let original = find_tool("qemu-system-x86_64").unwrap();
    let script =
        format!("LC_ALL=C sed 's/{symbol}/{replacement}/g' \"$1\" >patched && chmod +x patched");
    CommandOutput::capture(sandbox.build_shell_command(&script).arg(&original), 0);
    // The copy does not find QEMU's firmware directories by itself.
    let help = Command::new(original)
        .args(["-L", "help"])
        .output()
        .unwrap();
    let directories = str::from_utf8(&help.stdout).unwrap().lines();
    let options = String::from_iter(directories.map(|directory| format!("-L {directory} ")));
    write_executable(
        sandbox,
        "qemu",
        &format!("#!/bin/sh\nexec ./patched {options} \"$@\"\n"),
    );
}

#[track_caller]
fn run_with_patched_qemu(sandbox: &Sandbox, args: &str, expected_code: i32) -> CommandOutput {
    CommandOutput::capture(
        sandbox.build_command(args).env("PCMDIMM_QEMU", "./qemu"),
        expected_code,
    )
}

#[test]
fn qemu_without_clock_control_is_rejected_but_times_the_disk_on_the_host_clock() {
    let sandbox = compile_programs("probe", &["clock"]);
    create_patched_qemu(&sandbox, "cpus_get_accel", "cpus_got_accel");
    let doctor = run_with_patched_qemu(&sandbox, "doctor --no-boot", 0);
    assert!(
        doctor.stdout.contains("it does not export cpus_get_accel"),
        "{doctor:#?}"
    );

    let rejection = run_with_patched_qemu(&sandbox, "run -- true", 125);
    assert_contains(
        &rejection.stderr,
        &[
            "clock cannot be taken",
            "cpus_get_accel",
            "--enable-modules",
            "--clock host",
        ],
    );

    let output = run_with_patched_qemu(
        &sandbox,
        "run --clock host --profile simple --set media.read_latency=40us --dilation 3 \
         --stats s.json -- ./clock disk:20",
        0,
    );
    let measured = Measurements::new(&sandbox, output.stdout);
    assert_eq!(measured.statistics["emulator"]["clock"], "host");
    assert_eq!(measured.get_statistic("/emulator/dilation"), 3.0);
    assert!(
        measured.statistics.get("cpu").is_none(),
        "only the disk is timed"
    );
    // A slow host can only lengthen what the guest's clock shows.
    assert_within_percent(
        2.0,
        measured.get_statistic("/requests/read/latency_ns/p50"),
        40e3,
        "the model",
    );
    assert!(
        measured.get_mean("disk") > 0.99 * 40e3,
        "{}",
        measured.get_mean("disk")
    );
}

#[test]
fn qemu_that_does_not_load_the_plugin_is_rejected_by_doctor_and_run() {
    let sandbox = Sandbox::new();
    create_patched_qemu(&sandbox, "qemu_plugin_version", "qemu_plugin_variant");
    let doctor = run_with_patched_qemu(&sandbox, "doctor", 1);
    let run = run_with_patched_qemu(&sandbox, "run --image m -- true", 125);
    for text in [doctor.stdout, run.stderr] {
        assert_contains(&text, &["does not load pcmdimm's plugin", "API version"]);
    }
}
