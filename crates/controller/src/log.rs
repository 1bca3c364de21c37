//! The entries of the module's activity log.

use pcmdimm_media::BankCommand;
use pcmdimm_units::Time;

use crate::{Kind, RequestId};

/// One entry of [`Controller::take_log`](crate::Controller::take_log).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogEntry {
    /// A finished request.
    Transaction(TransactionRecord),
    /// A command to a bank of the media.
    Command(BankCommand),
    /// A link error. The links retrained, and the host replayed all outstanding requests.
    LinkError {
        /// When the error was detected.
        start: Time,
        /// When the links had retrained.
        end: Time,
    },
}

/// The history of one request. The timestamps never decrease from `due` to `completed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionRecord {
    /// The request's ID while it was in flight.
    pub id: RequestId,
    /// The tag that the caller attached.
    pub tag: u64,
    /// The operation.
    pub kind: Kind,
    /// The address of the first byte.
    pub address: u64,
    /// The length in bytes.
    pub len: u64,
    /// The channel whose link carried the request.
    pub channel: u32,
    /// When the host was ready to send: the time given to `due_at`, or of the first rejection.
    pub due: Time,
    /// When the host sent the request.
    pub accepted: Time,
    /// When the request reached the module.
    pub arrived: Time,
    /// When the module started to serve it, after any fence.
    pub started: Time,
    /// When the module signalled that the response was ready.
    pub ready: Time,
    /// When the data or the acknowledgement reached the host.
    pub completed: Time,
    /// Whether it was a speculative read that hit, and so needed no send command.
    pub speculative_hit: bool,
    /// How often link errors made the host send it again.
    pub replays: u32,
}
