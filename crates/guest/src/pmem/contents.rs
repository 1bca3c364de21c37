//! Access from the host to the bytes of far memory.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use pcmdimm_units::PAGE_LEN;
use rustix::fs::{SeekFrom, seek};

/// The bytes of far memory, addressed from its start.
pub trait FarMemoryContents {
    /// The size in bytes.
    fn size(&self) -> u64;
    /// Fills `bytes` from `offset`.
    fn read(&mut self, offset: u64, bytes: &mut [u8]);
    /// Stores `bytes` at `offset`.
    fn write(&mut self, offset: u64, bytes: &[u8]);
    /// Returns ranges of whole 4 KiB pages, outside which every byte is zero.
    fn list_written_ranges(&mut self) -> Vec<Range<u64>>;
    /// Returns the label area, if it has ever been written.
    fn read_labels(&mut self) -> Option<Vec<u8>> {
        None
    }
    /// Replaces the label area.
    fn write_labels(&mut self, _area: &[u8]) {}
}

/// Iterates over the offset and bytes of each page of `contents` that is not all zeros.
pub(super) fn iter_nonzero_pages(
    contents: &mut impl FarMemoryContents,
) -> impl Iterator<Item = (u64, [u8; PAGE_LEN])> {
    let ranges = contents.list_written_ranges().into_iter();
    ranges
        .flat_map(|range| range.step_by(PAGE_LEN))
        .filter_map(|offset| {
            let mut page = [0; PAGE_LEN];
            contents.read(offset, &mut page);
            (page != [0; PAGE_LEN]).then_some((offset, page))
        })
}

/// A plain file as far memory. An I/O error leaves it unformatted, which the guest reports.
impl FarMemoryContents for File {
    fn size(&self) -> u64 {
        self.metadata().map_or(0, |metadata| metadata.len())
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) {
        if self.read_exact_at(bytes, offset).is_err() {
            // Unreadable memory must not look blank, or it would be formatted.
            bytes.fill(0xff);
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        let _ = self.write_all_at(bytes, offset);
    }

    fn list_written_ranges(&mut self) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        let mut end = 0;
        while let Ok(start) = seek(&*self, SeekFrom::Data(end)) {
            end = seek(&*self, SeekFrom::Hole(start)).unwrap_or(self.size());
            ranges.push(start..end);
        }
        ranges
    }
}
