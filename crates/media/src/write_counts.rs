//! The number of times that each line of the media has been programmed.

use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, Size};
use serde::{Deserialize, Serialize};

use crate::bits::iter_set_bits;
use crate::line::{ALL_WORDS, WORDS_PER_LINE};
use crate::storage::StoredTable;
use crate::{MediaAddress, RowWrite, Space, Storage};

const MAX_WEAR_MAP_LEN: u64 = 256;
const HOT_LINE_COUNT: usize = 8;

/// The wear of one address range of the wear map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WearCell {
    /// The write count of the most worn line in the range.
    pub max_writes: u32,
    /// The sum of the write counts of all lines in the range.
    pub total_writes: u64,
}

/// One of the most worn lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HotLine {
    /// The media address of the line.
    pub address: u64,
    /// The write count of the line.
    pub writes: u32,
}

/// Running summaries of the write counts, so that statistics need not scan all lines.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WearTotals {
    /// The number of lines that were programmed at least once.
    pub lines_written: u64,
    /// The wear of consecutive ranges of [`WriteCounts::cell_size`] bytes.
    pub map: Vec<WearCell>,
    /// The most worn lines, in descending order. Unused entries have zero writes.
    pub hottest: [HotLine; HOT_LINE_COUNT],
}

/// The array writes to each 64 B line, over the module's life. Counts saturate at `u32::MAX`.
///
/// With partial writes by word, a line's count is that of its most written word.
#[derive(Debug)]
pub struct WriteCounts {
    counts: StoredTable<u32>,
    /// For each word of a line, the line's count minus the word's.
    word_lags: StoredTable<[u32; WORDS_PER_LINE]>,
    totals: WearTotals,
    line_count: u64,
    cell_shift: u32,
}

impl WriteCounts {
    /// Creates the counts of `capacity` bytes of media, with totals of zero.
    pub fn new(capacity: Size) -> Self {
        let capacity = capacity.bytes();
        let cell_size = capacity
            .div_ceil(MAX_WEAR_MAP_LEN)
            .max(LINE_SIZE)
            .next_power_of_two();
        let map = vec![WearCell::default(); capacity.div_ceil(cell_size).max(1) as usize];
        Self {
            counts: StoredTable::new(Space::WRITE_COUNTS),
            word_lags: StoredTable::new(Space::WORD_LAGS),
            totals: WearTotals {
                map,
                ..WearTotals::default()
            },
            line_count: (capacity / LINE_SIZE).max(1),
            cell_shift: cell_size.ilog2(),
        }
    }

    /// Returns the write count of line number `line`.
    #[inline(always)]
    pub fn get(&self, storage: &mut dyn Storage, line: u64) -> u32 {
        self.counts.get(storage, line)
    }

    /// Prefetches the count of line number `line` into the host's cache.
    #[inline(always)]
    pub fn prefetch_line(&self, line: u64) {
        self.counts.prefetch(line);
    }

    /// Prefetches the counts of the 4 KiB at `address` into the host's cache.
    #[inline]
    pub fn prefetch_page(&self, address: MediaAddress) {
        self.counts
            .prefetch_range(address.0 / LINE_SIZE, LINES_PER_PAGE);
    }

    /// Counts one write to line number `line`.
    pub fn record_line_write(&mut self, storage: &mut dyn Storage, line: u64) {
        let count = self.counts.get_mut(storage, line);
        self.totals
            .increment_count(count, line * LINE_SIZE, self.cell_shift);
    }

    /// Counts an array write, and reduces `write.worn_lines` to the lines whose count increased.
    #[inline(always)]
    pub fn record_row_write(&mut self, storage: &mut dyn Storage, write: &mut RowWrite) {
        if !write.has_only_whole_lines() {
            self.record_partial_lines(storage, write);
        }
        // The outer loop runs once for each slice of the table that the row overlaps.
        let mut remaining_lines = write.worn_lines;
        while remaining_lines != 0 {
            let first_index = remaining_lines.trailing_zeros();
            let first_line = write.row.0 / LINE_SIZE + u64::from(first_index);
            let counts = self.counts.group_tail_mut(storage, first_line);
            while remaining_lines != 0
                && let index = remaining_lines.trailing_zeros()
                && let Some(count) = counts.get_mut((index - first_index) as usize)
            {
                remaining_lines &= remaining_lines - 1;
                let address = write.row.0 + u64::from(index) * LINE_SIZE;
                self.totals.increment_count(count, address, self.cell_shift);
            }
        }
    }

    /// Updates `word_lags` (how far each word's write count is behind its line's) for the partly
    /// written lines. Removes from `write.worn_lines` each line whose most written words were not
    /// written.
    #[inline(never)]
    fn record_partial_lines(&mut self, storage: &mut dyn Storage, write: &mut RowWrite) {
        for index in iter_set_bits(write.programmed_lines) {
            let words = write.line_writes[index].words;
            if words == ALL_WORDS {
                continue;
            }
            let lags = self
                .word_lags
                .get_mut(storage, write.row.0 / LINE_SIZE + index as u64);
            if iter_set_bits(words.into()).any(|word| lags[word] == 0) {
                iter_set_bits((!words).into())
                    .for_each(|word| lags[word] = lags[word].saturating_add(1));
            } else {
                iter_set_bits(words.into()).for_each(|word| lags[word] -= 1);
                write.worn_lines &= !(1 << index);
            }
        }
    }

    /// Returns the count of the most worn line.
    #[inline(always)]
    pub fn max_count(&self) -> u32 {
        self.totals.hottest[0].writes
    }

    /// Returns the mean count of all lines, including the unwritten ones.
    pub fn mean_count(&self) -> f64 {
        self.totals.total_writes() / self.line_count as f64
    }

    /// Returns the number of bytes that one entry of the wear map covers.
    pub fn cell_size(&self) -> u64 {
        1 << self.cell_shift
    }

    /// Returns the summaries, which the caller must store with each [`sync`](Self::sync).
    pub fn totals(&self) -> &WearTotals {
        &self.totals
    }

    /// Restores the summaries that were stored with the counts.
    pub fn restore_totals(&mut self, mut totals: WearTotals) {
        totals
            .map
            .resize(self.totals.map.len(), WearCell::default());
        self.totals = totals;
    }

    /// Writes the changed counts to `storage`.
    pub fn sync(&mut self, storage: &mut dyn Storage) {
        self.counts.sync(storage);
        self.word_lags.sync(storage);
    }
}

impl WearTotals {
    /// Returns the sum of the write counts of all lines.
    pub fn total_writes(&self) -> f64 {
        self.map.iter().map(|cell| cell.total_writes as f64).sum()
    }

    /// Increments the `count` of the line at `address`, and updates the summaries. `cell_shift` is
    /// the base-2 logarithm of the bytes that one entry of the wear map covers.
    #[inline(always)]
    fn increment_count(&mut self, count: &mut u32, address: u64, cell_shift: u32) {
        self.lines_written = self.lines_written.saturating_add(u64::from(*count == 0));
        *count = count.saturating_add(1);
        if let Some(cell) = self.map.get_mut((address >> cell_shift) as usize) {
            cell.max_writes = cell.max_writes.max(*count);
            cell.total_writes = cell.total_writes.saturating_add(1);
        }
        if *count > self.hottest[HOT_LINE_COUNT - 1].writes {
            self.update_hottest(HotLine {
                address,
                writes: *count,
            });
        }
    }

    /// Moves `line` to its rank in `hottest`. A new line replaces the last entry.
    fn update_hottest(&mut self, line: HotLine) {
        let old_index = self
            .hottest
            .iter()
            .position(|hot| hot.address == line.address);
        let mut index = old_index.unwrap_or(HOT_LINE_COUNT - 1);
        while index > 0 && self.hottest[index - 1].writes < line.writes {
            self.hottest[index] = self.hottest[index - 1];
            index -= 1;
        }
        self.hottest[index] = line;
    }
}
