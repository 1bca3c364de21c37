//! The queue of accesses that wait for one bank.

use super::queue_index::QueueIndex;
use super::row_access::{RowAccess, RowAccessKind};
use super::row_buffers::{ROW_HASH_COUNT, RowBuffers, hash_row};
use crate::RingQueue;
use crate::bits::{bit_range_mask, is_bit_set, iter_set_bits};
use crate::scheduler::Candidates;

/// Accesses in arrival order. The scheduler sees the *window*, which is the oldest `window_len`
/// accesses. Each mask has one bit for each access in the window.
#[derive(Debug)]
pub(super) struct AccessQueue {
    accesses: RingQueue<RowAccess>,
    window_len: usize,
    hit_mask: u64,
    read_mask: u64,
    /// The number of accesses in the window with each value of [`hash_row`].
    hash_counts: [u8; ROW_HASH_COUNT],
    /// Created when a flush must search the accesses beyond the window, and dropped when all the
    /// indexed accesses have entered the window.
    overflow_index: Option<Box<QueueIndex>>,
}

impl AccessQueue {
    pub(super) fn new(window_len: usize) -> Self {
        Self {
            accesses: RingQueue::new(RowAccess::placeholder()),
            window_len,
            hit_mask: 0,
            read_mask: 0,
            hash_counts: [0; ROW_HASH_COUNT],
            overflow_index: None,
        }
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.accesses.is_empty()
    }

    /// Iterates over the oldest `window_len` accesses, from which the scheduler selects.
    pub(super) fn iter_window(&self) -> impl Iterator<Item = &RowAccess> {
        self.accesses.iter().take(self.window_len)
    }

    pub(super) fn iter_writes(&self) -> impl Iterator<Item = &RowAccess> {
        self.accesses.iter().filter(|access| access.kind.is_write())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, access: RowAccess, buffers: &RowBuffers) {
        let index = self.accesses.len();
        self.accesses.push(access);
        if index < self.window_len {
            self.enter_window(index, access, buffers);
        }
    }

    /// Adds `access`, which is at `index`, to the window's masks and counts.
    #[inline(always)]
    fn enter_window(&mut self, index: usize, access: RowAccess, buffers: &RowBuffers) {
        self.hash_counts[hash_row(access.row)] += 1;
        if buffers.find_row(access.row).is_some() {
            self.hit_mask |= 1 << index;
        }
        self.read_mask |= u64::from(access.kind == RowAccessKind::Read) << index;
    }

    /// Moves the access at `index` in the window to `destination`, without an intermediate copy.
    /// The first access beyond the window then enters it.
    #[inline(always)]
    pub(super) fn remove_into(
        &mut self,
        index: usize,
        buffers: &RowBuffers,
        destination: &mut RowAccess,
    ) {
        *destination = self.accesses.remove(index);
        self.hash_counts[hash_row(destination.row)] -= 1;
        let older_mask = (1 << index) - 1;
        for mask in [&mut self.hit_mask, &mut self.read_mask] {
            *mask = (*mask & older_mask) | ((*mask >> 1) & !older_mask);
        }
        if self.accesses.len() >= self.window_len {
            let last_index = self.window_len - 1;
            self.enter_window(last_index, self.accesses[last_index], buffers);
            if self.overflow_index.is_some() {
                self.release_flushes();
            }
        }
    }

    /// Updates the hit mask after a row buffer that held `old_row` was assigned `new_row`.
    #[inline(always)]
    pub(super) fn update_hits(&mut self, old_row: u64, new_row: u64) {
        for index in iter_set_bits(self.hit_mask) {
            self.hit_mask &= !(u64::from(self.accesses[index].row == old_row) << index);
        }
        // The scan ends at the last access whose row has the hash of `new_row`.
        let mut remaining_count = self.hash_counts[hash_row(new_row)];
        let mut index = 0;
        while remaining_count > 0 {
            let row = self.accesses[index].row;
            self.hit_mask |= u64::from(row == new_row) << index;
            remaining_count -= u8::from(hash_row(row) == hash_row(new_row));
            index += 1;
        }
    }

    #[inline(always)]
    pub(super) fn is_hit(&self, index: usize) -> bool {
        is_bit_set(self.hit_mask, index)
    }

    /// Returns whether a hits-first policy selects the oldest access: it is a row buffer hit, or no
    /// access in the window is.
    #[inline(always)]
    pub(super) fn is_oldest_first(&self) -> bool {
        self.is_hit(0) || self.hit_mask == 0
    }

    /// Returns the candidates while the array is idle: the whole window, which must not be empty.
    #[inline(always)]
    pub(super) fn find_candidates(&self) -> Candidates {
        Candidates {
            ready: bit_range_mask(0, self.accesses.len().min(self.window_len) as u64),
            hits: self.hit_mask,
            reads: self.read_mask,
        }
    }

    /// Returns the candidates during an array write. Hits are ready. So is each read that is the
    /// oldest access to its row, if there is a `can_read_row` and it accepts the row.
    pub(super) fn candidates_during_write(
        &self,
        can_read_row: Option<impl Fn(u64) -> bool>,
    ) -> Candidates {
        let mut ready = self.hit_mask;
        if let Some(can_read_row) = can_read_row {
            for index in iter_set_bits(self.read_mask) {
                let is_ready = can_read_row(self.accesses[index].row)
                    && self.find_oldest_of_row(index) == index;
                ready |= u64::from(is_ready) << index;
            }
        }
        Candidates {
            ready,
            hits: self.hit_mask,
            reads: self.read_mask,
        }
    }

    /// Returns the index of the oldest access to the same row as the access at `index`.
    #[inline(always)]
    pub(super) fn find_oldest_of_row(&self, index: usize) -> usize {
        if index == 0 {
            return 0;
        }
        let row = self.accesses[index].row;
        let mut older = self.accesses.iter().take(index);
        older.position(|access| access.row == row).unwrap_or(index)
    }

    /// Returns whether a write to `row` with at most `max_sequence_number` is queued.
    pub(super) fn has_write(&mut self, row: u64, max_sequence_number: u64) -> bool {
        let unindexed_count = self.update_overflow_index();
        let is_match = |access: &RowAccess| {
            access.is_write_to(row) && access.sequence_number <= max_sequence_number
        };
        self.overflow_index
            .as_ref()
            .is_some_and(|index| index.has_write(row, max_sequence_number))
            || self.accesses.iter().take(unindexed_count).any(is_match)
    }

    /// Inserts `flush` directly after the last write to its row, or at the front if there is none.
    pub(super) fn insert_flush(&mut self, flush: RowAccess, buffers: &RowBuffers) {
        let unindexed_count = self.update_overflow_index();
        if let Some(overflow_index) = &mut self.overflow_index
            && overflow_index.attach_flush(flush)
        {
            return;
        }
        let last_write =
            (0..unindexed_count).rfind(|&index| self.accesses[index].is_write_to(flush.row));
        self.accesses
            .insert(last_write.map_or(0, |index| index + 1), flush);
        self.hit_mask = 0;
        self.read_mask = 0;
        self.hash_counts.fill(0);
        for index in 0..self.accesses.len().min(self.window_len) {
            self.enter_window(index, self.accesses[index], buffers);
        }
    }

    /// Adds the accesses beyond the scheduler's window to `overflow_index`, creating it if
    /// necessary. Returns the number of accesses at the front of the queue that are not in that
    /// index.
    fn update_overflow_index(&mut self) -> usize {
        let len = self.accesses.len();
        let push_count = self.accesses.push_count();
        if self.overflow_index.is_none() && len <= self.window_len {
            return len;
        }
        let create_index = || Box::new(QueueIndex::new(push_count - (len - self.window_len)));
        let overflow_index = self.overflow_index.get_or_insert_with(create_index);
        while overflow_index.end() < push_count {
            overflow_index.push(&self.accesses[len - (push_count - overflow_index.end())]);
        }
        len - (push_count - overflow_index.start())
    }

    /// If the first access in `overflow_index` has just entered the window, removes it from that
    /// index and queues the flushes attached to it directly behind it. Drops an empty index.
    #[cold]
    fn release_flushes(&mut self) {
        let overflow_len = self.accesses.len() - self.window_len;
        let last_window_position = self.accesses.push_count().checked_sub(overflow_len + 1);
        if let Some(overflow_index) = &mut self.overflow_index
            && Some(overflow_index.start()) == last_window_position
        {
            for flush in overflow_index.pop() {
                self.accesses.insert(self.window_len, flush);
            }
            self.overflow_index.take_if(|index| index.is_empty());
        }
    }
}
