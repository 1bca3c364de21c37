//! A growable set of small integers, with one bit for each.

use std::ops::Range;

const WORD_BITS: u32 = u64::BITS;

/// A set of page numbers.
#[derive(Clone, Debug, Default)]
pub(super) struct BitSet {
    words: Vec<u64>,
}

impl BitSet {
    pub(super) fn contains(&self, page: u32) -> bool {
        let word = self.words.get((page / WORD_BITS) as usize);
        word.is_some_and(|word| word >> (page % WORD_BITS) & 1 == 1)
    }

    pub(super) fn insert(&mut self, page: u32) {
        let index = (page / WORD_BITS) as usize;
        if index >= self.words.len() {
            self.words.resize(index + 1, 0);
        }
        self.words[index] |= 1 << (page % WORD_BITS);
    }

    pub(super) fn remove(&mut self, page: u32) {
        if let Some(word) = self.words.get_mut((page / WORD_BITS) as usize) {
            *word &= !(1 << (page % WORD_BITS));
        }
    }

    /// Returns the smallest member that is at least `start`.
    pub(super) fn find_first_from(&self, start: u32) -> Option<u32> {
        let mut index = start / WORD_BITS;
        let mut word = self.words.get(index as usize)? & (u64::MAX << (start % WORD_BITS));
        while word == 0 {
            index += 1;
            word = *self.words.get(index as usize)?;
        }
        Some(index * WORD_BITS + word.trailing_zeros())
    }

    pub(super) fn insert_all(&mut self, other: &Self) {
        let word_count = self.words.len().max(other.words.len());
        self.words.resize(word_count, 0);
        for (word, other_word) in self.words.iter_mut().zip(&other.words) {
            *word |= other_word;
        }
    }

    /// Returns the maximal ranges of consecutive members, in ascending order.
    pub(super) fn to_ranges(&self) -> Vec<Range<u32>> {
        let mut ranges = Vec::new();
        let mut end = 0;
        while let Some(start) = self.find_first_from(end) {
            end = (start..u32::MAX)
                .find(|&page| !self.contains(page))
                .unwrap_or(u32::MAX);
            ranges.push(start..end);
        }
        ranges
    }
}

impl Extend<u32> for BitSet {
    fn extend<I: IntoIterator<Item = u32>>(&mut self, pages: I) {
        pages.into_iter().for_each(|page| self.insert(page));
    }
}
