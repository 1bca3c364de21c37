//! Builds the programs in guest-tests, and runs shell scripts in a guest.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::common::{CommandOutput, REPOSITORY_ROOT, Sandbox};

const CFLAGS: &str = "CFLAGS=-O2 -Wall -Wextra -Werror";

/// Creates a sandbox with the named `programs` of guest-tests/`directory`.
pub(crate) fn compile_programs(directory: &str, programs: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    let mut make = Command::new("make");
    make.args([
        "-sj2",
        "-C",
        &format!("{REPOSITORY_ROOT}/guest-tests/{directory}"),
        CFLAGS,
    ])
    .arg(format!("OUT={}", sandbox.directory().display()))
    .args(programs.iter().map(|name| sandbox.join(name)));
    CommandOutput::capture(&mut make, 0);
    sandbox
}

/// Creates a sandbox with a copy of guest-tests, in which the PMDK programs are built.
pub(crate) fn create_sandbox_with_guest_tests() -> Sandbox {
    let sandbox = Sandbox::new();
    let mut shell =
        sandbox.build_shell_command(r#"cp -r "$1/guest-tests/." . && make -sB -C pmdk "$2""#);
    CommandOutput::capture(shell.args([REPOSITORY_ROOT, CFLAGS]), 0);
    sandbox
}

pub(crate) fn write_executable(sandbox: &Sandbox, name: &str, contents: &str) {
    sandbox.write(name, contents);
    std::fs::set_permissions(sandbox.join(name), Permissions::from_mode(0o755)).unwrap();
}

/// Builds the command `pcmdimm run OPTIONS -- sh -ec SCRIPT`.
pub(crate) fn build_script_command(sandbox: &Sandbox, options: &str, script: &str) -> Command {
    let mut command = sandbox.build_command(format!("run {options} -- sh -ec"));
    command.arg(script);
    command
}

/// Runs `script` in a guest, and asserts that it succeeds.
#[track_caller]
pub(crate) fn run_script(sandbox: &Sandbox, options: &str, script: &str) -> CommandOutput {
    CommandOutput::capture(&mut build_script_command(sandbox, options, script), 0)
}
