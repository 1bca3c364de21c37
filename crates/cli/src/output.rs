//! Replacements for `println!` and `eprintln!`, which panic if the reader has closed the pipe.

use std::io::{self, Write};

use anyhow::Context;

/// Formats a line and passes it to [`write_stdout`], whose `Result` it returns.
macro_rules! outln {
    ($($format:tt)*) => {
        $crate::output::write_stdout(format!("{}\n", format_args!($($format)*)).as_bytes())
    };
}

/// Formats a line and passes it to [`write_stderr`].
macro_rules! errln {
    ($($format:tt)*) => {
        $crate::output::write_stderr(&format!("{}\n", format_args!($($format)*)))
    };
}

/// Writes and flushes standard output. A broken pipe, as after `| head`, is not an error.
pub(crate) fn write_stdout(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Writes to standard error, and ignores any error.
pub(crate) fn write_stderr(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Writes a subcommand's human-readable text to standard output, or to standard error if standard
/// output is reserved for JSON.
#[derive(Clone, Copy)]
pub(crate) enum TextStream {
    Stdout,
    Stderr,
}

impl TextStream {
    pub(crate) fn write(self, text: impl AsRef<[u8]>) -> anyhow::Result<()> {
        match self {
            Self::Stdout => write_stdout(text.as_ref())?,
            Self::Stderr => write_stderr(&String::from_utf8_lossy(text.as_ref())),
        }
        Ok(())
    }
}
