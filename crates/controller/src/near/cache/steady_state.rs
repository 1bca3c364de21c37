//! A cache that starts full of other data (`near.start = "steady"`), without storing that data.
//!
//! The eviction of a synthetic block represents the later eviction of the block that replaces it.
//! So it takes time and energy now, and the wear is counted when the real block is written back.

use pcmdimm_media::aging::mix_hash;
use pcmdimm_units::PAGE_SIZE;

use crate::Config;

/// The blocks that the cache's ways are assumed to hold before their first use.
pub(super) struct SyntheticContents {
    /// Addresses that are this many bytes apart share a set and a channel.
    period: u64,
    /// The number of whole periods in the far region, from which the blocks come.
    period_count: u64,
    evicted_count: u64,
    dirty_evicted_count: u64,
}

impl SyntheticContents {
    /// Creates the contents of a cache with `way_size` bytes in each way.
    pub(super) fn new(way_size: u64, config: &Config) -> Self {
        let stripe_size = config.link.interleave.bytes() * u64::from(config.channels);
        let period = way_size.next_multiple_of(stripe_size.max(PAGE_SIZE));
        Self {
            period,
            period_count: config.far.size.bytes() / period.max(1),
            evicted_count: 0,
            dirty_evicted_count: 0,
        }
    }

    /// Evicts `block_count` synthetic blocks to make room for those at `address`. If they are
    /// dirty, which `dirty_fraction` of them are over time, returns a pseudorandom address for
    /// their write-back; otherwise `None`.
    pub(super) fn evict_blocks(
        &mut self,
        address: u64,
        block_count: u64,
        dirty_fraction: f64,
    ) -> Option<u64> {
        self.evicted_count += block_count;
        let expected_dirty_count = self.evicted_count as f64 * dirty_fraction;
        if self.dirty_evicted_count as f64 + block_count as f64 / 2.0 > expected_dirty_count {
            return None;
        }
        self.dirty_evicted_count += block_count;
        if self.period_count == 0 {
            return Some(address);
        }
        // The blocks of one page evict neighbors, so the evictions have the workload's locality.
        let period_index = mix_hash(address / PAGE_SIZE, 0) % self.period_count;
        Some(address % self.period + period_index * self.period)
    }
}
