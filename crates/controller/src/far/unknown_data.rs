//! Tracks the lines whose data the host did not supply, as with most traces. A pre-read cannot
//! compare those with the stored data.

use pcmdimm_media::bits::bit_range_mask;
use pcmdimm_media::storage::SparseArray;
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_SIZE};

use super::array::line_range;

#[derive(Default)]
pub(super) struct UnknownData {
    /// For each page of module addresses, the mask of its unknown lines.
    masks: SparseArray<u64>,
    /// Whether any write has lacked data.
    pub has_any: bool,
}

impl UnknownData {
    /// Records whether a write within one page had data.
    #[inline]
    pub(super) fn record_write(&mut self, address: u64, len: usize, has_data: bool) {
        let lines = line_range(address % PAGE_SIZE, len);
        let written_lines = bit_range_mask(lines.start, lines.end - lines.start);
        let mask = self.masks.get_mut(address / PAGE_SIZE);
        if has_data {
            *mask &= !written_lines;
        } else {
            *mask |= written_lines;
            self.has_any = true;
        }
    }

    /// Returns the mask of the lines with unknown data in the page of the module's `address`,
    /// rotated so that each bit index is a line's index in the page of `media_address`.
    #[inline]
    pub(super) fn get_media_mask(&self, address: u64, media_address: u64) -> u64 {
        let rotation = media_address.wrapping_sub(address) / LINE_SIZE % LINES_PER_PAGE;
        self.masks
            .get(address / PAGE_SIZE)
            .rotate_left(rotation as u32)
    }
}
