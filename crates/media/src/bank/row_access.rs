//! The entries of a bank's queue.

use pcmdimm_units::{LINE_SIZE, Time};

use crate::SignalCost;
use crate::line::ALL_WORDS;

/// The row number of an empty row buffer or queue slot.
pub(super) const NO_ROW: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RowAccessKind {
    Read,
    Write,
    Persist,
    /// Senses a row without transferring data.
    Prefetch,
    /// Completes when every older write to its row has reached the persistence domain.
    Flush,
}

impl RowAccessKind {
    #[inline(always)]
    pub(crate) fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::Persist)
    }
}

/// Running totals of a bank's busy time, in wrapping ticks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BusyTotals {
    pub array_write_ticks: u32,
    pub maintenance_ticks: u32,
}

/// The part of a [`MediaAccess`](crate::MediaAccess) that lies in one row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowAccess {
    /// The media address divided by the row size.
    pub row: u64,
    pub enqueue_time: Time,
    pub signal: SignalCost,
    pub sequence_number: u64,
    pub changed_words: u16,
    pub owner: u32,
    /// The bank's totals at `enqueue_time`. Their growth until completion is the waiting time.
    pub busy_totals: BusyTotals,
    /// The byte offset within the row.
    pub offset: u16,
    pub len: u16,
    pub kind: RowAccessKind,
    pub is_maintenance: bool,
    pub is_synthetic: bool,
    pub is_translation_miss: bool,
}

impl RowAccess {
    /// Creates an access of length zero.
    #[inline(always)]
    pub(crate) fn without_data(kind: RowAccessKind, row: u64, owner: u32, now: Time) -> Self {
        Self {
            row,
            enqueue_time: now,
            signal: SignalCost::NOMINAL,
            sequence_number: 0,
            changed_words: ALL_WORDS,
            owner,
            busy_totals: BusyTotals::default(),
            offset: 0,
            len: 0,
            kind,
            is_maintenance: false,
            is_synthetic: false,
            is_translation_miss: false,
        }
    }

    /// Creates the filler for a slot that holds no access.
    pub(super) fn placeholder() -> Self {
        Self::without_data(RowAccessKind::Flush, NO_ROW, 0, Time::ZERO)
    }

    #[inline(always)]
    pub(super) fn is_write_to(&self, row: u64) -> bool {
        self.row == row && self.kind.is_write()
    }

    /// Returns the number of lines that the access overlaps, which is its number of bursts.
    #[inline(always)]
    pub(super) fn line_count(&self) -> u64 {
        let offset = u64::from(self.offset);
        (offset + u64::from(self.len) - 1) / LINE_SIZE - offset / LINE_SIZE + 1
    }
}
