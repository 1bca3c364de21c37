//! The entries of the undo log, and the media's view of which of them are in flight.

use std::ops::Range;

use pcmdimm_media::InFlightRowWrites;
use rustc_hash::FxHashMap;

/// Where a write stored its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteDestination {
    /// The media, from `media_address`. `poisoned_lines` has a bit for each line that was poisoned
    /// before the write.
    Media {
        media_address: u64,
        poisoned_lines: u64,
    },
    /// Near memory with backup energy. Unless `is_hit`, the replaced bytes are in the level below.
    Near { is_hit: bool },
    /// A whole cached page of near memory with backup energy. The replaced page is at `undo_offset`
    /// in the space `UNDO_PAGES`.
    NearPage { undo_offset: u64 },
    /// The write is durable, and prevents the rollback of older writes to its lines.
    Durable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WriteStage {
    /// The request has not started. The write is the media step at `step_index` of its plan.
    Planned { step_index: usize },
    /// The write was queued in the media with the access number `number`.
    Queued { number: u64 },
}

/// One write. Unless it is [`WriteDestination::Durable`], it lies within one page of the module.
#[derive(Clone, Debug)]
pub(super) struct UndoEntry {
    /// Increases with each entry.
    pub version: u64,
    pub lines: Range<u64>,
    pub destination: WriteDestination,
    pub stage: WriteStage,
    /// The position of the lines' previous contents in the log's `old_bytes`.
    pub old_range: Range<usize>,
}

/// A write that the media has received.
pub(super) struct QueuedWrite {
    pub media_address: u64,
    pub number: u64,
}

impl UndoEntry {
    /// The entry's access, if it is a write to the media that has been queued.
    #[inline]
    pub(super) fn queued_write(&self) -> Option<QueuedWrite> {
        match (self.destination, self.stage) {
            (WriteDestination::Media { media_address, .. }, WriteStage::Queued { number }) => {
                Some(QueuedWrite {
                    media_address,
                    number,
                })
            }
            _ => None,
        }
    }

    /// Whether the entry's line at `index` was poisoned before the write.
    pub(super) fn was_poisoned(&self, index: usize) -> bool {
        match self.destination {
            WriteDestination::Media { poisoned_lines, .. } => poisoned_lines >> index & 1 == 1,
            _ => false,
        }
    }
}

/// The media's writes that are outside the persistence domain, by row.
pub(crate) struct InFlightRows {
    writes_by_row: FxHashMap<u64, Vec<InFlightRowWrites>>,
    pub(super) row_size: u64,
}

impl InFlightRows {
    pub(super) fn new(writes: Vec<InFlightRowWrites>, row_size: u64) -> Self {
        let mut writes_by_row: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for group in writes {
            writes_by_row.entry(group.row.0).or_default().push(group);
        }
        Self {
            writes_by_row,
            row_size,
        }
    }

    /// Returns the group of writes that becomes durable together with access `number` to
    /// `media_address`, or `None` if that access is already durable.
    pub(super) fn find_writes(
        &self,
        media_address: u64,
        number: u64,
    ) -> Option<&InFlightRowWrites> {
        self.writes_by_row
            .get(&(media_address & !(self.row_size - 1)))?
            .iter()
            .filter(|group| *group.sequence_numbers.start() <= number)
            .max_by_key(|group| *group.sequence_numbers.start())
    }
}
