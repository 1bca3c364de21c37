//! The latency of looking an address up in the cache's tags (the tag cache of US patent 9,600,407).

use std::ops::Range;

use pcmdimm_units::{PAGE_SIZE, Time};

use crate::NearConfig;

/// The number of bytes that a miss in the tag cache reads from the DRAM.
pub(crate) const TAG_FETCH_SIZE: u64 = 64;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TagLookupCounts {
    pub total: u64,
    /// The lookups that had to read their tags from the DRAM.
    pub misses: u64,
}

/// A direct-mapped cache, each entry of which holds the tags of one page.
#[derive(Default)]
pub(super) struct TagCache {
    /// The page in each entry. If there are no entries, every lookup hits.
    pages: Vec<u64>,
    hit_latency: Time,
    miss_latency: Time,
    pub miss_count: u64,
}

impl TagCache {
    pub(super) fn new(config: &NearConfig) -> Self {
        let mut cache = Self {
            pages: vec![u64::MAX; config.tag_cache_entries as usize],
            ..Self::default()
        };
        cache.set_latencies(config);
        cache
    }

    pub(super) fn set_latencies(&mut self, config: &NearConfig) {
        let fetch_latency = config.row_miss_latency
            + config.read_latency
            + config.bandwidth.get_transfer_time(TAG_FETCH_SIZE);
        self.hit_latency = config.tag_latency;
        self.miss_latency = config.tag_latency + fetch_latency;
    }

    /// Returns whether every lookup hits and takes no time, so that lookups can be skipped.
    #[inline(always)]
    pub(super) fn has_zero_latency(&self) -> bool {
        self.pages.is_empty() && self.hit_latency == Time::ZERO
    }

    /// Looks up each page of `range` in parallel, and caches those that miss. Returns the miss
    /// latency if any page missed, and otherwise the hit latency.
    #[inline(always)]
    pub(super) fn look_up_range(&mut self, range: Range<u64>) -> Time {
        if self.pages.is_empty() {
            return self.hit_latency;
        }
        let earlier_miss_count = self.miss_count;
        let entry_count = self.pages.len() as u64;
        for page in range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE) {
            let entry = &mut self.pages[(page % entry_count) as usize];
            self.miss_count += u64::from(*entry != page);
            *entry = page;
        }
        if self.miss_count > earlier_miss_count {
            self.miss_latency
        } else {
            self.hit_latency
        }
    }
}
