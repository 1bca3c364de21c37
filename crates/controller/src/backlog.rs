//! Decides which of the dirty blocks at switch-off count in the run's statistics.
//!
//! Every write-back during a run counts, even of a block that was dirty before the run: in a steady
//! state, each represents one dirty block that the run leaves behind. So at switch-off, a run that
//! evicts is charged only for the growth of the dirty data. A run that evicts little has no such
//! write-backs, and is also charged for the dirty blocks that it rewrote.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_media::storage::{SparseArray, split_chunks};
use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};

use crate::Request;
use crate::far::line_range;
use crate::near::NearMemory;
use crate::system::Accounting;

/// A run evicts little if the bytes that it writes back, times this ratio, are fewer than the dirty
/// bytes that it rewrites.
const EVICTION_RATIO: u64 = 10;

/// The data that was dirty in near memory when the statistics were reset.
#[derive(Debug, Default)]
pub(crate) struct Backlog {
    /// Sorted by address.
    ranges: Vec<Range<u64>>,
    byte_count: u64,
    /// By page, a bit for each line that the run wrote. `None` once the run has evicted too much
    /// for this to matter.
    written_lines: Option<SparseArray<u64>>,
}

/// The dirty ranges at switch-off, by their [`Accounting`]. Each list is sorted by address.
pub(crate) struct DirtyData {
    pub full: Vec<Range<u64>>,
    pub wear_only: Vec<Range<u64>>,
    /// Whether some dirty data may be in neither list.
    pub has_excluded: bool,
}

impl DirtyData {
    /// Returns which statistics count the write-back of the dirty block at `address`. It is
    /// `Excluded` for a block in neither list.
    pub(crate) fn accounting_of(&self, address: u64) -> Accounting {
        let contains_address = |ranges: &[Range<u64>]| {
            let index = ranges.partition_point(|range| range.end <= address);
            ranges
                .get(index)
                .is_some_and(|range| range.contains(&address))
        };
        if contains_address(&self.full) {
            Accounting::Full
        } else if contains_address(&self.wear_only) {
            Accounting::WearOnly
        } else {
            Accounting::Excluded
        }
    }
}

impl Backlog {
    /// Records the data that is dirty in `near` now.
    pub(crate) fn new(near: &mut NearMemory, storage: &mut dyn Storage) -> Self {
        let ranges = near.find_dirty_ranges(storage);
        let byte_count = count_bytes(&ranges);
        Self {
            ranges,
            byte_count,
            written_lines: (byte_count > 0).then(SparseArray::default),
        }
    }

    /// Records the lines that an accepted `request` writes. Stops tracking permanently once `near`
    /// has written back at least a tenth as many bytes as were dirty at the statistics reset.
    #[inline(always)]
    pub(crate) fn record_request(&mut self, request: &Request, near: &NearMemory) {
        let Some(written_lines) = &mut self.written_lines else {
            return;
        };
        if near.bytes_written_back() * EVICTION_RATIO >= self.byte_count {
            self.written_lines = None;
        } else if request.kind.is_write() {
            for (address, chunk) in split_chunks(request.address, request.len as usize, PAGE_SIZE) {
                *written_lines.get_mut(address / PAGE_SIZE) |= line_mask(address, chunk.len());
            }
        }
    }

    /// Divides the data that is dirty in `near` by which statistics count its write-back at
    /// switch-off, so that the run is not charged for data that was dirty before it. Returns `None`
    /// if all of it counts fully.
    pub(crate) fn classify_dirty_data(
        &self,
        near: &mut NearMemory,
        storage: &mut dyn Storage,
    ) -> Option<DirtyData> {
        let precharged_bytes = near.synthetic_bytes_written_back();
        if self.byte_count + precharged_bytes == 0 {
            return None;
        }
        let dirty = near.find_dirty_ranges(storage);
        let unwritten = self
            .find_unwritten_ranges(near.block_size())
            .filter(|unwritten| {
                let rewritten_bytes = self.byte_count - count_bytes(unwritten);
                near.bytes_written_back() * EVICTION_RATIO < rewritten_bytes
            });
        let inherited = unwritten.as_ref().unwrap_or(&self.ranges);
        let charged_bytes = count_bytes(&dirty).saturating_sub(count_bytes(inherited));
        let mut wear_only = split_off_front(&mut subtract_ranges(&dirty, inherited), charged_bytes);
        let full = split_off_front(
            &mut wear_only,
            charged_bytes.saturating_sub(precharged_bytes),
        );
        Some(DirtyData {
            full,
            wear_only,
            has_excluded: !inherited.is_empty(),
        })
    }

    /// Returns the blocks of `block_size` bytes that were dirty at the statistics reset and that
    /// the run has not rewritten, or `None` if written lines are not tracked.
    fn find_unwritten_ranges(&self, block_size: u64) -> Option<Vec<Range<u64>>> {
        let written_lines = self.written_lines.as_ref()?;
        let mut unwritten = Vec::new();
        for range in &self.ranges {
            let len = (range.end - range.start) as usize;
            for (address, block) in split_chunks(range.start, len, block_size.max(LINE_SIZE)) {
                if written_lines.get(address / PAGE_SIZE) & line_mask(address, block.len()) == 0 {
                    unwritten.push(address..address + block.len() as u64);
                }
            }
        }
        Some(unwritten)
    }
}

fn count_bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// A bit for each line of a page that `len` bytes from `address` touch. They lie within the page.
fn line_mask(address: u64, len: usize) -> u64 {
    let lines = line_range(address % PAGE_SIZE, len);
    u64::MAX >> (64 - (lines.end - lines.start)) << lines.start
}

/// Returns the parts of `ranges` that are outside `removed`. Both lists are sorted.
fn subtract_ranges(ranges: &[Range<u64>], removed: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut remainder = Vec::new();
    for range in ranges {
        let first = removed.partition_point(|hole| hole.end <= range.start);
        let holes = removed[first..]
            .iter()
            .take_while(|hole| hole.start < range.end);
        let mut start = range.start;
        for hole in holes.chain([&(range.end..range.end)]) {
            if start < hole.start {
                remainder.push(start..hole.start);
            }
            start = start.max(hole.end);
        }
    }
    remainder
}

/// Removes the first `byte_count` bytes from `ranges`, and returns them.
fn split_off_front(ranges: &mut Vec<Range<u64>>, mut byte_count: u64) -> Vec<Range<u64>> {
    let mut front = Vec::new();
    ranges.retain_mut(|range| {
        let len = byte_count.min(range.end - range.start);
        if len > 0 {
            front.push(range.start..range.start + len);
        }
        byte_count -= len;
        range.start += len;
        !range.is_empty()
    });
    front
}
