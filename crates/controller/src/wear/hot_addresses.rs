//! The most written addresses.

use std::cmp::Reverse;

use pcmdimm_media::storage::SparseArray;
use pcmdimm_units::LINE_SIZE;
use serde::{Deserialize, Serialize};

const BATCH_SIZE: usize = 16;
const REPORTED_COUNT: usize = 8;

/// An address at which many writes to far memory began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HotAddress {
    /// The module address of the line.
    pub address: u64,
    /// The number of writes that began at `address`.
    pub writes: u64,
}

/// Exact counts of the writes that began at each line, and the lines with the highest counts.
#[derive(Clone, Debug, Default)]
pub(crate) struct HotAddressTracker {
    write_counts: SparseArray<u32>,
    /// In descending order of writes.
    top: [HotAddress; REPORTED_COUNT],
    /// Addresses that are not counted yet. Counting them in batches lets the host's cache misses overlap.
    pending: Vec<u64>,
}

impl HotAddressTracker {
    /// Counts a write that begins in the line at `address`.
    #[inline]
    pub(crate) fn record_write(&mut self, address: u64) {
        self.write_counts.prefetch(address / LINE_SIZE);
        self.pending.push(address);
        if self.pending.len() == BATCH_SIZE {
            self.drain_pending_addresses();
        }
    }

    /// Drains the buffered addresses into `write_counts`, and updates the most written ones.
    #[inline(never)]
    fn drain_pending_addresses(&mut self) {
        for address in self.pending.drain(..) {
            let count = self.write_counts.get_mut(address / LINE_SIZE);
            *count = count.saturating_add(1);
            update_top(
                &mut self.top,
                HotAddress {
                    address,
                    writes: u64::from(*count),
                },
            );
        }
    }

    /// Returns the most written addresses in descending order, without those written only once.
    pub(crate) fn hottest_addresses(&self) -> Vec<HotAddress> {
        let mut top = self.top;
        for (index, &address) in self.pending.iter().enumerate() {
            let pending_count = self.pending[..=index]
                .iter()
                .filter(|&&pending| pending == address)
                .count();
            let writes =
                u64::from(self.write_counts.get(address / LINE_SIZE)) + pending_count as u64;
            update_top(&mut top, HotAddress { address, writes });
        }
        top.sort_unstable_by_key(|hot| (Reverse(hot.writes), hot.address));
        top.into_iter().filter(|hot| hot.writes > 1).collect()
    }
}

/// Moves `line` to its rank in `top`, if its new count exceeds that of the last entry.
#[inline(always)]
fn update_top(top: &mut [HotAddress; REPORTED_COUNT], line: HotAddress) {
    if line.writes > top[REPORTED_COUNT - 1].writes {
        let old_index = top.iter().position(|hot| hot.address == line.address);
        let old_index = old_index.unwrap_or(REPORTED_COUNT - 1);
        let new_index = top[..old_index].partition_point(|hot| hot.writes >= line.writes);
        top.copy_within(new_index..old_index, new_index + 1);
        top[new_index] = line;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hot_addresses_are_counted_exactly_among_many_cold_ones() {
        let mut tracker = HotAddressTracker::default();
        for step in 0..100_001 {
            tracker.record_write(0x10_0000 + step * 64);
            for (address, period) in [(0x40, 50), (0x1000, 10)] {
                if step % period == 0 {
                    tracker.record_write(address);
                }
            }
        }
        let actual: Vec<_> = tracker
            .hottest_addresses()
            .iter()
            .map(|hot| (hot.address, hot.writes))
            .collect();
        assert_eq!(actual, [(0x1000, 10_001), (0x40, 2001)]);
    }
}
