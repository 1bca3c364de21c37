//! The set of the module's pages that were ever written.

use std::ops::Range;

use pcmdimm_media::bits::iter_set_bits;
use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::PAGE_SIZE;

const BITMAP_SPACE: Space = Space(34);
const PAGES_PER_WORD: u64 = u64::BITS as u64;

/// A bitmap with one bit for each 4 KiB page. A page whose bit is clear reads as zeros.
#[derive(Clone, Debug)]
pub(crate) struct WrittenPages {
    words: StoredTable<u64>,
}

impl WrittenPages {
    pub(super) fn new() -> Self {
        Self {
            words: StoredTable::new(BITMAP_SPACE),
        }
    }

    /// Adds every page that `len` bytes from `address` touch.
    #[inline]
    pub(super) fn insert_range(&mut self, storage: &mut dyn Storage, address: u64, len: u64) {
        for page in address / PAGE_SIZE..(address + len).div_ceil(PAGE_SIZE) {
            *self.words.get_mut(storage, page / PAGES_PER_WORD) |= 1 << (page % PAGES_PER_WORD);
        }
    }

    /// Removes the pages that `len` bytes from `address` cover completely.
    pub(super) fn remove_range(&mut self, storage: &mut dyn Storage, address: u64, len: u64) {
        let end_page = (address + len) / PAGE_SIZE;
        let mut page = address.div_ceil(PAGE_SIZE);
        while page < end_page {
            let index = page / PAGES_PER_WORD;
            let first_bit = page % PAGES_PER_WORD;
            let page_count = (PAGES_PER_WORD - first_bit).min(end_page - page);
            let mask = (u64::MAX >> (PAGES_PER_WORD - page_count)) << first_bit;
            // Testing first keeps the table sparse.
            if self.words.get(storage, index) & mask != 0 {
                *self.words.get_mut(storage, index) &= !mask;
            }
            page += page_count;
        }
    }

    /// Returns the written address ranges within `bounds`, which is whole pages, in order.
    pub(crate) fn find_ranges(
        &self,
        storage: &mut dyn Storage,
        bounds: Range<u64>,
    ) -> Vec<Range<u64>> {
        let pages = bounds.start / PAGE_SIZE..bounds.end / PAGE_SIZE;
        let mut ranges: Vec<Range<u64>> = Vec::new();
        self.words.for_each_page(storage, |first_index, words| {
            for (index, &word) in (first_index..).zip(words) {
                let addresses = iter_set_bits(word)
                    .map(|bit| index.saturating_mul(PAGES_PER_WORD) | bit as u64)
                    .filter(|page| pages.contains(page))
                    .map(|page| page * PAGE_SIZE);
                for address in addresses {
                    match ranges.last_mut() {
                        Some(range) if range.end == address => range.end += PAGE_SIZE,
                        _ => ranges.push(address..address + PAGE_SIZE),
                    }
                }
            }
        });
        ranges
    }

    pub(super) fn write_to_storage(&mut self, storage: &mut dyn Storage) {
        self.words.sync(storage);
    }
}
