//! The distribution of the writes to far memory since the statistics were reset.

use pcmdimm_media::bits::count_set_bits;
use pcmdimm_media::line::{ALL_WORDS, WORDS_PER_LINE};
use pcmdimm_units::LINES_PER_PAGE;
use rustc_hash::FxHashMap;

use super::histogram::LineHistogram;

/// The histograms stop after this many line writes.
const MAX_HISTOGRAM_WRITES: u64 = u32::MAX as u64;

/// The line writes to one Start-Gap region, before and after the row buffers coalesce them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RegionCounters {
    pub submitted_lines: u64,
    pub programmed_lines: u64,
}

/// The position of a line under a wear leveler.
#[derive(Clone, Copy)]
pub(crate) struct ColumnLocation {
    /// See [`BlockLayout::column_index`](crate::wear::BlockLayout::column_index).
    pub column: u64,
    /// The Start-Gap region, with that leveler.
    pub region: Option<u64>,
}

/// Lines are identified by module address. The leveler's own moves are not counted.
#[derive(Debug, Default)]
pub(crate) struct WriteProfile {
    pub(super) lines: LineHistogram,
    /// No leveler evens out the differences between columns.
    pub(super) columns: LineHistogram,
    pub(super) regions: FxHashMap<u64, RegionCounters>,
    /// The number of writes that the leveler counted, before the row buffers coalesced any.
    pub(super) submission_count: u64,
    /// The number of lines in those writes, excluding shutdown.
    submitted_line_count: u64,
    pub(super) programmed_line_count: u64,
    /// The part of `programmed_line_count` that was programmed during shutdown.
    pub(super) shutdown_line_count: u64,
    /// The amount programmed, in lines. A word counts as a sixteenth.
    pub(super) programmed_volume: f64,
    /// `programmed_volume`, weighted by the wear of each write.
    pub(super) total_wear: f64,
    pub is_shutting_down: bool,
    /// While this is set, nothing is recorded.
    pub is_suspended: bool,
    /// Whether the statistics have been reset since power-on.
    pub was_reset: bool,
}

impl WriteProfile {
    /// Discards everything that was recorded.
    pub(crate) fn reset(&mut self) {
        *self = Self {
            was_reset: true,
            ..Self::default()
        };
    }

    pub(crate) fn submitted_line_count(&self) -> u64 {
        self.submitted_line_count
    }

    /// Prefetches the count of `line` into the host's cache.
    #[inline(always)]
    pub(crate) fn prefetch_line(&self, line: u64) {
        self.lines.prefetch(line);
    }

    /// Prefetches the counts of the 4 KiB from `first_line` into the host's cache.
    #[inline]
    pub(crate) fn prefetch_page(&self, first_line: u64) {
        self.lines.prefetch_range(first_line, LINES_PER_PAGE);
    }

    /// Records that a write of `line_count` lines was submitted to far memory, in the Start-Gap
    /// `region` if that leveler is used. The caller checks `is_suspended`.
    #[inline(always)]
    pub(crate) fn record_submission(&mut self, region: Option<u64>, line_count: u64) {
        if !self.is_shutting_down {
            self.submitted_line_count += line_count;
        }
        if self.lines.write_count < MAX_HISTOGRAM_WRITES {
            self.submission_count += 1;
            if let Some(region) = region {
                self.regions.entry(region).or_default().submitted_lines += line_count;
            }
        }
    }

    /// Records that the word mask `words` of `line` was programmed, with `wear` times the nominal
    /// wear. The `location` is `None` without a leveler.
    #[inline(always)]
    pub(crate) fn record_line(
        &mut self,
        line: u64,
        location: Option<ColumnLocation>,
        words: u16,
        wear: f64,
    ) {
        if self.is_suspended {
            return;
        }
        let line_fraction = match words {
            ALL_WORDS => 1.0,
            _ => f64::from(count_set_bits(words.into())) / WORDS_PER_LINE as f64,
        };
        self.programmed_line_count += 1;
        self.shutdown_line_count += u64::from(self.is_shutting_down);
        self.programmed_volume += line_fraction;
        self.total_wear += line_fraction * wear;
        if self.lines.write_count >= MAX_HISTOGRAM_WRITES {
            return;
        }
        self.lines.record_line(line, words);
        if let Some(ColumnLocation { column, region }) = location {
            self.columns.record_line(column, words);
            if let Some(region) = region {
                self.regions.entry(region).or_default().programmed_lines += 1;
            }
        }
    }

    /// A faster [`record_line`](Self::record_line) for `len` consecutive whole lines of one block.
    #[inline]
    pub(crate) fn record_run(
        &mut self,
        first_line: u64,
        len: u64,
        first_location: Option<ColumnLocation>,
        wear: f64,
    ) {
        if self.is_suspended || self.lines.write_count + len > MAX_HISTOGRAM_WRITES {
            for index in 0..len {
                let location = first_location.map(|first| ColumnLocation {
                    column: first.column + index,
                    ..first
                });
                self.record_line(first_line + index, location, ALL_WORDS, wear);
            }
            return;
        }
        self.programmed_line_count += len;
        self.shutdown_line_count += len * u64::from(self.is_shutting_down);
        // Repeated addition rounds exactly as `record_line` does.
        for _ in 0..len {
            self.programmed_volume += 1.0;
            self.total_wear += wear;
        }
        self.lines.record_run(first_line, len);
        if let Some(ColumnLocation { column, region }) = first_location {
            self.columns.record_run(column, len);
            if let Some(region) = region {
                self.regions.entry(region).or_default().programmed_lines += len;
            }
        }
    }
}
