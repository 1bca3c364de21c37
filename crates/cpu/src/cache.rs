//! A set-associative, write-back, write-allocate cache that stores tags and no data.

use pcmdimm_units::LINE_SIZE;

use crate::Config;

// An entry is a line's address with these flags in its low bits.
const VALID: u64 = 1;
const DIRTY: u64 = 2;

/// The requests that an access makes to the memory behind the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheOutcome {
    /// Whether the line has to be read.
    pub is_miss: bool,
    /// The address of a dirty line that the access has evicted, and that has to be written.
    pub write_back_address: Option<u64>,
}

/// The CPU's caches, as one level with least-recently-used replacement.
#[derive(Clone, Debug)]
pub struct Cache {
    /// Each set is sorted from the most recently used entry to the least.
    entries: Vec<u64>,
    set_count: u64,
    way_count: usize,
}

impl Cache {
    /// An empty cache of `config.cache_size`, with `config.cache_ways` lines in each set.
    pub fn new(config: &Config) -> Self {
        Self::with_geometry(config.cache_size.bytes(), config.cache_ways)
    }

    /// Rounds `size` in bytes down to whole sets, of which there is at least one.
    fn with_geometry(size: u64, way_count: u32) -> Self {
        let way_count = way_count.max(1) as usize;
        let set_count = (size / LINE_SIZE / way_count as u64).max(1);
        Self {
            entries: vec![0; set_count as usize * way_count],
            set_count,
            way_count,
        }
    }

    /// Reads from the line that holds `address`.
    #[inline]
    pub fn load(&mut self, address: u64) -> CacheOutcome {
        self.access_line(address, 0)
    }

    /// Writes to the line that holds `address`.
    #[inline]
    pub fn store(&mut self, address: u64) -> CacheOutcome {
        self.access_line(address, DIRTY)
    }

    /// Cleans every line, and returns the addresses of those that were dirty, in ascending order.
    pub fn take_dirty_lines(&mut self) -> Vec<u64> {
        let mut lines = Vec::new();
        for entry in self.entries.iter_mut().filter(|entry| **entry & DIRTY != 0) {
            *entry &= !DIRTY;
            lines.push(align_to_line(*entry));
        }
        lines.sort_unstable();
        lines
    }

    /// Makes the line of `address` the most recently used of its set, and allocates it on a miss.
    /// `dirty_flag` is [`DIRTY`] for a store, and 0 for a load.
    #[inline]
    fn access_line(&mut self, address: u64, dirty_flag: u64) -> CacheOutcome {
        match self.find_set_and_way(address) {
            (set, Some(way)) => {
                let entry = set[way];
                if way != 0 {
                    set.copy_within(..way, 1);
                }
                set[0] = entry | dirty_flag;
                CacheOutcome::default()
            }
            (set, None) => allocate_line(set, align_to_line(address) | dirty_flag),
        }
    }

    /// Returns the entries of the set of `address`, and the way that holds its line, if it is
    /// cached.
    #[inline]
    fn find_set_and_way(&mut self, address: u64) -> (&mut [u64], Option<usize>) {
        let line_number = address / LINE_SIZE;
        let index = if self.set_count.is_power_of_two() {
            line_number & (self.set_count - 1)
        } else {
            line_number % self.set_count
        };
        let set = &mut self.entries[index as usize * self.way_count..][..self.way_count];
        let expected = align_to_line(address) | VALID;
        let way = set.iter().position(|entry| entry & !DIRTY == expected);
        (set, way)
    }
}

#[inline]
fn align_to_line(address: u64) -> u64 {
    address & !(LINE_SIZE - 1)
}

/// Evicts the least recently used entry of `set`, and inserts `entry` as the most recently used.
/// Returns a miss, with the evicted line's address if that line was dirty.
fn allocate_line(set: &mut [u64], entry: u64) -> CacheOutcome {
    let last = set.len() - 1;
    let victim = set[last];
    set.copy_within(..last, 1);
    set[0] = entry | VALID;
    let write_back_address = (victim & DIRTY != 0).then(|| align_to_line(victim));
    CacheOutcome {
        is_miss: true,
        write_back_address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create_one_set_cache() -> Cache {
        Cache::with_geometry(2 * LINE_SIZE, 2)
    }

    #[test]
    fn least_recently_used_line_is_evicted() {
        let mut cache = create_one_set_cache();
        for address in [0, 64, 0, 128] {
            cache.load(address);
        }
        assert!(!cache.load(0).is_miss);
        assert!(cache.load(64).is_miss);
    }

    #[test]
    fn only_dirty_victim_is_written_back() {
        let mut cache = create_one_set_cache();
        cache.store(8);
        cache.load(64);
        assert_eq!(cache.load(128).write_back_address, Some(0));
        assert_eq!(cache.load(192).write_back_address, None);
    }

    #[test]
    fn taking_the_dirty_lines_cleans_them() {
        let mut cache = create_one_set_cache();
        cache.store(0);
        cache.load(64);
        assert_eq!(cache.take_dirty_lines(), [0]);
        assert_eq!(cache.take_dirty_lines(), []);
    }

    #[test]
    fn cache_with_any_set_count_holds_its_capacity() {
        let mut cache = Cache::with_geometry(12 * LINE_SIZE, 4);
        let mut count_misses = || {
            (0..12)
                .filter(|line| cache.load(line * LINE_SIZE).is_miss)
                .count()
        };
        assert_eq!(count_misses(), 12);
        assert_eq!(count_misses(), 0);
    }
}
