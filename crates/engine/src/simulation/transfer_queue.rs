//! The transfers that the module has yet to accept, ordered by issue time.
//!
//! Transfers of the same line stay in simulation order, and none overtakes a read of its line.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::ops::Range;

use pcmdimm_cpu::core_model::{Attribution, TransactionId, TransferKind};
use pcmdimm_cpu::stream::LineData;
use pcmdimm_units::Time;
use rustc_hash::FxHashMap;

/// Reads, buffered writes and persistent writes draw on separate credits.
const CLASS_COUNT: usize = 3;

/// The party that waits for a transfer's completion.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Requester {
    Core {
        index: u8,
        id: TransactionId,
    },
    /// The disk, for the read with this sequence number.
    Dma(u32),
}

pub(super) struct QueuedTransfer {
    pub transfer: TransferKind,
    pub requester: Requester,
    pub line: u64,
    pub issue_time: Time,
    /// The line's contents. `None` for a read, and for a write of the contents that the module has.
    pub data: Option<LineData>,
    /// The part of `data` that a write-back carries.
    pub byte_range: Range<u8>,
    /// For hotspots: the instruction that last stored to the line.
    pub writer: Attribution,
}

impl QueuedTransfer {
    fn is_read(&self) -> bool {
        matches!(self.transfer, TransferKind::Load | TransferKind::Prefetch)
    }

    /// The index of the credit pool that this transfer draws on.
    fn credit_pool_index(&self) -> usize {
        match self.transfer {
            TransferKind::Load | TransferKind::Prefetch => 0,
            TransferKind::WriteBack => 1,
            TransferKind::Persist
            | TransferKind::Merge
            | TransferKind::FlushClean
            | TransferKind::PersistEvicted => 2,
        }
    }
}

#[derive(Default)]
pub(super) struct TransferQueue {
    /// The first transfer of each line, by class and then by issue time.
    ready: [VecDeque<QueuedTransfer>; CLASS_COUNT],
    /// The transfers that wait behind each line's ready transfer or read in flight.
    blocked: FxHashMap<u64, VecDeque<QueuedTransfer>>,
    /// The classes that have run out of credits since the module's latest event.
    is_stalled: [bool; CLASS_COUNT],
}

impl TransferQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.blocked.is_empty()
    }

    /// Queues `transfer`. It waits behind any queued transfer or outstanding read of the same line.
    #[inline]
    pub(super) fn push(&mut self, transfer: QueuedTransfer) {
        match self.blocked.entry(transfer.line) {
            Entry::Occupied(mut blocked) => blocked.get_mut().push_back(transfer),
            Entry::Vacant(vacant) => {
                vacant.insert(VecDeque::new());
                self.insert_ready(transfer);
            }
        }
    }

    /// Returns the earliest transfer that can be submitted: none precedes it on its line, and its
    /// class (reads, write-backs or persistent writes) has not run out of credits.
    #[inline]
    pub(super) fn peek(&self) -> Option<&QueuedTransfer> {
        let classes = self
            .ready
            .iter()
            .zip(self.is_stalled)
            .filter(|(_, is_stalled)| !is_stalled);
        classes
            .filter_map(|(queue, _)| queue.front())
            .min_by_key(|transfer| transfer.issue_time)
    }

    /// Passes the result of [`peek`](Self::peek) to `submit`. If that returns true, the transfer is
    /// removed, and otherwise its class is stalled.
    #[inline]
    pub(super) fn submit_next<E>(
        &mut self,
        submit: impl FnOnce(&QueuedTransfer) -> Result<bool, E>,
    ) -> Result<(), E> {
        let Some(next) = self.peek() else {
            return Ok(());
        };
        let &QueuedTransfer {
            line, issue_time, ..
        } = next;
        let class = next.credit_pool_index();
        let is_read = next.is_read();
        if !submit(next)? {
            self.is_stalled[class] = true;
        } else if self.ready[class].pop_front().is_some() && !is_read {
            self.release_line(line, issue_time);
        }
        Ok(())
    }

    /// Lets the classes of transfer that ran out of credits be submitted again.
    #[inline]
    pub(super) fn clear_stalls(&mut self) {
        self.is_stalled = [false; CLASS_COUNT];
    }

    /// Makes the next transfer of `line` ready, no earlier than `time`. Call it when the line's
    /// read has completed or its write has been accepted.
    #[inline]
    pub(super) fn release_line(&mut self, line: u64, time: Time) {
        let Entry::Occupied(mut blocked) = self.blocked.entry(line) else {
            return;
        };
        match blocked.get_mut().pop_front() {
            Some(next) => self.insert_ready(QueuedTransfer {
                issue_time: next.issue_time.max(time),
                ..next
            }),
            None => drop(blocked.remove()),
        }
    }

    /// Inserts `transfer` into its class's queue, after all transfers that are not later.
    #[inline]
    fn insert_ready(&mut self, transfer: QueuedTransfer) {
        let queue = &mut self.ready[transfer.credit_pool_index()];
        if queue
            .back()
            .is_none_or(|last| last.issue_time <= transfer.issue_time)
        {
            queue.push_back(transfer);
        } else {
            queue.insert(
                queue.partition_point(|other| other.issue_time <= transfer.issue_time),
                transfer,
            );
        }
    }
}
