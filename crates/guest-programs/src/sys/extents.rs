//! Reads a file's extents with the `FS_IOC_FIEMAP` ioctl.

use std::fs::File;
use std::io;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<FiemapHeader>(b'f', 11);
const FIEMAP_EXTENT_UNWRITTEN: u32 = 0x800;
const EXTENTS_PER_CALL: usize = 64;

/// A part of a file that is contiguous on its device: Linux's `struct fiemap_extent`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct FiemapExtent {
    /// The start offset in the file.
    pub file_offset: u64,
    /// The start offset on the device.
    pub device_offset: u64,
    /// The length in bytes.
    pub len: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved32: [u32; 3],
}

impl FiemapExtent {
    /// Returns false if the extent is only allocated, and reads as zeros.
    pub fn is_written(&self) -> bool {
        self.flags & FIEMAP_EXTENT_UNWRITTEN == 0
    }
}

/// Linux's `struct fiemap`, without its trailing array.
#[derive(Default)]
#[repr(C)]
struct FiemapHeader {
    start: u64,
    len: u64,
    flags: u32,
    mapped_count: u32,
    capacity: u32,
    reserved: u32,
}

#[repr(C)]
struct Fiemap {
    header: FiemapHeader,
    extents: [FiemapExtent; EXTENTS_PER_CALL],
}

/// Returns all extents of `file`, in ascending order of file offset.
pub fn read_extents(file: &File) -> io::Result<Vec<FiemapExtent>> {
    let mut extents: Vec<FiemapExtent> = Vec::new();
    loop {
        let mut map = Fiemap {
            header: FiemapHeader {
                start: extents.last().map_or(0, |last| last.file_offset + last.len),
                len: u64::MAX,
                capacity: EXTENTS_PER_CALL as u32,
                ..FiemapHeader::default()
            },
            extents: [FiemapExtent::default(); EXTENTS_PER_CALL],
        };
        // SAFETY: the ioctl takes a header that is followed by `capacity` extents.
        unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, Fiemap>::new(&mut map)) }?;
        let mapped_count = map.header.mapped_count as usize;
        extents.extend(map.extents.iter().take(mapped_count));
        if mapped_count < EXTENTS_PER_CALL {
            return Ok(extents);
        }
    }
}
