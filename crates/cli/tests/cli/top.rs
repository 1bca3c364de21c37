//! Tests of `pcmdimm top`.

use std::io::{Read, Write};
use std::process::{ChildStdin, Command, Stdio};

use rustix::process::Signal;

use crate::common::{BlkioDisk, PCMDIMM, Sandbox, ServerProcess, assert_contains, assert_lacks};

const TOP: &str = "top --control c --interval 50ms";
const LEAVE_ALTERNATE_SCREEN: &str = "\x1b[?1049l";

/// Starts a server, and writes 96 KiB to its disk.
fn start_server(sandbox: &Sandbox, options: &str) -> ServerProcess {
    let server = ServerProcess::start(
        sandbox.build_command(format!("serve --socket-path s --control c {options}")),
    );
    BlkioDisk::connect(&sandbox.join("s"))
        .write(0, &[1; 96 << 10])
        .unwrap();
    server
}

/// Returns the output of `top` into a pipe, for a server with `options`.
fn capture_screen(options: &str) -> String {
    let sandbox = Sandbox::new();
    let _server = start_server(&sandbox, options);
    sandbox.run_ok(TOP).stdout
}

#[track_caller]
fn assert_write_row(screen: &str, expected: &[&str]) {
    let row = screen
        .lines()
        .find(|line| line.starts_with("│writes"))
        .expect(screen);
    let cells: Vec<_> = row.trim_matches('│').split_whitespace().skip(1).collect();
    assert_eq!(cells, expected, "{screen}");
}

/// Runs `top` on a pseudo-terminal, calls `stop` after its first frame, and returns all its output.
fn run_on_terminal(stop: impl FnOnce(&mut ChildStdin, &mut ServerProcess)) -> String {
    let sandbox = Sandbox::new();
    let mut server = start_server(&sandbox, "");
    let mut child = Command::new("script")
        .args([
            "-qec",
            &format!("stty rows 24 cols 80; exec \"$PCMDIMM\" {TOP}"),
            "/dev/null",
        ])
        .env("PCMDIMM", PCMDIMM)
        .current_dir(sandbox.directory())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let mut stdout = child.stdout.take().unwrap();
    let mut output = Vec::new();
    while !output.ends_with(b"interval.") {
        let mut byte = [0];
        stdout.read_exact(&mut byte).unwrap();
        output.extend(byte);
    }
    stop(&mut stdin, &mut server);
    stdout.read_to_end(&mut output).unwrap();
    let output = String::from_utf8_lossy(&output).into_owned();
    assert!(child.wait().unwrap().success(), "{output}");
    output
}

#[test]
fn pipe_gets_one_plain_text_screen_of_the_last_interval() {
    let screen = capture_screen("");
    assert_write_row(&screen, &["0", "0", "B/s", "-", "-", "-", "96", "KiB"]);
    assert!(
        screen.starts_with("hybrid") && !screen.contains('\x1b'),
        "{screen}"
    );
}

#[test]
fn short_interval_or_missing_socket_is_rejected() {
    let sandbox = Sandbox::new();
    sandbox.assert_rejected("top --control c --interval 0s", &["50ms or more"]);
    sandbox.assert_rejected("top --control none", &["does not answer"]);
}

#[test]
fn assumed_metrics_are_marked() {
    assert_contains(
        &capture_screen("--profile optane"),
        &["Energy (assumed) and wear (assumed)"],
    );
}

#[test]
fn no_rates_are_shown_with_timing_off() {
    let screen = capture_screen("--profile optane --timing off");
    assert_write_row(&screen, &["-", "-", "-", "-", "-", "96", "KiB"]);
    assert_lacks(&screen, &["/s", " W,", "years", "modelled"]);
}

#[test]
fn quit_key_exits_and_restores_the_terminal() {
    let output = run_on_terminal(|stdin, _| stdin.write_all(b"q").unwrap());
    assert_contains(&output, &[LEAVE_ALTERNATE_SCREEN]);
    assert_lacks(&output, &["The module has stopped."]);
}

#[test]
fn module_shutdown_exits_and_restores_the_terminal() {
    let output = run_on_terminal(|_, server| drop(server.stop_with(Signal::TERM)));
    assert_contains(
        &output,
        &[LEAVE_ALTERNATE_SCREEN, "The module has stopped."],
    );
}
