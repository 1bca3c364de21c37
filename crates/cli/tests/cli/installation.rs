//! Tests of `doctor`, shell completions and man pages.

use std::process::Command;

use crate::common::{CommandOutput, Sandbox, assert_contains};

#[test]
fn doctor_prints_a_remedy_for_each_missing_tool() {
    let sandbox = Sandbox::new();
    let output = CommandOutput::capture(
        sandbox
            .build_command("doctor")
            .env("PATH", sandbox.directory()),
        1,
    );
    assert_contains(
        &output.stdout,
        &[
            "MISSING   QEMU",
            "qemu-system-x86\n",
            "sudo apt-get install fio\n",
        ],
    );
}

#[test]
fn run_without_qemu_suggests_doctor_and_creates_no_image() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.build_command("run --image m -- true");
    let output = CommandOutput::capture(command.env("PATH", sandbox.directory()), 125);
    assert_contains(&output.stderr, &["pcmdimm doctor"]);
    assert!(!sandbox.join("m").exists());
}

#[test]
fn bash_completes_an_option_of_a_subcommand() {
    let sandbox = Sandbox::new();
    sandbox.write("script", sandbox.run_ok("completions bash").stdout);
    let script = "source ./script; COMP_WORDS=(pcmdimm run --pow); COMP_CWORD=2; \
        _pcmdimm pcmdimm --pow run; echo \"${COMPREPLY[@]}\"";
    let mut bash = Command::new("bash");
    bash.args(["-c", script]).current_dir(sandbox.directory());
    assert_eq!(CommandOutput::capture(&mut bash, 0).stdout, "--power-cut\n");
}

#[test]
fn each_subcommand_has_a_man_page() {
    let sandbox = Sandbox::new();
    assert_contains(&sandbox.run_ok("man").stdout, &["pcmdimm\\-run(1)"]);
    sandbox.run_ok("man --out-dir man1");
    assert_contains(&sandbox.read_text("man1/pcmdimm-run.1"), &["power\\-cut"]);
}
