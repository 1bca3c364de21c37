//! Copies volatile memory to a slot of the flash.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_units::{LINE_SIZE, PAGE_LEN};

use super::flash::{ImageWriter, RUN_HEADER_SIZE, SECTOR_SIZE, Slot, SlotMetadata};
use super::written_pages::WrittenPages;
use crate::Region;
use crate::data_path::DataPath;
use crate::near::NearMemory;
use crate::system::MemorySystem;
use crate::transfer::AccessContext;

/// A save in progress. It stops writing when its sector budget is spent.
pub(super) struct ImageSave {
    /// `None` if the budget is 0, which leaves every slot untouched.
    writer: Option<ImageWriter>,
    sector_budget: u64,
}

impl ImageSave {
    /// Starts an image in an invalid one of `slot_count` slots, or else in the oldest. The save may
    /// write `sector_budget` sectors; with 0, no slot is touched.
    pub(super) fn begin(
        storage: &mut dyn Storage,
        slot_count: u32,
        metadata: SlotMetadata,
        sector_budget: u64,
    ) -> Self {
        let writer = (sector_budget > 0)
            .then(|| Slot::find_victim(storage, slot_count).begin_image(storage, metadata));
        Self {
            writer,
            sector_budget,
        }
    }

    /// Appends near memory's dirty blocks in `range` to the image, as far as the sector budget
    /// allows. Returns the length in bytes that the complete image needs.
    pub(super) fn copy_dirty_blocks(
        &mut self,
        near: &mut NearMemory,
        storage: &mut dyn Storage,
        range: Range<u64>,
    ) -> u64 {
        let mut image_len = 0;
        near.for_each_dirty_run(storage, |storage, run| {
            if range.contains(&run.address) {
                image_len += RUN_HEADER_SIZE + run.len as u64;
                self.append_run(storage, image_len, run.address, run.bytes);
            }
        });
        image_len
    }

    /// Appends the `written_pages` in `range` to the image, as far as the sector budget allows.
    /// Returns the length in bytes of the complete image, which is that of `range`.
    ///
    /// Every sector of the range counts against the budget, but only those with data are stored.
    pub(super) fn copy_media(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
        range: Range<u64>,
        written_pages: &WrittenPages,
    ) -> u64 {
        for written in written_pages.find_ranges(storage, range.clone()) {
            for page_address in written.step_by(PAGE_LEN) {
                system.run_in_background(storage, |path, cx| {
                    self.copy_page(path, cx, page_address, range.start);
                });
            }
        }
        range.end - range.start
    }

    /// Appends a page's nonzero sectors, and an empty run for each of its poisoned lines.
    /// `image_start` is the first address of the image.
    fn copy_page(
        &mut self,
        path: &mut DataPath,
        cx: &mut AccessContext,
        page_address: u64,
        image_start: u64,
    ) {
        let mut page = [0; PAGE_LEN];
        let result = path.read_untimed(cx, page_address, &mut page, Region::Far);
        for (address, sector) in split_chunks(page_address, PAGE_LEN, SECTOR_SIZE) {
            let bytes = &page[sector];
            if bytes != [0; SECTOR_SIZE as usize] {
                self.append_run(cx.storage, address + 1 - image_start, address, bytes);
            }
        }
        if result.is_ok() {
            return;
        }
        for (address, line) in split_chunks(page_address, PAGE_LEN, LINE_SIZE) {
            if path
                .read_untimed(cx, address, &mut page[line], Region::Far)
                .is_err()
            {
                self.append_run(cx.storage, address + 1 - image_start, address, &[]);
            }
        }
    }

    /// Appends `bytes` for `address`, if the budget covers the metadata sector and the first
    /// `required_len` bytes of the image.
    fn append_run(
        &mut self,
        storage: &mut dyn Storage,
        required_len: u64,
        address: u64,
        bytes: &[u8],
    ) {
        if let Some(writer) = &mut self.writer
            && required_len.div_ceil(SECTOR_SIZE) < self.sector_budget
        {
            writer.append_run(storage, address, bytes);
        }
    }

    /// Marks the image as valid. The budget must have covered all of it.
    pub(super) fn commit(self, storage: &mut dyn Storage) {
        if let Some(writer) = self.writer {
            writer.write_signature(storage);
        }
    }
}
