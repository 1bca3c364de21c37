//! Runs `pcmdimm run` in the background.

use std::fs::{self, DirEntry, File};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::common::{CommandOutput, Sandbox};

/// Polls `condition` until it holds. Panics with `description` after two minutes.
#[track_caller]
pub(crate) fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(
            Instant::now() < deadline,
            "timed out waiting until {description}"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Returns whether the process `pid` exists and is not a zombie.
pub(crate) fn is_alive(pid: Pid) -> bool {
    fs::read(format!("/proc/{}/cmdline", pid.as_raw_pid())).is_ok_and(|line| !line.is_empty())
}

/// A process that leads a new process group, like a shell's job. It is killed on drop.
pub(crate) struct RunProcess {
    child: Child,
    stdout: BufReader<ChildStdout>,
    /// The process's `TMPDIR`, which also has its standard error in a file.
    temp_directory: Sandbox,
}

impl RunProcess {
    pub(crate) fn start(mut command: Command) -> Self {
        let temp_directory = Sandbox::new();
        let mut child = command
            .env("TMPDIR", temp_directory.directory())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(temp_directory.join("stderr")).unwrap())
            .spawn()
            .unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        Self {
            child,
            stdout,
            temp_directory,
        }
    }

    fn read_stderr(&self) -> String {
        String::from_utf8_lossy(&self.temp_directory.read("stderr")).into_owned()
    }

    /// Asserts that the next line of standard output is `expected`.
    #[track_caller]
    pub(crate) fn expect_line(&mut self, expected: &str) {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        assert_eq!(line.trim_end(), expected, "{}", self.read_stderr());
    }

    /// Sends `signal` to the whole process group, as a terminal does.
    pub(crate) fn send_signal(&self, signal: Signal) {
        kill_process_group(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits until the process has started QEMU, and returns QEMU's process ID.
    pub(crate) fn wait_for_qemu(&self) -> Pid {
        let parent_line = format!("PPid:\t{}\n", self.child.id());
        let is_qemu = |entry: &DirEntry| {
            let read = |name| fs::read_to_string(entry.path().join(name)).unwrap_or_default();
            read("status").contains(&parent_line) && read("cmdline").contains("-initrd")
        };
        let mut pid = None;
        wait_until("QEMU starts", || {
            let mut entries = fs::read_dir("/proc").unwrap().flatten().filter(is_qemu);
            pid =
                entries.find_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
            pid.is_some()
        });
        pid.unwrap()
    }

    /// Waits for the process to exit, and asserts that it has left no temporary file.
    pub(crate) fn wait_for_exit(mut self) -> CommandOutput {
        wait_until("pcmdimm exits", || self.child.try_wait().unwrap().is_some());
        let mut stdout = String::new();
        self.stdout.read_to_string(&mut stdout).unwrap();
        let files: Vec<_> = fs::read_dir(self.temp_directory.directory())
            .unwrap()
            .flatten()
            .collect();
        assert_eq!(files.len(), 1, "{files:?}");
        CommandOutput {
            code: self.child.wait().unwrap().code(),
            stdout,
            stderr: self.read_stderr(),
        }
    }
}

impl Drop for RunProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
