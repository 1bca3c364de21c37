//! A command to run in a guest, and its standard streams.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use pcmdimm_guest_programs::protocol::{RunRequest, TerminalSize};

const SYSTEM_PATH: [&str; 6] = [
    "/usr/local/bin",
    "/usr/bin",
    "/bin",
    "/usr/local/sbin",
    "/usr/sbin",
    "/sbin",
];

/// A program to run in a guest, as root. Its arguments are passed verbatim, without a shell.
#[derive(Clone, Debug)]
pub struct GuestCommand {
    pub(crate) request: RunRequest,
}

impl GuestCommand {
    /// Creates a command that runs `program` in `/`, with only `PATH` in its environment.
    pub fn new(program: impl Into<OsString>) -> Self {
        let request = RunRequest {
            arguments: vec![program.into()],
            environment: [("PATH".into(), SYSTEM_PATH.join(":").into())].into(),
            directory: "/".into(),
            ..RunRequest::default()
        };
        Self { request }
    }

    /// Appends an argument.
    pub fn arg(self, argument: impl Into<OsString>) -> Self {
        self.args([argument])
    }

    /// Appends arguments.
    pub fn args(mut self, arguments: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.request
            .arguments
            .extend(arguments.into_iter().map(Into::into));
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.request.environment.insert(name.into(), value.into());
        self
    }

    /// Copies this process's environment, and appends the system directories to `PATH`. It omits
    /// `TMPDIR` and `XDG_RUNTIME_DIR`, whose directories the guest cannot write.
    pub fn inherit_env(mut self) -> Self {
        let environment = &mut self.request.environment;
        let is_inherited = |name: &OsString| name != "TMPDIR" && name != "XDG_RUNTIME_DIR";
        environment.extend(std::env::vars_os().filter(|(name, _)| is_inherited(name)));
        let path = environment.entry("PATH".into()).or_default();
        for directory in SYSTEM_PATH {
            if !std::env::split_paths(path).any(|entry| entry.as_os_str() == directory) {
                path.push(format!(":{directory}"));
            }
        }
        self
    }

    /// Sets the working directory.
    pub fn current_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.request.directory = directory.into();
        self
    }

    /// Makes the guest execute `start` just before the command starts and `end` just after it
    /// exits, for a QEMU plugin to detect. Each is the x86-64 body of a C function, without `ret`.
    pub fn markers(mut self, start: &[u8], end: &[u8]) -> Self {
        self.request.start_marker = start.to_vec();
        self.request.end_marker = end.to_vec();
        self
    }

    /// Runs the command on a pseudo-terminal, all of whose output goes to standard output.
    pub fn terminal(mut self, rows: u16, columns: u16) -> Self {
        self.request.terminal = Some(TerminalSize {
            rows: rows.max(1),
            columns: columns.max(1),
        });
        self
    }

    /// Returns the name and value of each environment variable.
    pub fn into_env_vars(self) -> impl Iterator<Item = (OsString, OsString)> {
        self.request.environment.into_iter()
    }
}

/// The source of a command's standard input, and the destinations of its output.
pub struct Streams<'a> {
    pub(crate) input: Option<BorrowedFd<'a>>,
    /// Standard output and standard error. An entry is `None` once a write to it has failed.
    pub(crate) outputs: [Option<&'a mut dyn Write>; 2],
}

impl<'a> Streams<'a> {
    /// Creates streams with empty input. If a writer fails, the command gets a broken pipe.
    pub fn new(stdout: &'a mut dyn Write, stderr: &'a mut dyn Write) -> Self {
        Self {
            input: None,
            outputs: [Some(stdout), Some(stderr)],
        }
    }

    /// Copies `input` to the command, reading about 100 KiB ahead of it.
    pub fn input(mut self, input: BorrowedFd<'a>) -> Self {
        self.input = Some(input);
        self
    }
}

/// The exit status and output of a finished command.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Output {
    /// The status as a shell reports it: 128 + N after signal N, 127 if the program was not found.
    pub status: u8,
    /// The first 16 MiB of standard output.
    pub stdout: Vec<u8>,
    /// The first 16 MiB of standard error.
    pub stderr: Vec<u8>,
}

/// A writer that retains only the first 16 MiB, so that a guest cannot exhaust the host's memory.
#[derive(Default)]
pub(crate) struct HeadBuffer {
    pub bytes: Vec<u8>,
}

impl Write for HeadBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let available = (16 << 20) - self.bytes.len();
        self.bytes
            .extend_from_slice(&bytes[..bytes.len().min(available)]);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
