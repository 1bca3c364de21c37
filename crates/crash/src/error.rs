//! Errors that end a campaign. A crash image that fails its check is not an error.

use std::io;

/// An error whose message names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants and fields")]
pub enum Error {
    #[error(
        "the workload makes more than {} million stores, flushes and fences, or writes more than \
         1GiB; move its preparation to --setup, or run fewer operations",
        crate::recording::MAX_STEPS / 1_000_000
    )]
    RecordingTooLong,
    #[error("the access at {0:#x} lies outside the memory")]
    OutOfRange(u64),
    #[error("it is not a recording of pcmdimm crash-test")]
    NotARecording,
    #[error("it is from another version of pcmdimm; record again")]
    UnsupportedVersion,
    #[error("it is damaged or truncated; record again")]
    CorruptRecording,
    #[error("{0:?} names no crash image of this recording; copy it from a failure's report")]
    InvalidStateName(String),

    /// `command` is the command-line option that gave the script.
    #[error("{command} exited with status {status}; {}", get_exit_status_hint(*status))]
    CommandFailed { command: &'static str, status: u8 },
    #[error(
        "--check cannot be run; correct its command, which is run in the current directory: {0}"
    )]
    CheckerCannotRun(crate::CheckFailure),
    #[error("cannot check on the host, since {0}; use --check-on auto or guest")]
    HostCheckUnavailable(String),
    #[error("the crash test was interrupted")]
    Interrupted,

    #[error("cannot record the workload: a command has left a file system in use")]
    FileSystemBusy,
    #[error("cannot record the workload: its output was lost; see any message above")]
    OutputLost,
    #[error("cannot record the workload: the plugin saw no start marker")]
    NoStartMarker,
    #[error("cannot record the workload: {0}")]
    Emulator(String),

    /// The guest did not boot, or stopped outside a check.
    #[error(transparent)]
    Guest(#[from] pcmdimm_guest::Error),
    #[error(transparent)]
    Memory(#[from] pcmdimm_engine::memory::MemoryError),
    #[error(transparent)]
    Fault(#[from] pcmdimm_engine::memory::MemoryFault),
    #[error("cannot share far memory with the guest: {0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    MachineFactory(Box<dyn std::error::Error + Send + Sync>),
}

impl From<pcmdimm_emulator::Error> for Error {
    fn from(error: pcmdimm_emulator::Error) -> Self {
        match error {
            pcmdimm_emulator::Error::Guest(error) => Self::Guest(error),
            pcmdimm_emulator::Error::Memory(error) => Self::Memory(error),
            error => Self::Emulator(error.to_string()),
        }
    }
}

fn get_exit_status_hint(status: u8) -> &'static str {
    match status {
        126 | 127 => {
            "a shell does so when it cannot find or execute a command, so check its path, which \
             starts at the current directory"
        }
        _ => "if that is meant, end it with `|| true`",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hint_for_a_missing_command_is_to_check_its_path() {
        let format_error = |status| {
            Error::CommandFailed {
                command: "--setup",
                status,
            }
            .to_string()
        };
        assert!(format_error(1).contains("|| true"));
        assert!(format_error(127).contains("check its path"));
    }
}
