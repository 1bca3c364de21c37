//! Why a trace cannot be read or replayed.

use std::io;

use pcmdimm_controller::SubmitError;
use pcmdimm_units::Size;

/// Why a trace cannot be read or replayed. The caller prefixes the message with the trace's name.
///
/// Lines, records and requests are numbered from 1, and cores from 0. A header is record 0.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants and fields")]
pub enum TraceError {
    #[error("cannot be read: {0}")]
    Io(io::Error),
    #[error("this is {kind}, not a supported trace; {remedy}")]
    WrongFileType {
        kind: &'static str,
        remedy: &'static str,
    },
    #[error(
        "contains NUL bytes, so it is UTF-32, UTF-16 without a byte-order mark, or binary data \
         other than a gem5 or ChampSim trace; convert it to UTF-8 text with one request on each \
         line, such as `R 0x1000`"
    )]
    NotText,
    #[error("line {line}: {problem}")]
    InvalidLine { line: u64, problem: String },
    #[error("line {line}: longer than {max_len} bytes; a trace has one request on each line")]
    LineTooLong { line: u64, max_len: usize },
    #[error("record {record}: {problem}")]
    InvalidRecord { record: u64, problem: String },
    /// The meaning of a command number depends on the version of the tool that wrote the trace.
    #[error("{0}")]
    AmbiguousCommand(String),
    #[error("holds no requests")]
    NoRequests,
    #[error("holds no requests; run Valgrind with --trace-mem=yes")]
    NoLackeyAccesses,
    #[error("touches more memory than the module's {capacity}; raise the setting far.size")]
    FarMemoryTooSmall { capacity: Size },
    #[error(
        "does not fit in a block region of {configured_size}; set block.size to {required_size} or \
         more, which takes no memory until it is touched (an existing image cannot be resized)"
    )]
    BlockRegionTooSmall {
        configured_size: Size,
        required_size: Size,
    },
    #[error(
        "its disks need a block region of more than {max_size}, the maximum of block.size; \
         filter the trace to fewer disks"
    )]
    DisksTooLarge { max_size: Size },
    #[error(
        "cannot be buffered in a temporary file to size the block region ({0}); \
         set block.size, or save the trace to a file"
    )]
    Buffering(io::Error),
    #[error("request {request} is due after more than 70 years; shorten the trace's delays")]
    TimeLimitExceeded { request: u64 },
    #[error("has {requests} requests, so a warm-up of {warmup} leaves none; shorten the warm-up")]
    WarmupTooLong { requests: u64, warmup: u64 },
    #[error("{count} traces exceed the limit of {max}; give fewer traces")]
    TooManyCores { count: usize, max: usize },
    #[error("{count} traces need at least one page of far memory each; raise the setting far.size")]
    TooFewPages { count: usize },
    #[error("core {core}: {cause}")]
    CoreFailed { core: usize, cause: Box<TraceError> },
    #[error("request {request} was rejected: {cause}")]
    RequestRejected { request: u64, cause: SubmitError },
    /// The module has no pending event, but blocks a request. This is a bug in the model.
    #[error("the module stopped making progress at request {request}; please report this")]
    Stalled { request: u64 },
}

impl From<io::Error> for TraceError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
