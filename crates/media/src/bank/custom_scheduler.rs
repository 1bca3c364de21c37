//! The adapter between a bank's queue and a user-defined [`Scheduler`].

use pcmdimm_units::Time;

use super::row_access::{RowAccess, RowAccessKind};
use crate::MediaAddress;
use crate::bits::is_bit_set;
use crate::scheduler::{BankQueue, Candidates, Scheduler, Waiting, Work};

pub(crate) struct CustomScheduler {
    scheduler: Box<dyn Scheduler>,
    row_shift: u32,
    /// A scratch buffer for [`BankQueue::waiting`].
    waiting: Vec<Waiting>,
}

impl CustomScheduler {
    pub(super) fn new(scheduler: Box<dyn Scheduler>, row_shift: u32) -> Self {
        Self {
            scheduler,
            row_shift,
            waiting: Vec::new(),
        }
    }

    /// Returns the index in `window` of the access that the scheduler selects, or of the oldest
    /// ready access if the selected one is not ready.
    pub(super) fn select_access<'a>(
        &mut self,
        now: Time,
        channel: u32,
        bank: u32,
        window: impl Iterator<Item = &'a RowAccess>,
        candidates: Candidates,
    ) -> usize {
        let to_waiting = |(index, access): (usize, &RowAccess)| Waiting {
            work: match access.kind {
                RowAccessKind::Read => Work::Read,
                RowAccessKind::Write | RowAccessKind::Persist => Work::Write,
                RowAccessKind::Prefetch => Work::Prefetch,
                RowAccessKind::Flush => Work::Flush,
            },
            address: MediaAddress((access.row << self.row_shift) + u64::from(access.offset)),
            len: access.len.into(),
            age: now - access.enqueue_time,
            is_ready: is_bit_set(candidates.ready, index),
            is_hit: is_bit_set(candidates.hits, index),
            is_maintenance: access.is_maintenance,
        };
        self.waiting.clear();
        self.waiting.extend(window.enumerate().map(to_waiting));
        let index = self.scheduler.choose(&BankQueue {
            now,
            channel,
            bank,
            waiting: &self.waiting,
            candidates,
        });
        match self.waiting.get(index) {
            Some(selected) if selected.is_ready => index,
            _ => candidates.ready.trailing_zeros() as usize,
        }
    }
}
