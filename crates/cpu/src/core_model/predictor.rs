//! The branch predictor, and the first-level branch target buffer (BTB).
//!
//! As in Seznec's TAGE, tagged tables are indexed by path histories of increasing length, and the
//! longest match provides the prediction. Conditional and indirect branches share the tables.

use crate::HASH_MULTIPLIER;

const TABLE_COUNT: usize = 4;
/// The size of the base table relative to a tagged one.
const BASE_TABLE_FACTOR: u64 = 4;
/// A branch that has had the same target this often is biased: it bypasses the tagged tables.
const BIAS_THRESHOLD: u16 = 96;
const MAX_CONFIDENCE: u8 = 3;

/// The outcome of a branch: a hash of its target address, or [`NOT_TAKEN`].
pub(super) type BranchTarget = u8;
pub(super) const NOT_TAKEN: BranchTarget = 0;

/// Hashes a branch's target `address` to one byte, which is never `NOT_TAKEN`.
#[inline]
pub(super) fn hash_target(address: u64) -> BranchTarget {
    ((address.wrapping_mul(HASH_MULTIPLIER) >> 56) as BranchTarget).max(1)
}

/// The hashed address of a branch.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct BranchSite {
    hash: u32,
    base_index: u32,
}

impl BranchSite {
    /// Hashes the `address` of a branch, for a predictor with `table_len` entries in each tagged
    /// table.
    pub(super) fn new(address: u64, table_len: u64) -> Self {
        let hash = address.wrapping_mul(HASH_MULTIPLIER);
        Self {
            hash: (hash >> 32) as u32,
            base_index: scale_hash(hash, BASE_TABLE_FACTOR * table_len) as u32,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Prediction {
    target: BranchTarget,
    confidence: u8,
}

impl Prediction {
    /// Raises the saturating confidence counter if the target equals `actual`, and otherwise lowers
    /// it. At a confidence of 0, `actual` replaces a wrong target.
    #[inline]
    fn train(&mut self, actual: BranchTarget) {
        if self.target == actual {
            self.confidence = (self.confidence + 1).min(MAX_CONFIDENCE);
        } else if self.confidence == 0 {
            self.target = actual;
        } else {
            self.confidence -= 1;
        }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(4))]
struct TaggedEntry {
    tag: u16,
    prediction: Prediction,
}

#[derive(Clone, Copy, Default)]
#[repr(align(8))]
struct BaseEntry {
    /// How many more times the branch must repeat its target to count as biased.
    bias_countdown: u16,
    prediction: Prediction,
    /// The value of `btb_miss_count` at which the branch is evicted from the BTB.
    eviction_count: u32,
}

/// Where a branch belongs in one tagged table, under the current path history.
#[derive(Clone, Copy, Default)]
struct TaggedSlot {
    index: usize,
    tag: u16,
}

pub(super) struct BranchPredictor {
    base: Box<[BaseEntry]>,
    /// The tagged tables, concatenated from the shortest history to the longest.
    tagged: Box<[TaggedEntry]>,
    table_len: u64,
    /// Hashes of the latest 11 taken branches, and of the latest 64. The latest is in the low bits.
    short_history: u64,
    long_history: u64,
    btb_capacity: u32,
    btb_miss_count: u32,
    allocation_count: u64,
}

impl BranchPredictor {
    pub(super) fn new(table_len: u64, btb_capacity: u64) -> Self {
        Self {
            base: vec![BaseEntry::default(); (BASE_TABLE_FACTOR * table_len) as usize].into(),
            tagged: vec![TaggedEntry::default(); TABLE_COUNT * table_len as usize].into(),
            table_len,
            short_history: 0,
            long_history: 0,
            btb_capacity: btb_capacity as u32,
            btb_miss_count: 0,
            allocation_count: 0,
        }
    }

    /// Adds a taken branch to the path history. Returns whether it missed in the BTB, which
    /// replaces its entries first in, first out.
    #[inline]
    pub(super) fn record_taken_branch(&mut self, site: BranchSite, target: BranchTarget) -> bool {
        let branch_hash = u64::from(site.hash as u16 ^ u16::from(target));
        self.short_history = self.short_history << 6 ^ branch_hash;
        self.long_history = self.long_history << 1 ^ branch_hash;
        let Some(entry) = self.base.get_mut(site.base_index as usize) else {
            return false;
        };
        let misses_until_eviction = entry.eviction_count.wrapping_sub(self.btb_miss_count);
        let is_miss = misses_until_eviction.wrapping_sub(1) >= self.btb_capacity;
        let miss_count = self.btb_miss_count.wrapping_add(is_miss.into());
        // An unconditional store compiles to a conditional move, which the host cannot mispredict.
        entry.eviction_count = if is_miss {
            miss_count.wrapping_add(self.btb_capacity)
        } else {
            entry.eviction_count
        };
        self.btb_miss_count = miss_count;
        is_miss
    }

    /// Returns whether the branch at `site` was predicted to go to `actual`, and learns that
    /// outcome.
    #[inline]
    pub(super) fn predict_and_train(&mut self, site: BranchSite, actual: BranchTarget) -> bool {
        let Some(entry) = self.base.get(site.base_index as usize) else {
            return true;
        };
        (entry.bias_countdown == 0) & (entry.prediction.target == actual)
            || self.predict_with_tagged_tables(site, actual)
    }

    /// Predicts the branch at `site` from the longest matching history that has confidence, or else
    /// from the base table, and trains the tables with `actual`. Returns whether the prediction was
    /// `actual`.
    #[inline(never)]
    fn predict_with_tagged_tables(&mut self, site: BranchSite, actual: BranchTarget) -> bool {
        let base = &mut self.base[site.base_index as usize];
        let mut predicted = base.prediction.target;
        let was_biased = base.bias_countdown == 0;
        base.bias_countdown = if predicted == actual {
            base.bias_countdown - 1
        } else {
            BIAS_THRESHOLD
        };
        base.prediction.train(actual);

        // These cover 4, 11, 32 and 64 branches.
        let histories = [
            self.short_history & 0xff_ffff,
            self.short_history,
            self.long_history & 0xffff_ffff,
            self.long_history,
        ];
        let mut slots = [TaggedSlot::default(); TABLE_COUNT];
        // The number of tables up to and including that of the longest match.
        let mut match_end = 0;
        for (table, history) in histories.into_iter().enumerate() {
            let hash = (history ^ history >> 29 ^ u64::from(site.hash) << 20)
                .wrapping_mul(HASH_MULTIPLIER);
            let index = table * self.table_len as usize + scale_hash(hash, self.table_len);
            let tag = (hash >> 24) as u16;
            let entry = self.tagged[index];
            slots[table] = TaggedSlot { index, tag };
            match_end = if entry.tag == tag {
                table + 1
            } else {
                match_end
            };
            // A newly allocated entry has no confidence, and provides no prediction yet.
            let is_provider = (entry.tag == tag) & (entry.prediction.confidence > 0) & !was_biased;
            predicted = if is_provider {
                entry.prediction.target
            } else {
                predicted
            };
        }
        if let Some(longest_match) = slots[..match_end].last() {
            let prediction = &mut self.tagged[longest_match.index].prediction;
            let had_target = prediction.target == actual;
            prediction.train(actual);
            if had_target {
                return predicted == actual;
            }
        }
        if predicted != actual {
            self.allocate_entry(&slots[match_end..], actual);
        }
        predicted == actual
    }

    /// Stores `target` in the first of `slots` without confidence, and ages the entries before it.
    fn allocate_entry(&mut self, slots: &[TaggedSlot], target: BranchTarget) {
        // Two paths that share a slot would keep evicting each other before either entry is used.
        // So one allocation in four, chosen by a fixed sequence, skips the first table.
        self.allocation_count += 1;
        let skips_first =
            self.allocation_count.wrapping_mul(HASH_MULTIPLIER) >> 62 == 0 && slots.len() > 1;
        for slot in &slots[usize::from(skips_first)..] {
            let entry = &mut self.tagged[slot.index];
            if entry.prediction.confidence == 0 {
                entry.tag = slot.tag;
                entry.prediction.target = target;
                return;
            }
            entry.prediction.confidence -= 1;
        }
    }
}

/// Maps the high bits of `hash` to an index below `len`.
#[inline]
fn scale_hash(hash: u64, len: u64) -> usize {
    (((hash >> 40) * len) >> 24) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE_LEN: u64 = 4096;

    /// Runs the dispatch loop of an interpreter at `address` through 100 handlers.
    fn count_mispredictions(predictor: &mut BranchPredictor, address: u64) -> usize {
        let dispatch = BranchSite::new(address, TABLE_LEN);
        let mut misprediction_count = 0;
        for handler in (1..=100).map(|index| address + 64 * index) {
            let target = hash_target(handler);
            misprediction_count += usize::from(!predictor.predict_and_train(dispatch, target));
            predictor.record_taken_branch(dispatch, target);
            predictor.record_taken_branch(BranchSite::new(handler + 40, TABLE_LEN), 1);
        }
        misprediction_count
    }

    #[test]
    fn interpreter_loop_is_learned_at_any_address() {
        for address in (1..=50).map(|index| index << 16) {
            let mut predictor = BranchPredictor::new(TABLE_LEN, 256);
            for _ in 0..99 {
                count_mispredictions(&mut predictor, address);
            }
            assert_eq!(
                count_mispredictions(&mut predictor, address),
                0,
                "{address:#x}"
            );
        }
    }
}
