//! The interface between a core and far memory.

use pcmdimm_units::Time;

use super::attribution::{Attribution, CpuCost};

/// Identifies one of a core's outstanding transfers.
pub type TransactionId = u8;

/// The kind of a transfer of one line between the caches and far memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferKind {
    /// A demand read.
    Load,
    /// A read by a prefetcher or a prefetch instruction.
    Prefetch,
    /// An eviction, which need not be durable when it completes.
    WriteBack,
    /// A write that is durable when it completes.
    Persist,
    /// A `Persist` of a partly written line, which depends on the line's previous bytes.
    Merge,
    /// A flush of a clean line. An eviction or a device may have left the line volatile.
    FlushClean,
    /// Makes every evicted line durable. Its address is ignored.
    PersistEvicted,
}

/// The result of a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransferCompletion {
    /// The ID with which the transfer was sent.
    pub id: TransactionId,
    /// When the transfer completed.
    pub completion_time: Time,
    /// Whether the line has an uncorrectable error.
    pub is_poisoned: bool,
}

/// One core's port to far memory.
pub trait FarMemoryPort {
    /// Starts a transfer of the line at `address` at `issue_time`.
    fn send_transfer(
        &mut self,
        id: TransactionId,
        kind: TransferKind,
        address: u64,
        issue_time: Time,
    );

    /// Returns the core's earliest completion that has not been returned yet.
    fn wait_for_completion(&mut self) -> TransferCompletion;

    /// Reports that the core has used the poisoned line at `address`.
    fn consume_poison(&mut self, address: u64);

    /// The call frame and phase of the running instruction, or `None` if stalls are not attributed
    /// to instructions.
    fn get_attribution(&mut self) -> Option<Attribution> {
        None
    }

    /// Adds `amount` to a cost that `attribution` has incurred at `address`.
    fn record_cost(
        &mut self,
        _attribution: Attribution,
        _cost: CpuCost,
        _address: u64,
        _amount: f64,
    ) {
    }
}
