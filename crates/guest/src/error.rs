//! Errors from configuring, booting and using a guest.

use std::io;
use std::path::PathBuf;

use crate::distribution::Distribution;
use crate::pmem::mode::PmemMode;

/// An error whose message names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants and fields")]
pub enum Error {
    /// `package` is the Debian package that provides `tool`.
    #[error("{tool} is not installed. Install it:{}", format_hint(self.get_install_hint()))]
    MissingTool {
        tool: &'static str,
        package: &'static str,
    },
    #[error("{tool} failed: {message}")]
    ToolFailed { tool: String, message: String },

    #[error("there is no kernel for the guest. Get one:{}", format_hint(self.get_install_hint()))]
    NoKernel,
    #[error("cannot use the kernel {path}: {error}")]
    UnreadableKernel { path: PathBuf, error: io::Error },
    #[error("cannot use the kernel {0}: it is not a bzImage or a vmlinux")]
    UnknownKernelFormat(PathBuf),
    #[error("cannot use the kernel {path}: {directory} has no modules.dep")]
    MissingModuleIndex { path: PathBuf, directory: PathBuf },
    #[error("cannot use the kernel {path}: it lacks the drivers {}", drivers.join(", "))]
    MissingDrivers {
        path: PathBuf,
        drivers: Vec<&'static str>,
    },

    #[error("cannot share {path} with the guest: {error}")]
    UnreadableShare { path: PathBuf, error: io::Error },
    #[error("cannot share {0} with the guest: it is not a directory")]
    ShareNotDirectory(PathBuf),
    #[error("cannot share {0} with the guest: the guest has its own; use another directory")]
    ReservedShare(PathBuf),

    #[error(
        "far.size is {size} bytes, but a guest needs at least {min_mib}MiB, in steps of {step_mib}MiB"
    )]
    InvalidFarSize {
        size: u64,
        min_mib: u64,
        step_mib: u64,
    },
    #[error(
        "far memory has labels but no namespace. Leave out --pmem, and make one in the guest with \
         `ndctl create-namespace -m {requested}`"
    )]
    NoNamespace { requested: PmemMode },
    #[error(
        "far memory is already in use as {current}, and making it {requested} would destroy its \
         data. Leave out --pmem to use it as it is, or use another image"
    )]
    ModeConflict {
        current: PmemMode,
        requested: PmemMode,
    },

    /// The guest did not boot, stopped, or failed a request. `console` is its last output.
    #[error("{reason}{}", quote_console(console))]
    GuestFailed { reason: String, console: String },
    /// [`GuestHandle::kill`](crate::GuestHandle::kill) was called.
    #[error("the guest was killed")]
    Killed,
    /// An operation on the host failed.
    #[error("cannot {action}: {error}")]
    Io { action: String, error: io::Error },
}

impl Error {
    /// Returns how to install the missing program or kernel on the host's distribution: shell
    /// commands, or general advice if none are known. The error's message ends with the same text.
    pub fn get_install_hint(&self) -> Option<String> {
        match self {
            Self::MissingTool { package, .. } => {
                Some(Distribution::detect().get_package_hint(package))
            }
            Self::NoKernel => Some(Distribution::detect().get_kernel_hint()),
            _ => None,
        }
    }
}

/// Puts a space before a one-line hint, and indents a longer hint below the message.
fn format_hint(hint: Option<String>) -> String {
    let hint = hint.unwrap_or_default();
    let separator = if hint.contains('\n') { "\n    " } else { " " };
    hint.lines().flat_map(|line| [separator, line]).collect()
}

/// Formats `console` as a quoted block to append to an error message. Empty if `console` is.
fn quote_console(console: &str) -> String {
    if console.is_empty() {
        return String::new();
    }
    let lines: String = console.lines().flat_map(|line| ["\n  | ", line]).collect();
    format!("\nThe end of its console and of QEMU's output:{lines}")
}

/// Converts an I/O error to [`Error::Io`].
pub(crate) trait IoContext<T> {
    /// `action` is a verb phrase that completes "cannot ...".
    fn context(self, action: impl Into<String>) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn context(self, action: impl Into<String>) -> Result<T, Error> {
        self.map_err(|error| Error::Io {
            action: action.into(),
            error: error.into(),
        })
    }
}
