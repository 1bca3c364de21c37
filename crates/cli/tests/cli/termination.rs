//! Tests that SIGTERM ends `replay`, `sweep` and `report` in stages that could last indefinitely.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{Sandbox, assert_contains};

#[track_caller]
fn assert_ends_on_sigterm(child: &mut Child) {
    // `wait` would close the pipe, and the end of the input would end the command too.
    let _open_pipe = child.stdin.take();
    kill_process(Pid::from_child(child), Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
}

#[test]
fn command_that_blocks_on_a_pipe_ends_and_creates_no_file() {
    let replay = "replay - --image=m.img --stats=run.json";
    for (args, line) in [
        (replay, "# The format is still to be detected.\n"),
        (replay, "0,8,512,w,0.5,the block region is being sized\n"),
        ("report -", "                \n"),
    ] {
        let sandbox = Sandbox::new();
        let mut child = sandbox
            .build_command(args)
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        // This exceeds the pipe's buffer, so the command has started to read when it returns.
        let input = line.repeat(20_000);
        child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
        assert_ends_on_sigterm(&mut child);
        assert_eq!(sandbox.count_files(), 0, "{args}");
    }
}

#[test]
fn terminated_sweep_keeps_its_finished_runs() {
    let sandbox = Sandbox::new();
    let short_sweep = "sweep --vary=channels=1,2 --generate=random,count=10";
    sandbox.run_ok(short_sweep);
    let mut command = sandbox.build_command(format!("{short_sweep} --generate=random,count=100G"));
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("2 to do, 2 already done")));
    assert_ends_on_sigterm(&mut child);
    assert_contains(
        &sandbox.run_ok(short_sweep).stderr,
        &["0 to do, 2 already done"],
    );
}
