//! Tests of the modes of the files that pcmdimm creates, and of what an interrupted command leaves.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicBool;

use pcmdimm_device::{Device, DeviceOptions, Region};
use rustix::process::{Pid, Signal, kill_process};

use crate::common::{CommandOutput, Sandbox, ServerProcess, assert_contains};

const CREATE_IMAGE: &str = "image create m.img --set far.size=1MiB --set block.size=4MiB";
const WRITE_OUTPUT_FILES: [&str; 2] = [
    "image export m.img disk.raw --region block --force",
    "replay --generate random,count=9 --record t.zst --perfetto p --log l --stats s",
];

/// Builds a command whose umask is 0, so that only pcmdimm restricts a mode.
fn build_unmasked_command(sandbox: &Sandbox, args: &str) -> Command {
    sandbox.build_shell_command(&format!("umask 0; exec \"$0\" {args}"))
}

fn run_unmasked(sandbox: &Sandbox, commands: &[&str]) {
    for args in commands {
        CommandOutput::capture(&mut build_unmasked_command(sandbox, args), 0);
    }
}

#[test]
fn new_file_is_private_if_it_has_guest_data() {
    let sandbox = Sandbox::new();
    run_unmasked(&sandbox, &[CREATE_IMAGE]);
    run_unmasked(&sandbox, &WRITE_OUTPUT_FILES);
    for name in ["m.img", "disk.raw", "t.zst", "p", "l"] {
        assert_eq!(sandbox.get_mode(name), 0o600, "{name}");
    }
    assert_eq!(sandbox.get_mode("s"), 0o666);
}

#[test]
fn replaced_file_keeps_its_mode() {
    let sandbox = Sandbox::new();
    run_unmasked(&sandbox, &[CREATE_IMAGE]);
    run_unmasked(&sandbox, &WRITE_OUTPUT_FILES);
    let names = ["disk.raw", "t.zst", "p", "l", "s"];
    for mode in [0o600, 0o640] {
        for name in names {
            fs::set_permissions(sandbox.join(name), Permissions::from_mode(mode)).unwrap();
        }
        run_unmasked(&sandbox, &WRITE_OUTPUT_FILES);
        assert_eq!(names.map(|name| sandbox.get_mode(name)), [mode; 5]);
    }
}

#[test]
fn sockets_are_private() {
    let sandbox = Sandbox::new();
    let _server = ServerProcess::start(build_unmasked_command(
        &sandbox,
        "serve --socket-path disk --control ctl",
    ));
    assert_eq!(
        ["disk", "ctl"].map(|name| sandbox.get_mode(name)),
        [0o600; 2]
    );
}

#[test]
fn failed_server_start_counts_no_unsafe_shutdown() {
    let sandbox = Sandbox::new();
    let full_device = fs::File::options().write(true).open("/dev/full").unwrap();
    let mut command = sandbox.build_command("serve --socket-path s --image m.img");
    CommandOutput::capture(command.stdout(full_device), 2);
    sandbox.assert_no_unsafe_shutdown("m.img");
}

#[test]
fn sigterm_ends_an_import_from_an_idle_pipe_with_a_clean_shutdown() {
    let sandbox = Sandbox::new();
    sandbox.run_ok(CREATE_IMAGE);
    let mut command = sandbox.build_command("image import m.img - --region block");
    let mut child = command
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    // This returns once the importer has stored its first chunk of 1 MiB and is reading the second.
    input.write_all(&vec![7; 3 << 19]).unwrap();
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let output = CommandOutput::from(child.wait_with_output().unwrap());
    assert_eq!(output.code, Some(130), "{output:#?}");
    assert_contains(&output.stderr, &["only the first 1048576 bytes"]);

    sandbox.assert_no_unsafe_shutdown("m.img");
    sandbox.run_ok("image export m.img disk.raw --region block");
    assert!(sandbox.read("disk.raw") == [vec![7; 1 << 20], vec![0; 3 << 20]].concat());
}

#[test]
fn interrupted_export_leaves_only_the_old_file() {
    let sandbox = Sandbox::new();
    sandbox.write("far.raw", "old");
    let mut device = Device::open(&DeviceOptions::new()).unwrap();
    device.write_untimed(0, b"new").unwrap();
    let is_interrupted = AtomicBool::new(true);
    let result = device.export_to_file(
        Region::Far,
        &sandbox.join("far.raw"),
        false,
        &is_interrupted,
    );
    assert_contains(&result.unwrap_err().to_string(), &["far.raw is unchanged"]);
    assert_eq!(sandbox.read("far.raw"), b"old");
    assert_eq!(sandbox.count_files(), 1);
}
