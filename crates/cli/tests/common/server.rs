//! Runs `pcmdimm serve` in the background.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

const LINE_TIMEOUT: Duration = Duration::from_secs(60);

/// A running server, which is killed on drop.
pub(crate) struct ServerProcess {
    child: Child,
    stderr_lines: Receiver<String>,
    stdout: NamedTempFile,
    /// Standard error, up to the line that says that the server is ready.
    pub(crate) startup_log: String,
}

impl ServerProcess {
    /// Spawns `command`, and waits until the server is ready.
    pub(crate) fn start(mut command: Command) -> Self {
        let stdout = NamedTempFile::new().unwrap();
        command
            .stdout(stdout.reopen().unwrap())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let (sender, stderr_lines) = mpsc::channel();
        std::thread::spawn(move || lines.try_for_each(|line| sender.send(line + "\n")));
        let mut server = Self {
            child,
            stderr_lines,
            stdout,
            startup_log: String::new(),
        };
        server.startup_log = server.wait_for_message("serving on");
        server
    }

    /// Reads and returns standard error, up to a line that contains `message`.
    #[track_caller]
    pub(crate) fn wait_for_message(&mut self, message: &str) -> String {
        let mut text = String::new();
        while !text.contains(message) {
            match self.stderr_lines.recv_timeout(LINE_TIMEOUT) {
                Ok(line) => text += &line,
                Err(error) => panic!("expected {message:?} ({error}) in:\n{text}"),
            }
        }
        text
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn read_stdout(&self) -> String {
        std::fs::read_to_string(self.stdout.path()).unwrap()
    }

    /// Sends `signal`, and returns the rest of standard error. Asserts that the server exits
    /// successfully, unless `signal` is SIGKILL.
    #[track_caller]
    pub(crate) fn stop_with(&mut self, signal: Signal) -> String {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        let stderr: String = self.stderr_lines.iter().collect();
        let status = self.child.wait().unwrap();
        assert_eq!(status.success(), signal != Signal::KILL, "{stderr}");
        stderr
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
