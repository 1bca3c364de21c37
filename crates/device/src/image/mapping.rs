//! A shared mapping of an image on a tmpfs, so that page I/O needs no system call.
//!
//! Accessing a page that the file system cannot provide raises SIGBUS. So the mapping hands out
//! only huge pages that it has populated. For any other range the caller makes a system call, whose
//! failure is an ordinary error. A file on a disk is never mapped, because any access to it may
//! need new space or hit a bad sector.

use std::ffi::c_void;
use std::fs::File;
use std::{ptr, slice};

use pcmdimm_units::PAGE_SIZE;
use rustix::fs::FallocateFlags;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use super::bit_set::BitSet;

/// The unit in which the mapping is populated.
pub(super) const HUGE_PAGE_SIZE: u64 = 2 << 20;

/// The file is mapped in windows of this size, so that it can grow without being remapped.
const WINDOW_SIZE: u64 = 256 << 20;

#[derive(Debug, Default)]
pub(super) struct TmpfsMapping {
    windows: Vec<Option<MappedWindow>>,
    /// The indices of the huge pages that exist in the file and are mapped.
    populated: BitSet,
}

impl TmpfsMapping {
    /// Maps `file`, if it is on a tmpfs and the kernel supports `MADV_POPULATE_WRITE`.
    pub(super) fn new(file: &File) -> Option<Self> {
        const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;
        if rustix::fs::fstatfs(file).ok()?.f_type != TMPFS_MAGIC {
            return None;
        }
        let mut mapping = Self::default();
        let can_populate = mapping.get_or_map_window(file, 0)?.populate_range(0, 0);
        can_populate.then_some(mapping)
    }

    /// Returns `len` bytes at `offset`, if they are within one huge page that `file` fully contains.
    #[inline]
    pub(super) fn get_bytes(&mut self, file: &File, offset: u64, len: usize) -> Option<&[u8]> {
        let bytes = self.map_bytes(file, offset, len, |end| {
            file.metadata().is_ok_and(|metadata| metadata.len() >= end)
        })?;
        Some(bytes)
    }

    /// Like [`Self::get_bytes`], but for writing: extends `file` to the end of the huge page.
    #[inline]
    pub(super) fn get_or_allocate(
        &mut self,
        file: &File,
        offset: u64,
        len: usize,
    ) -> Option<&mut [u8]> {
        self.map_bytes(file, offset, len, |end| {
            rustix::fs::fallocate(file, FallocateFlags::empty(), end - PAGE_SIZE, PAGE_SIZE).is_ok()
        })
    }

    /// Returns `len` bytes at `offset` within one huge page. Before that page is populated,
    /// `ensure_file_len` gets its end offset, and must return whether `file` is that long. Returns
    /// `None` if the bytes cross a huge page boundary, or the page cannot be populated.
    #[inline]
    fn map_bytes(
        &mut self,
        file: &File,
        offset: u64,
        len: usize,
        ensure_file_len: impl FnOnce(u64) -> bool,
    ) -> Option<&mut [u8]> {
        let index = u32::try_from(offset / HUGE_PAGE_SIZE).ok()?;
        let end = (u64::from(index) + 1) * HUGE_PAGE_SIZE;
        if offset + len as u64 > end {
            return None;
        }
        let is_populated = self.populated.contains(index)
            || (ensure_file_len(end) && self.populate_huge_page(file, index));
        let address = self.get_address(offset).filter(|_| is_populated)?;
        // SAFETY: the bytes are in one populated huge page of a window that lives as long as
        // `self`, which stays borrowed. The file's lock keeps other processes from changing them.
        Some(unsafe { slice::from_raw_parts_mut(address, len) })
    }

    /// Returns the address at which byte `offset` of the file is mapped, or `None` if its window is
    /// not mapped. The address may not be safe to access.
    #[inline]
    pub(super) fn get_address(&self, offset: u64) -> Option<*mut u8> {
        let window = self.windows.get((offset / WINDOW_SIZE) as usize)?;
        Some(window.as_ref()?.get_address(offset).cast())
    }

    /// Marks all huge pages as unpopulated. Call it before truncating the file or punching a hole.
    pub(super) fn invalidate(&mut self) {
        self.populated = BitSet::default();
    }

    /// Maps and prefaults the huge page `index` of `file`, and records it in `populated`. Returns
    /// whether that succeeded.
    #[cold]
    fn populate_huge_page(&mut self, file: &File, index: u32) -> bool {
        let start = u64::from(index) * HUGE_PAGE_SIZE;
        let Some(window) = self.get_or_map_window(file, start / WINDOW_SIZE) else {
            return false;
        };
        // The kernel does not collapse a range that is entirely a hole.
        if window.populate_range(start + HUGE_PAGE_SIZE - PAGE_SIZE, PAGE_SIZE) {
            window.collapse_huge_page(start);
        }
        let is_populated = window.populate_range(start, HUGE_PAGE_SIZE);
        if is_populated {
            self.populated.insert(index);
        }
        is_populated
    }

    /// Returns the mapping of the `WINDOW_SIZE` bytes of `file` at `index * WINDOW_SIZE`, or `None`
    /// if they cannot be mapped.
    fn get_or_map_window(&mut self, file: &File, index: u64) -> Option<&MappedWindow> {
        let window_count = self.windows.len().max(index as usize + 1);
        self.windows.resize_with(window_count, || None);
        let window = &mut self.windows[index as usize];
        if window.is_none() {
            *window = MappedWindow::new(file, index * WINDOW_SIZE);
        }
        window.as_ref()
    }
}

/// [`WINDOW_SIZE`] bytes of the file, mapped at an address that is aligned for huge pages.
#[derive(Debug)]
struct MappedWindow {
    /// The start of the reserved address range that contains the aligned mapping.
    reservation_address: usize,
}

impl MappedWindow {
    const RESERVATION_LEN: usize = (WINDOW_SIZE + HUGE_PAGE_SIZE) as usize;

    /// Maps the window that starts at byte `offset` of `file`.
    fn new(file: &File, offset: u64) -> Option<Self> {
        let len = Self::RESERVATION_LEN;
        // SAFETY: the kernel chooses addresses that nothing else uses.
        let reservation = unsafe {
            mm::mmap_anonymous(ptr::null_mut(), len, ProtFlags::empty(), MapFlags::PRIVATE)
        };
        let window = Self {
            reservation_address: reservation.ok()?.expose_provenance(),
        };
        let address = window.get_address(0);
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::SHARED | MapFlags::FIXED;
        // SAFETY: this replaces a part of the reservation, to which nothing refers yet.
        unsafe {
            mm::mmap(
                address,
                WINDOW_SIZE as usize,
                protection,
                flags,
                file,
                offset,
            )
        }
        .ok()?;
        Some(window)
    }

    /// Returns the address of byte `offset` of the file, which must be within this window.
    #[inline]
    fn get_address(&self, offset: u64) -> *mut c_void {
        let alignment = HUGE_PAGE_SIZE as usize;
        let start = self.reservation_address.next_multiple_of(alignment);
        ptr::with_exposed_provenance_mut(start + (offset % WINDOW_SIZE) as usize)
    }

    /// Prefaults `len` bytes within one huge page. Returns false if an access would raise SIGBUS.
    fn populate_range(&self, offset: u64, len: u64) -> bool {
        let address = self.get_address(offset);
        // SAFETY: the bytes are within this window, and keep their values.
        unsafe { mm::madvise(address, len as usize, Advice::LinuxPopulateWrite) }.is_ok()
    }

    /// Requests a huge page for the range at `offset`, which reduces TLB misses. May fail silently.
    fn collapse_huge_page(&self, offset: u64) {
        // Available since Linux 6.1, and not yet in rustix.
        const MADV_COLLAPSE: libc::c_int = 25;
        let address = self.get_address(offset);
        // SAFETY: the bytes are within this window, and keep their values.
        unsafe { libc::madvise(address, HUGE_PAGE_SIZE as usize, MADV_COLLAPSE) };
    }
}

impl Drop for MappedWindow {
    fn drop(&mut self) {
        let reservation = ptr::with_exposed_provenance_mut(self.reservation_address);
        // SAFETY: only this window uses the reservation, and no borrow of its bytes outlives it.
        let _ = unsafe { mm::munmap(reservation, Self::RESERVATION_LEN) };
    }
}
