//! An index of the accesses beyond the scheduler's window, which keeps the cost of a flush
//! independent of the queue's length.
//!
//! Nothing is inserted among those accesses. Instead, a flush is attached to the write that it
//! follows, and joins the queue when that write enters the window.

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use super::row_access::RowAccess;
use crate::storage::SparseArray;

/// Identifies each access by its *position*: the number of accesses that were pushed before it.
#[derive(Debug)]
pub(super) struct QueueIndex {
    /// The position of the first entry.
    start: usize,
    entries: VecDeque<IndexEntry>,
    /// For each row, the position of its last write, or 0.
    last_writes: SparseArray<usize>,
}

#[derive(Debug)]
struct IndexEntry {
    sequence_number: u64,
    /// The position of the previous write to the same row.
    previous_write: Option<NonZeroUsize>,
    flushes: Vec<RowAccess>,
}

impl QueueIndex {
    /// Creates an empty index whose first access will have the nonzero position `start`.
    pub(super) fn new(start: usize) -> Self {
        Self {
            start,
            entries: VecDeque::new(),
            last_writes: SparseArray::default(),
        }
    }

    pub(super) fn start(&self) -> usize {
        self.start
    }

    /// Returns the position of the next access to index.
    pub(super) fn end(&self) -> usize {
        self.start + self.entries.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Appends an entry for `access`. A write becomes the last write of its row, and links to the
    /// previous one.
    pub(super) fn push(&mut self, access: &RowAccess) {
        let position = self.end();
        let previous_write = if access.kind.is_write() {
            std::mem::replace(self.last_writes.get_mut(access.row), position)
        } else {
            0
        };
        self.entries.push_back(IndexEntry {
            sequence_number: access.sequence_number,
            previous_write: NonZeroUsize::new(previous_write),
            flushes: Vec::new(),
        });
    }

    /// Removes the first entry, and returns the flushes that are attached to it.
    pub(super) fn pop(&mut self) -> Vec<RowAccess> {
        self.start += 1;
        self.entries
            .pop_front()
            .map_or_default(|entry| entry.flushes)
    }

    /// Returns whether a write to `row` with at most `max_sequence_number` is indexed.
    pub(super) fn has_write(&self, row: u64, max_sequence_number: u64) -> bool {
        let get_entry = |position: usize| self.entries.get(position.checked_sub(self.start)?);
        let last_write = get_entry(self.last_writes.get(row));
        std::iter::successors(last_write, |entry| get_entry(entry.previous_write?.get()))
            .any(|entry| entry.sequence_number <= max_sequence_number)
    }

    /// Attaches `flush` to the last indexed write to its row. Returns false if there is none.
    pub(super) fn attach_flush(&mut self, flush: RowAccess) -> bool {
        let Some(index) = self.last_writes.get(flush.row).checked_sub(self.start) else {
            return false;
        };
        let flushes = &mut self.entries[index].flushes;
        if flushes.is_empty() {
            flushes.reserve_exact(1);
        }
        flushes.push(flush);
        true
    }
}
