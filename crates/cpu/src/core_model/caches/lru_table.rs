//! A set-associative table with least-recently-used replacement.

use std::ops::{Index, IndexMut};

use wide::i16x16;

use crate::HASH_MULTIPLIER;

const MAX_WAY_COUNT: usize = 16;
const EMPTY_FINGERPRINT: i16 = 0;
/// Multiplying a nibble by this repeats it 16 times.
const EACH_NIBBLE: u64 = 0x1111_1111_1111_1111;

/// How a key selects its set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SetIndexing {
    Modulo,
    /// Higher bits are folded in, so that a power-of-two stride does not stay in a few sets.
    Hashed,
}

/// The metadata of a set. It fits in one line of the host's cache.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Set {
    /// A short hash of each way's key.
    fingerprints: [i16; MAX_WAY_COUNT],
    /// The way numbers, one in each nibble. The lowest nibble has the most recently used way.
    lru_order: u64,
}

/// The position of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct WayId {
    set: u32,
    way: u32,
}

/// The way that a new entry would replace.
pub(crate) struct VictimWay {
    pub way: WayId,
    pub is_occupied: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry<T> {
    pub key: u64,
    pub value: T,
}

pub(crate) struct LruTable<T> {
    sets: Box<[Set]>,
    entries: Box<[Entry<T>]>,
    way_count: u32,
    /// A key is XORed with itself shifted right by this many bits before it selects a set.
    fold_shift: u32,
}

impl<T: Copy + Default> LruTable<T> {
    /// An empty table of `entry_count` entries. A `way_count` above 16 gives more sets instead.
    pub(crate) fn new(entry_count: u64, way_count: u64, indexing: SetIndexing) -> Self {
        let way_count = way_count.clamp(1, MAX_WAY_COUNT as u64);
        let set_count = (entry_count / way_count).max(1);
        let is_folded = indexing == SetIndexing::Hashed && set_count.is_power_of_two();
        let empty_set = Set {
            fingerprints: [EMPTY_FINGERPRINT; _],
            lru_order: 0xfedc_ba98_7654_3210,
        };
        Self {
            sets: vec![empty_set; set_count as usize].into(),
            entries: vec![Entry::default(); (set_count * way_count) as usize].into(),
            way_count: way_count as u32,
            fold_shift: if is_folded {
                set_count.ilog2().max(1)
            } else {
                u64::BITS - 1
            },
        }
    }

    /// Finds `key` without changing the LRU order.
    #[inline]
    pub(crate) fn find(&self, key: u64) -> Option<WayId> {
        let set = self.get_set_index(key);
        let mut candidate_mask = self.match_fingerprint(set, compute_fingerprint(key));
        while candidate_mask != 0 {
            let way = WayId {
                set,
                way: candidate_mask.trailing_zeros(),
            };
            if self.get_key(way) == key {
                return Some(way);
            }
            candidate_mask &= candidate_mask - 1;
        }
        None
    }

    /// Finds `key`, and makes its entry the most recently used.
    #[inline]
    pub(crate) fn find_and_touch(&mut self, key: u64) -> Option<WayId> {
        self.find(key).inspect(|&way| self.touch(way))
    }

    /// Makes a way the most recently used of its set.
    #[inline]
    pub(crate) fn touch(&mut self, WayId { set, way }: WayId) {
        let order = &mut self.sets[set as usize].lru_order;
        // The nibble that equals `way` becomes 0, and the borrow then sets its high bit.
        let differences = *order ^ (u64::from(way) * EACH_NIBBLE);
        let zero_nibbles = differences.wrapping_sub(EACH_NIBBLE) & !differences & EACH_NIBBLE << 3;
        let shift = zero_nibbles.trailing_zeros() & 60;
        let newer_ways = *order & !(!0 << shift);
        let older_ways = *order & !0xf << shift;
        *order = older_ways | newer_ways << 4 | u64::from(way);
    }

    /// Selects an empty way in the set of `key`, or else the least recently used.
    #[inline]
    pub(crate) fn select_victim(&self, key: u64) -> VictimWay {
        let set = self.get_set_index(key);
        let mut way = self
            .match_fingerprint(set, EMPTY_FINGERPRINT)
            .trailing_zeros();
        let is_occupied = way >= self.way_count;
        if is_occupied {
            way = (self.sets[set as usize].lru_order >> (4 * (self.way_count - 1)) & 0xf) as u32;
        }
        VictimWay {
            way: WayId { set, way },
            is_occupied,
        }
    }

    /// Overwrites the entry in `way`, and makes it the most recently used.
    #[inline]
    pub(crate) fn replace(&mut self, way: WayId, key: u64, value: T) {
        self.set_fingerprint(way, compute_fingerprint(key));
        self.entries[self.get_entry_index(way)] = Entry { key, value };
        self.touch(way);
    }

    /// Adds `key`, which must not be in the table, and returns the entry that it evicted.
    #[inline]
    pub(crate) fn insert(&mut self, key: u64, value: T) -> Option<Entry<T>> {
        let VictimWay { way, is_occupied } = self.select_victim(key);
        let evicted = is_occupied.then(|| self.entries[self.get_entry_index(way)]);
        self.replace(way, key, value);
        evicted
    }

    /// Marks `way` as empty. Its key and value stay readable until they are replaced.
    #[inline]
    pub(crate) fn remove(&mut self, way: WayId) {
        self.set_fingerprint(way, EMPTY_FINGERPRINT);
    }

    /// Empties the table, and passes the key and the value of each entry to `visit`.
    pub(crate) fn drain(&mut self, mut visit: impl FnMut(u64, T)) {
        let entries_by_set = self.entries.chunks(self.way_count as usize);
        for (set, entries) in self.sets.iter_mut().zip(entries_by_set) {
            for (fingerprint, entry) in set.fingerprints.iter_mut().zip(entries) {
                if std::mem::replace(fingerprint, EMPTY_FINGERPRINT) != EMPTY_FINGERPRINT {
                    visit(entry.key, entry.value);
                }
            }
        }
    }
}

impl<T> LruTable<T> {
    #[inline]
    pub(crate) fn get_key(&self, way: WayId) -> u64 {
        self.entries[self.get_entry_index(way)].key
    }

    /// Returns the set that `key` belongs to. A hashed table first folds in the key's higher bits.
    #[inline]
    fn get_set_index(&self, key: u64) -> u32 {
        let hash = key ^ key >> self.fold_shift;
        let set_count = self.sets.len() as u64;
        if set_count.is_power_of_two() {
            (hash & (set_count - 1)) as u32
        } else {
            (hash % set_count) as u32
        }
    }

    /// Returns a bit for each way of `set` that has `fingerprint`.
    #[inline]
    fn match_fingerprint(&self, set: u32, fingerprint: i16) -> u32 {
        let fingerprints = i16x16::from_array(self.sets[set as usize].fingerprints);
        fingerprints
            .simd_eq(i16x16::splat(fingerprint))
            .to_bitmask()
    }

    #[inline]
    fn set_fingerprint(&mut self, WayId { set, way }: WayId, fingerprint: i16) {
        self.sets[set as usize].fingerprints[way as usize % MAX_WAY_COUNT] = fingerprint;
    }

    #[inline]
    fn get_entry_index(&self, WayId { set, way }: WayId) -> usize {
        (set * self.way_count + way) as usize
    }
}

/// Hashes `key` to 16 bits, so that all ways of a set can be compared at once. The result is odd,
/// and so never [`EMPTY_FINGERPRINT`].
#[inline]
fn compute_fingerprint(key: u64) -> i16 {
    (key.wrapping_mul(HASH_MULTIPLIER) >> 48) as i16 | 1
}

impl<T> Index<WayId> for LruTable<T> {
    type Output = T;

    #[inline]
    fn index(&self, way: WayId) -> &T {
        &self.entries[self.get_entry_index(way)].value
    }
}

impl<T> IndexMut<WayId> for LruTable<T> {
    #[inline]
    fn index_mut(&mut self, way: WayId) -> &mut T {
        &mut self.entries[self.get_entry_index(way)].value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_of_any_size_matches_a_reference_lru_list() {
        for way_count in [1, 3, 12, 16] {
            let mut table = LruTable::new(way_count, way_count, SetIndexing::Hashed);
            let mut reference = Vec::new();
            for key in (0..2000u64).map(|step| step * step % 1009 % (way_count + 3)) {
                let index = reference.iter().position(|&other| other == key);
                assert_eq!(table.find_and_touch(key).is_some(), index.is_some());
                if let Some(index) = index {
                    reference.remove(index);
                } else {
                    let oldest = (reference.len() as u64 == way_count).then(|| reference.remove(0));
                    assert_eq!(table.insert(key, ()).map(|entry| entry.key), oldest);
                }
                reference.push(key);
            }
        }
    }
}
