//! Tracks which words of a dirty block were written, for `media.partial_writes = "word"`.

use std::ops::Range;

use pcmdimm_media::line::{ALL_WORDS, word_mask};
use pcmdimm_media::storage::{StoredTable, split_chunks};
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::LINE_SIZE;

/// The smallest block size. It has eight words, whose bits fill one entry.
const HALF_LINE_SIZE: u64 = LINE_SIZE / 2;

/// A bit for each word of the DRAM, which is set if the word is clean. The bits start as zeros, so
/// a block that was never marked counts as completely dirty.
pub(super) struct CleanWords {
    masks: StoredTable<u8>,
}

impl CleanWords {
    pub(super) fn new(space: Space) -> Self {
        Self {
            masks: StoredTable::new(space),
        }
    }

    /// Records that `len` bytes from `dram_offset` are equal to those in the lower level.
    pub(super) fn mark_clean(&mut self, storage: &mut dyn Storage, dram_offset: u64, len: usize) {
        for (offset, _) in split_chunks(dram_offset, len, HALF_LINE_SIZE) {
            *self.masks.get_mut(storage, offset / HALF_LINE_SIZE) = u8::MAX;
        }
    }

    /// Records a write to `addresses`, which are cached from `dram_offset`. In each line, the write
    /// changes only the words in the mask `changed_words`.
    pub(super) fn mark_dirty(
        &mut self,
        storage: &mut dyn Storage,
        addresses: Range<u64>,
        dram_offset: u64,
        changed_words: u16,
    ) {
        let len = (addresses.end - addresses.start) as usize;
        for (address, chunk) in split_chunks(addresses.start, len, HALF_LINE_SIZE) {
            let written = word_mask(address % LINE_SIZE, chunk.len() as u64) & changed_words;
            let index = (dram_offset + chunk.start as u64) / HALF_LINE_SIZE;
            *self.masks.get_mut(storage, index) &= !((written | written >> u8::BITS) as u8);
        }
    }

    /// Returns the mask of the words of a line that are not clean. It examines `len` bytes from
    /// `address`, a line or half of one, which are cached from `dram_offset`.
    pub(super) fn dirty_word_mask(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        dram_offset: u64,
        len: usize,
    ) -> u16 {
        let mut dirty = ALL_WORDS;
        for (address, chunk) in split_chunks(address, len, HALF_LINE_SIZE) {
            let clean = self
                .masks
                .get(storage, (dram_offset + chunk.start as u64) / HALF_LINE_SIZE);
            let first_word = address % LINE_SIZE / HALF_LINE_SIZE * u64::from(u8::BITS);
            dirty &= !(u16::from(clean) << first_word);
        }
        dirty
    }

    pub(super) fn clear(&mut self, storage: &mut dyn Storage) {
        self.masks.clear(storage);
    }

    pub(super) fn write_to_storage(&mut self, storage: &mut dyn Storage) {
        self.masks.sync(storage);
    }
}
