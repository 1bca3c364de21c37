//! A sparse set of cache lines.

use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};
use rustc_hash::FxHashMap;

/// A set of line addresses, stored as one bit mask per page.
#[derive(Default)]
pub(super) struct LineSet {
    masks: FxHashMap<u64, u64>,
}

/// Returns the bit of `line` in the mask of its page.
fn get_line_bit(line: u64) -> u64 {
    1 << (line % PAGE_SIZE / LINE_SIZE)
}

impl LineSet {
    pub(super) fn insert(&mut self, line: u64) {
        *self.masks.entry(line / PAGE_SIZE).or_default() |= get_line_bit(line);
    }

    /// Returns whether `line` was in the set.
    pub(super) fn remove(&mut self, line: u64) -> bool {
        let Some(mask) = self.masks.get_mut(&(line / PAGE_SIZE)) else {
            return false;
        };
        let was_present = *mask & get_line_bit(line) != 0;
        *mask &= !get_line_bit(line);
        was_present
    }

    pub(super) fn is_empty(&self) -> bool {
        self.masks.values().all(|&mask| mask == 0)
    }

    pub(super) fn contains(&self, line: u64) -> bool {
        let mask = self.masks.get(&(line / PAGE_SIZE));
        mask.is_some_and(|mask| mask & get_line_bit(line) != 0)
    }
}
