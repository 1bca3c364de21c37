//! Attributes the media's wear to the instructions that wrote the lines.
//!
//! Near memory may hold dirty lines from before the statistics began. The module counts their
//! evictions in the run, and in exchange leaves out as many of the run's own lines at shutdown. So
//! the wear of those evictions belongs to the writers of the lines that were left out.

use pcmdimm_cpu::core_model::Attribution;
use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};
use rustc_hash::FxHashMap;

use super::{CostKind, HotspotCounters};

const LINES_PER_PAGE: usize = pcmdimm_units::LINES_PER_PAGE as usize;

/// The instruction that last wrote each line of a page to the module.
#[derive(Debug)]
struct PageWriters {
    by_line: [Attribution; LINES_PER_PAGE],
    /// A bit for each valid entry of `by_line`.
    written_mask: u64,
    /// A bit for each line whose last write has caused no wear yet.
    pending_mask: u64,
}

/// The lines written since the statistics began, and the wear of other lines.
#[derive(Debug, Default)]
pub(super) struct LineWriters {
    pages: FxHashMap<u64, Box<PageWriters>>,
    /// The base-2 logarithm of the number of lines that near memory writes back together.
    block_line_shift: u32,
    /// The number of evicted lines that the run did not write.
    evicted_line_count: u64,
    /// The [`CostKind::Wear`] of those lines.
    evicted_wear: u64,
    /// The [`CostKind::PartialWrites`] of those lines.
    evicted_partial_writes: u64,
}

impl LineWriters {
    /// `block_size` is the number of bytes that near memory writes back together.
    pub(super) fn new(block_size: u64) -> Self {
        Self {
            block_line_shift: (block_size.clamp(LINE_SIZE, PAGE_SIZE) / LINE_SIZE).ilog2(),
            ..Self::default()
        }
    }

    pub(super) fn reset(&mut self) {
        *self = Self {
            block_line_shift: self.block_line_shift,
            ..Self::default()
        };
    }

    /// Records that the instruction `attribution` has written `line` to the module.
    pub(super) fn record_write(&mut self, attribution: Attribution, line: u64) {
        let page = self.pages.entry(line / PAGE_SIZE).or_insert_with(|| {
            Box::new(PageWriters {
                by_line: [Attribution::default(); LINES_PER_PAGE],
                written_mask: 0,
                pending_mask: 0,
            })
        });
        let index = (line % PAGE_SIZE / LINE_SIZE) as usize;
        page.by_line[index] = attribution;
        page.written_mask |= 1 << index;
        page.pending_mask |= 1 << index;
    }

    /// Records that `line` has reached the media's cells. Returns the instruction that last wrote
    /// it, or else one that wrote another line of its near-memory block, or `None` if the run has
    /// written neither.
    fn record_wear(&mut self, line: u64) -> Option<Attribution> {
        let page = self.pages.get_mut(&(line / PAGE_SIZE))?;
        let index = (line % PAGE_SIZE / LINE_SIZE) as usize;
        page.pending_mask &= !(1 << index);
        let block_start = index >> self.block_line_shift << self.block_line_shift;
        let mut candidates =
            std::iter::once(index).chain(block_start..block_start + (1 << self.block_line_shift));
        candidates
            .find(|candidate| page.written_mask >> candidate & 1 != 0)
            .map(|candidate| page.by_line[candidate])
    }

    /// Returns the address and writer of each line whose last write has caused no wear, by address.
    fn list_pending_lines(&self) -> Vec<(u64, Attribution)> {
        let mut lines = Vec::new();
        for (page_index, page) in &self.pages {
            for index in (0..LINES_PER_PAGE).filter(|index| page.pending_mask >> index & 1 != 0) {
                let address = page_index * PAGE_SIZE + index as u64 * LINE_SIZE;
                lines.push((address, page.by_line[index]));
            }
        }
        lines.sort_unstable_by_key(|&(address, _)| address);
        lines
    }
}

impl HotspotCounters {
    /// Records that writing `line` to the media has worn `worn_line_count` lines. `is_partial` is
    /// true if only a part of the row had been modified. The cost goes to the line's writer, or
    /// without one is kept for `attribute_evicted_wear`.
    pub(crate) fn add_wear(&mut self, line: u64, worn_line_count: u32, is_partial: bool) {
        if let Some(writer) = self.writers.record_wear(line) {
            self.add_cost(writer, CostKind::Wear, line, worn_line_count.into());
            self.add_cost(writer, CostKind::PartialWrites, line, is_partial.into());
        } else {
            self.writers.evicted_line_count += 1;
            self.writers.evicted_wear += u64::from(worn_line_count);
            self.writers.evicted_partial_writes += u64::from(is_partial);
        }
    }

    /// Divides the wear of evicted lines from before the statistics evenly among the run's lines
    /// that caused none, at most one block for each. The rest goes to an unknown instruction. Call
    /// it after the module is switched off.
    pub fn attribute_evicted_wear(&mut self) {
        let writers = std::mem::take(&mut self.writers);
        if writers.evicted_line_count == 0 {
            return;
        }
        let pending = writers.list_pending_lines();
        let evicted_count = writers.evicted_line_count;
        let pending_count = pending.len() as u64;
        let matched_count = evicted_count.min(pending_count << writers.block_line_shift);
        for (kind, total) in [
            (CostKind::Wear, writers.evicted_wear),
            (CostKind::PartialWrites, writers.evicted_partial_writes),
        ] {
            let matched = scale_by_ratio(total, matched_count, evicted_count);
            for (index, &(line, attribution)) in (0..).zip(&pending) {
                let share = scale_by_ratio(matched, index + 1, pending_count)
                    - scale_by_ratio(matched, index, pending_count);
                self.add_cost(attribution, kind, line, share as f64);
            }
            if matched < total {
                let unknown = self.by_attribution.entry(Attribution::default());
                unknown.or_default()[kind] += (total - matched) as f64;
            }
        }
    }
}

/// `value * numerator / denominator`, rounded down.
fn scale_by_ratio(value: u64, numerator: u64, denominator: u64) -> u64 {
    (u128::from(value) * u128::from(numerator) / u128::from(denominator)) as u64
}
