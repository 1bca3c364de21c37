//! A bank's row buffers: fully associative, with LRU replacement (Lee et al., section 4).

use std::ops::{Index, IndexMut};

use pcmdimm_units::Time;

use super::dirty_state::DirtyState;
use super::row_access::NO_ROW;
use crate::MediaConfig;

pub(super) const ROW_HASH_COUNT: usize = 1 << 10;

/// Hashes `row` to an index below `ROW_HASH_COUNT`. Counting rows by hash avoids most searches.
#[inline(always)]
pub(super) fn hash_row(row: u64) -> usize {
    (row.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - ROW_HASH_COUNT.ilog2())) as usize
}

#[derive(Clone, Debug)]
pub(super) struct RowBuffer {
    /// Must be changed only through [`RowBuffers::replace_row`].
    pub row: u64,
    /// The earliest time at which the row may be written back or replaced (tWR, tRTP).
    pub evictable_time: Time,
    pub dirty_state: DirtyState,
    /// The indexes of the neighbors in the circular LRU list.
    newer: usize,
    older: usize,
}

impl RowBuffer {
    #[inline]
    pub(super) fn is_dirty(&self) -> bool {
        self.dirty_state.dirty_lines != 0
    }
}

#[derive(Debug)]
pub(super) struct RowBuffers {
    /// With `buffer_rows = 0` there is one latch, which retains nothing between accesses.
    buffers: Vec<RowBuffer>,
    lru_index: usize,
    /// The number of buffered rows with each value of [`hash_row`].
    hash_counts: [u16; ROW_HASH_COUNT],
}

impl RowBuffers {
    pub(super) fn new(config: &MediaConfig) -> Self {
        let count = config.buffer_rows.max(1) as usize;
        let create_buffer = |index: usize| RowBuffer {
            row: NO_ROW,
            evictable_time: Time::ZERO,
            dirty_state: DirtyState::default(),
            newer: (index + 1) % count,
            older: (index + count - 1) % count,
        };
        let mut hash_counts = [0; ROW_HASH_COUNT];
        hash_counts[hash_row(NO_ROW)] = count as u16;
        Self {
            buffers: (0..count).map(create_buffer).collect(),
            lru_index: 0,
            hash_counts,
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &RowBuffer> {
        self.buffers.iter()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut RowBuffer> {
        self.buffers.iter_mut()
    }

    /// Returns the index of the buffer that holds `row`.
    #[inline(always)]
    pub(super) fn find_row(&self, row: u64) -> Option<usize> {
        if self.hash_counts[hash_row(row)] == 0 {
            return None;
        }
        self.buffers.iter().position(|buffer| buffer.row == row)
    }

    /// Assigns `row` to buffer `index`, and returns the row that the buffer held.
    #[inline(always)]
    pub(super) fn replace_row(&mut self, index: usize, row: u64) -> u64 {
        let old_row = std::mem::replace(&mut self[index].row, row);
        self.hash_counts[hash_row(old_row)] -= 1;
        self.hash_counts[hash_row(row)] += 1;
        old_row
    }

    /// Returns the index of the least recently used buffer, and makes it the most recently used.
    #[inline(always)]
    pub(super) fn select_victim(&mut self) -> usize {
        let index = self.lru_index;
        self.lru_index = self[index].newer;
        index
    }

    /// Makes buffer `index` the most recently used.
    #[inline(always)]
    pub(super) fn mark_used(&mut self, index: usize) {
        let RowBuffer { newer, older, .. } = self[index];
        let lru_index = self.lru_index;
        if index == lru_index {
            self.lru_index = newer;
        } else if newer != lru_index {
            self[older].newer = newer;
            self[newer].older = older;
            let mru_index = std::mem::replace(&mut self[lru_index].older, index);
            self[mru_index].newer = index;
            self[index].newer = lru_index;
            self[index].older = mru_index;
        }
    }
}

impl Index<usize> for RowBuffers {
    type Output = RowBuffer;

    #[inline(always)]
    fn index(&self, index: usize) -> &RowBuffer {
        &self.buffers[index]
    }
}

impl IndexMut<usize> for RowBuffers {
    #[inline(always)]
    fn index_mut(&mut self, index: usize) -> &mut RowBuffer {
        &mut self.buffers[index]
    }
}
