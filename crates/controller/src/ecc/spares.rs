//! Spare lines, which follow the wear-leveled media and permanently replace worn lines.
//!
//! A *home line* is a line of the media as the wear leveler addresses it. Its *physical line* is
//! the one that holds its data: itself, or its spare.

use std::ops::Range;

use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};
use rustc_hash::FxHashMap;

const SPARE_NUMBERS_SPACE: Space = Space(21);

#[derive(Clone, Debug)]
pub(crate) struct SpareLines {
    lines: Range<u64>,
    /// For each home line, the 1-based number of its spare, or 0.
    spare_numbers: StoredTable<u64>,
    used_count: u64,
    /// The home line of each spare that has been resolved since power-on.
    home_lines: FxHashMap<u64, u64>,
}

impl SpareLines {
    /// Creates the pool of the physical `lines`, whose first `used_count` are already assigned.
    pub(crate) fn new(lines: Range<u64>, used_count: u64) -> Self {
        Self {
            used_count: used_count.min(lines.end - lines.start),
            lines,
            spare_numbers: StoredTable::new(SPARE_NUMBERS_SPACE),
            home_lines: FxHashMap::default(),
        }
    }

    pub(crate) fn used_count(&self) -> u64 {
        self.used_count
    }

    pub(crate) fn remaining_count(&self) -> u64 {
        self.lines.end - self.lines.start - self.used_count
    }

    /// Returns the line that holds the data of `home_line`: its spare if it has one, and otherwise
    /// itself. Caches the reverse mapping for `find_home_line`.
    pub(crate) fn resolve_line(&mut self, storage: &mut dyn Storage, home_line: u64) -> u64 {
        if self.used_count == 0 {
            return home_line;
        }
        match self.spare_numbers.get(storage, home_line) {
            0 => home_line,
            number => {
                let spare = self.lines.start + number.min(self.used_count) - 1;
                self.home_lines.insert(spare, home_line);
                spare
            }
        }
    }

    /// Returns the line that the spare `physical_line` replaces, or `physical_line` itself if it is
    /// not a spare. Returns `None` for a spare that has not been resolved since power-on.
    #[inline]
    pub(crate) fn find_home_line(&self, physical_line: u64) -> Option<u64> {
        if physical_line < self.lines.start {
            Some(physical_line)
        } else {
            self.home_lines.get(&physical_line).copied()
        }
    }

    /// Maps `home_line` to the next unused spare and returns that, or `None` if none remains.
    pub(crate) fn assign_spare(
        &mut self,
        storage: &mut dyn Storage,
        home_line: u64,
    ) -> Option<u64> {
        if self.remaining_count() == 0 {
            return None;
        }
        self.used_count += 1;
        *self.spare_numbers.get_mut(storage, home_line) = self.used_count;
        Some(self.resolve_line(storage, home_line))
    }

    pub(crate) fn sync(&mut self, storage: &mut dyn Storage) {
        self.spare_numbers.sync(storage);
    }
}
