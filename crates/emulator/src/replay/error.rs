//! The errors of a replay.

use std::path::PathBuf;

use pcmdimm_trace::TraceError;

/// An error from a method of [`ReplayHooks`](super::ReplayHooks).
pub type HookError = Box<dyn std::error::Error + Send + Sync>;

/// An error whose message, with those of its sources, names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum Error {
    #[error("{} cannot be read twice, which a replay of several traces requires; save it to a file", .0.display())]
    NotAFile(PathBuf),
    /// An error in one trace or workload.
    #[error("{name}")]
    Trace { name: String, source: TraceError },
    /// An error of a multiprogrammed replay that is not specific to one trace.
    #[error(transparent)]
    Multiprogrammed(TraceError),
    #[error(transparent)]
    Device(#[from] pcmdimm_device::Error),
    #[error(transparent)]
    Hook(#[from] HookError),
}
