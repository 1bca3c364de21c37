//! Copying between far memory and a sparse file that holds the CPU's view of it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use pcmdimm_controller::{Region, Status};
use pcmdimm_units::{LINE_LEN, PAGE_LEN, PAGE_SIZE};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::chunks::{CHUNK_SIZE, split_into_chunks};
use crate::device::journaled::JournaledController;

/// Copies the written parts of far memory to `file`, in which address 0 is at byte `offset`.
pub(in crate::device) fn copy_far_memory_to(
    module: &mut JournaledController,
    file: &File,
    offset: u64,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_SIZE as usize];
    let written_ranges = module.written_ranges(Region::Far);
    for (address, len) in written_ranges.into_iter().flat_map(split_into_chunks) {
        let bytes = &mut buffer[..len];
        module
            .read_untimed(address, bytes)
            .map_err(io::Error::other)?;
        file.write_all_at(bytes, offset + address)?;
    }
    Ok(())
}

/// Copies each line of `file` that differs from far memory into far memory, in no modelled time.
/// Skips holes and poisoned lines. Address 0 is at byte `offset` of `file`.
pub(in crate::device) fn merge_far_memory_from(
    module: &mut JournaledController,
    file: &File,
    offset: u64,
) -> io::Result<()> {
    const LINE_COUNT: usize = PAGE_LEN / LINE_LEN;
    let mut stored = [0; PAGE_LEN];
    for_each_allocated_page(file, offset, |address, page| {
        let status = module.read_untimed(address, &mut stored);
        let poison_mask = match status.map_err(io::Error::other)? {
            Status::Ok => 0,
            _ => module.get_poison_mask(address),
        };
        let needs_write = |line: usize| {
            let bytes = line * LINE_LEN..(line + 1) * LINE_LEN;
            poison_mask >> line & 1 == 0 && page[bytes.clone()] != stored[bytes]
        };
        // Each run of adjacent lines is one write.
        let mut end_line = 0;
        while let Some(first_line) = (end_line..LINE_COUNT).find(|&line| needs_write(line)) {
            end_line = (first_line..LINE_COUNT)
                .find(|&line| !needs_write(line))
                .unwrap_or(LINE_COUNT);
            let start = first_line * LINE_LEN;
            module
                .write_untimed(address + start as u64, &page[start..end_line * LINE_LEN])
                .map_err(io::Error::other)?;
        }
        Ok(())
    })
}

/// Calls `visit` for each 4 KiB page of `file` from byte `offset` on that is not in a hole. Its
/// arguments are the page's position relative to `offset`, and its contents.
pub fn for_each_allocated_page(
    file: &File,
    offset: u64,
    mut visit: impl FnMut(u64, &[u8; PAGE_LEN]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_SIZE as usize];
    let mut data_end = offset;
    loop {
        let data_start = match seek(file, SeekFrom::Data(data_end)) {
            Err(Errno::NXIO) => return Ok(()),
            result => result?,
        };
        // A file system's blocks can be smaller than a page, so both ends are rounded outward.
        data_end = seek(file, SeekFrom::Hole(data_start))?.next_multiple_of(PAGE_SIZE);
        for (start, len) in split_into_chunks(data_start - data_start % PAGE_SIZE..data_end) {
            file.read_exact_at(&mut buffer[..len], start)?;
            let (pages, _) = buffer[..len].as_chunks();
            for (position, page) in (start..).step_by(PAGE_LEN).zip(pages) {
                visit(position - offset, page)?;
            }
        }
    }
}
