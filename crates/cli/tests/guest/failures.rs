//! Tests that a run that ends early cleans up and reports the cause.

use rustix::process::{Signal, kill_process};

use crate::common::{CommandOutput, Sandbox, assert_contains};
use crate::support::{RunProcess, is_alive, write_executable};

/// Asserts that `run` failed with status 125, and printed each of `messages`.
#[track_caller]
fn assert_failed(output: &CommandOutput, messages: &[&str]) {
    assert_eq!(output.code, Some(125), "{output:#?}");
    assert_contains(&output.stderr, messages);
}

#[test]
fn sigint_reaches_the_command_without_data_loss_and_a_kernel_panic_is_reported() {
    let sandbox = Sandbox::new();
    let script = "trap 'echo caught; exit 7' INT; echo kept >/mnt/pmem/f; echo up; read -r _";
    let mut run =
        RunProcess::start(sandbox.build_command(["run", "--image", "m", "--", "sh", "-c", script]));
    run.expect_line("up");
    let qemu = run.wait_for_qemu();
    run.send_signal(Signal::INT);
    let output = run.wait_for_exit();
    assert_eq!(
        (output.code, output.stdout.as_str()),
        (Some(7), "caught\n"),
        "{output:#?}"
    );
    assert!(!is_alive(qemu));

    // The next guest reads the file, and then panics.
    let script = "cat /mnt/pmem/f; echo c >/proc/sysrq-trigger";
    let output = sandbox.run([
        "run", "--image", "m", "--timing", "off", "--", "sh", "-c", script,
    ]);
    assert_eq!(output.stdout, "kept\n");
    assert_failed(&output, &["panicked", "Kernel panic - not syncing: sysrq"]);
}

#[test]
fn sigint_aborts_a_boot() {
    let sandbox = Sandbox::new();
    let run = RunProcess::start(sandbox.build_command("run --qemu-arg=-S -- true"));
    let qemu = run.wait_for_qemu();
    run.send_signal(Signal::INT);
    assert_eq!(run.wait_for_exit().code, Some(130));
    assert!(!is_alive(qemu));
}

#[test]
fn unexpected_exit_of_qemu_is_reported() {
    let sandbox = Sandbox::new();
    let mut run = RunProcess::start(sandbox.build_command([
        "run",
        "--timing",
        "off",
        "--",
        "sh",
        "-c",
        "echo up; exec cat",
    ]));
    run.expect_line("up");
    kill_process(run.wait_for_qemu(), Signal::KILL).unwrap();
    assert_failed(
        &run.wait_for_exit(),
        &["QEMU ended unexpectedly", "SIGKILL"],
    );
}

#[test]
fn boot_failure_is_reported_and_counts_no_unsafe_shutdown() {
    let sandbox = Sandbox::new();
    sandbox.write("notes.txt", "not a kernel");
    let cases: [(&str, &[&str]); 5] = [
        (
            "--kernel-arg rdinit=/missing",
            &["panicked", "Unable to mount root"],
        ),
        (
            "--qemu-arg=-no-such-option",
            &["QEMU ended", "-no-such-option: invalid option"],
        ),
        ("--qemu-arg=-S --boot-timeout 1", &["did not boot in time"]),
        ("--kernel notes.txt", &["notes.txt", "not a bzImage"]),
        ("--share absent", &["cannot share absent"]),
    ];
    for (options, messages) in cases {
        assert_failed(
            &sandbox.run(format!("run --power-cut --image m {options} -- true")),
            messages,
        );
    }
    sandbox.assert_no_unsafe_shutdown("m");
}

#[test]
fn guest_without_the_plugin_causes_a_warning_or_an_error() {
    let sandbox = Sandbox::new();
    let wrapper = "#!/bin/sh\n[ \"$1\" = --version ] && exec echo QEMU emulator version 7.2.0\n\
        exec qemu-system-x86_64 \"$@\"\n";
    write_executable(&sandbox, "old-qemu", wrapper);
    let run_on_old_qemu = |option| {
        let mut command = sandbox.build_command(["run", option, "--", "missing-program"]);
        CommandOutput::from(command.env("PCMDIMM_QEMU", "./old-qemu").output().unwrap())
    };
    assert_failed(
        &run_on_old_qemu("--power-cut"),
        &["QEMU 7.2", "PCMDIMM_QEMU", "--accel kvm"],
    );
    let output = run_on_old_qemu("--stats=-");
    assert!(
        output.parse_json()["warnings"]
            .to_string()
            .contains("neither timed"),
        "{output:#?}"
    );
    assert_eq!(output.code, Some(127), "{output:#?}");
    assert_contains(
        &output.stderr,
        &[
            "QEMU 7.2",
            "neither timed nor lost",
            "missing-program: command not found",
        ],
    );

    // Whether KVM works here does not matter: the warning comes before QEMU starts.
    let output = sandbox.run("run --accel=kvm --power-cut --qemu-arg=-bad -- true");
    assert_failed(&output, &["--accel kvm", "neither timed nor lost"]);
}
