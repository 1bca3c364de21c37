//! Runs `pcmdimm` in a temporary directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

use super::{PCMDIMM, assert_contains};

/// Command-line arguments: a string, which is split at whitespace, or a list, which is not.
pub(crate) trait Arguments {
    fn to_argv(&self) -> Vec<&str>;
}

impl Arguments for &str {
    fn to_argv(&self) -> Vec<&str> {
        self.split_whitespace().collect()
    }
}

impl Arguments for String {
    fn to_argv(&self) -> Vec<&str> {
        self.split_whitespace().collect()
    }
}

impl<const N: usize> Arguments for [&str; N] {
    fn to_argv(&self) -> Vec<&str> {
        self.to_vec()
    }
}

/// The exit status and the output of a finished process.
#[derive(Debug)]
pub(crate) struct CommandOutput {
    /// `None` if a signal terminated the process.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl From<Output> for CommandOutput {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl CommandOutput {
    /// Runs `command` to completion, and asserts that it exits with `expected_code`.
    #[track_caller]
    pub(crate) fn capture(command: &mut Command, expected_code: i32) -> Self {
        let output = match command.output() {
            Ok(output) => Self::from(output),
            Err(error) => panic!("cannot run {command:?}: {error}"),
        };
        assert_eq!(output.code, Some(expected_code), "{command:?}: {output:#?}");
        output
    }

    /// Parses standard output.
    #[track_caller]
    pub(crate) fn parse_json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// A temporary working directory, which is removed on drop.
pub(crate) struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Creates the directory on a tmpfs, where pcmdimm memory-maps its images.
    pub(crate) fn on_tmpfs() -> Self {
        Self(tempfile::tempdir_in("/dev/shm").unwrap())
    }

    pub(crate) fn directory(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    pub(crate) fn count_files(&self) -> usize {
        fs::read_dir(self.directory()).unwrap().count()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.join(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.join(name)).unwrap()
    }

    pub(crate) fn read_text(&self, name: &str) -> String {
        fs::read_to_string(self.join(name)).unwrap()
    }

    pub(crate) fn read_json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Returns the permission bits of the file `name`.
    pub(crate) fn get_mode(&self, name: &str) -> u32 {
        std::os::unix::fs::MetadataExt::mode(&self.join(name).metadata().unwrap()) & 0o7777
    }

    /// Builds a command that runs `pcmdimm` in this directory.
    pub(crate) fn build_command(&self, args: impl Arguments) -> Command {
        let mut command = Command::new(PCMDIMM);
        command.args(args.to_argv()).current_dir(self.directory());
        command
    }

    /// Builds a command that runs `script` in this directory, with the path of `pcmdimm` as `$0`.
    pub(crate) fn build_shell_command(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command
            .args(["-c", script, PCMDIMM])
            .current_dir(self.directory());
        command
    }

    pub(crate) fn run(&self, args: impl Arguments) -> CommandOutput {
        self.build_command(args).output().unwrap().into()
    }

    /// Runs `pcmdimm`, and asserts that it succeeds.
    #[track_caller]
    pub(crate) fn run_ok(&self, args: impl Arguments) -> CommandOutput {
        CommandOutput::capture(&mut self.build_command(args), 0)
    }

    /// Runs `pcmdimm`, and asserts that it exits with status 2 and prints each of `messages`.
    #[track_caller]
    pub(crate) fn assert_rejected(&self, args: impl Arguments, messages: &[&str]) {
        let output = CommandOutput::capture(&mut self.build_command(args), 2);
        assert_contains(&output.stderr, messages);
    }

    #[track_caller]
    pub(crate) fn assert_no_unsafe_shutdown(&self, image: &str) {
        let output = self.run_ok(["param", "read", image, "unsafe_shutdowns"]);
        assert_eq!(output.stdout, "0\n");
    }
}
