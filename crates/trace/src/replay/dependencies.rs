//! Derives the dependencies between cache misses from those between a program's loads.

use pcmdimm_units::LINE_SIZE;

/// The width of `InstructionInfo::producer_mask`.
const TRACKED_LOAD_COUNT: usize = u128::BITS as usize;

/// Much larger than the number of fills that can be outstanding.
const TRACKED_FILL_COUNT: usize = 1024;

/// Misses are numbered from 1, and 0 means none.
pub(super) struct DependencyTracker {
    /// For each recent load, the latest miss that its value waits for.
    loads: [u64; TRACKED_LOAD_COUNT],
    load_count: usize,
    /// The line address and number of recent misses. A hit on an outstanding fill waits for it too.
    fills: Box<[(u64, u64); TRACKED_FILL_COUNT]>,
}

impl Default for DependencyTracker {
    fn default() -> Self {
        Self {
            loads: [0; TRACKED_LOAD_COUNT],
            load_count: 0,
            fills: Box::new([(0, 0); TRACKED_FILL_COUNT]),
        }
    }
}

impl DependencyTracker {
    /// Returns the number of the latest miss that any load in `producer_mask` waits for, or 0 if
    /// there is none. Bit 0 of the mask is the most recent load.
    pub(super) fn find_latest_miss(&self, mut producer_mask: u128) -> u64 {
        let mut latest_miss = 0;
        while producer_mask != 0 {
            let load = self
                .load_count
                .wrapping_sub(producer_mask.trailing_zeros() as usize + 1);
            latest_miss = latest_miss.max(self.loads[load % TRACKED_LOAD_COUNT]);
            producer_mask &= producer_mask - 1;
        }
        latest_miss
    }

    /// Records that miss number `miss` fills `line`.
    pub(super) fn record_miss(&mut self, line: u64, miss: u64) {
        self.fills[get_fill_index(line)] = (line, miss);
    }

    /// Records which miss the value of a load from `line` waits for: the later of `producer_miss`,
    /// on which its address depends, and the recent miss that filled `line`.
    pub(super) fn record_load(&mut self, line: u64, producer_miss: u64) {
        let (filled_line, miss) = self.fills[get_fill_index(line)];
        self.loads[self.load_count % TRACKED_LOAD_COUNT] = if filled_line == line {
            producer_miss.max(miss)
        } else {
            producer_miss
        };
        self.load_count = self.load_count.wrapping_add(1);
    }
}

/// Returns the index of the line at address `line` in the direct-mapped table `fills`.
fn get_fill_index(line: u64) -> usize {
    (line / LINE_SIZE) as usize % TRACKED_FILL_COUNT
}
