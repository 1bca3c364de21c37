//! The image's file on the host: opening, locking, and checksummed page I/O.

use std::fs::{self, File, TryLockError};
use std::io::{self, IoSlice};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use pcmdimm_media::storage::{prefetch_bytes, split_chunks};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use rustix::fs::FallocateFlags;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::error::{ImageDamage, ImageError, Result};
use super::mapping::{HUGE_PAGE_SIZE, TmpfsMapping};
use crate::atomic_file::{PRIVATE_MODE, sync_parent_directory};

/// Locking is retried, because a killed process holds its lock until the kernel has torn it down.
const LOCK_ATTEMPT_COUNT: u32 = 50;
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The number of a page of the file, and its CRC-32.
///
/// The default is the null link. It has page number 0, which is a superblock and never a target.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(super) struct PageLink {
    page: U32,
    crc: U32,
}

impl PageLink {
    /// Creates the link to `page`, whose contents are `bytes`.
    pub(super) fn new(page: u32, bytes: &[u8]) -> Self {
        Self {
            page: page.into(),
            crc: crc32fast::hash(bytes).into(),
        }
    }

    /// Returns the page number, or `None` for the null link.
    pub(super) fn page(self) -> Option<u32> {
        Some(self.page.get()).filter(|&page| page != 0)
    }

    /// Returns the link to a copy of the same contents in `page`.
    pub(super) fn with_page(mut self, page: u32) -> Self {
        self.page.set(page);
        self
    }

    /// Fails with `ImageDamage::PageChecksum` unless `bytes` has this link's CRC-32.
    fn verify_checksum(self, bytes: &[u8]) -> Result<()> {
        if crc32fast::hash(bytes) != self.crc.get() {
            let offset = page_offset(self.page.get());
            return Err(ImageDamage::PageChecksum { offset }.into());
        }
        Ok(())
    }
}

/// Returns the byte offset of `page` in the file.
pub(super) const fn page_offset(page: u32) -> u64 {
    page as u64 * PAGE_SIZE
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileAccess {
    /// Takes a shared lock. Changes stay in memory.
    ReadOnly,
    /// Takes an exclusive lock.
    ReadWrite,
}

/// An open and locked image file.
#[derive(Debug)]
pub(super) struct ImageFile {
    file: File,
    access: FileAccess,
    /// Present for a writable file on a tmpfs.
    mapping: Option<TmpfsMapping>,
}

impl ImageFile {
    /// Opens and locks an existing regular file. Retries for about a second if another process has
    /// the lock.
    pub(super) fn open(path: &Path, access: FileAccess) -> Result<Self> {
        // The type is checked first, since opening a FIFO or a device can block or have effects.
        let metadata = fs::metadata(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => ImageError::Missing,
            _ => ImageError::from_io("opened")(error),
        })?;
        if !metadata.is_file() {
            return Err(ImageError::NotAnImage);
        }
        let file = File::options()
            .read(true)
            .write(access == FileAccess::ReadWrite)
            .open(path)
            .map_err(ImageError::from_io("opened"))?;
        Self::acquire_lock(file, access)
    }

    /// Creates and locks an empty file that only its owner can access, and syncs its directory.
    pub(super) fn create(path: &Path) -> Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(PRIVATE_MODE)
            .open(path)
            .map_err(|error| match error.kind() {
                io::ErrorKind::AlreadyExists => ImageError::Exists,
                _ => ImageError::from_io("created")(error),
            })?;
        sync_parent_directory(path);
        Self::acquire_lock(file, FileAccess::ReadWrite)
    }

    /// Locks `file`, shared if `access` is read-only. Sleeps and retries while another process has
    /// the lock, and fails with `ImageError::Locked` after `LOCK_ATTEMPT_COUNT` attempts.
    fn acquire_lock(file: File, access: FileAccess) -> Result<Self> {
        for _ in 0..LOCK_ATTEMPT_COUNT {
            let result = match access {
                FileAccess::ReadOnly => file.try_lock_shared().map(|()| None),
                FileAccess::ReadWrite => file.try_lock().map(|()| TmpfsMapping::new(&file)),
            };
            match result {
                Ok(mapping) => {
                    return Ok(Self {
                        file,
                        access,
                        mapping,
                    });
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_RETRY_INTERVAL),
                Err(TryLockError::Error(error)) => {
                    return Err(ImageError::from_io("locked")(error));
                }
            }
        }
        Err(ImageError::Locked)
    }

    #[inline]
    pub(super) fn is_writable(&self) -> bool {
        self.access == FileAccess::ReadWrite
    }

    #[inline]
    pub(super) fn is_mapped(&self) -> bool {
        self.mapping.is_some()
    }

    /// Returns the contents of `page`, unverified, if the mapping can provide them.
    #[inline]
    pub(super) fn get_mapped_page(&mut self, page: u32) -> Option<&[u8]> {
        let mapping = self.mapping.as_mut()?;
        mapping.get_bytes(&self.file, page_offset(page), PAGE_LEN)
    }

    /// Prefetches up to `len` bytes of `page` into the host's CPU cache, if it is mapped.
    #[inline]
    pub(super) fn prefetch_page(&self, page: u32, len: usize) {
        if let Some(mapping) = &self.mapping
            && let Some(address) = mapping.get_address(page_offset(page))
        {
            prefetch_bytes(address, len.min(PAGE_LEN));
        }
    }

    pub(super) fn len(&self) -> Result<u64> {
        let metadata = self.file.metadata().map_err(ImageError::from_io("read"))?;
        Ok(metadata.len())
    }

    /// Fills `buffer` from byte `offset` with a system call.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file
            .read_exact_at(buffer, offset)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => ImageError::Truncated {
                    actual: self.len().unwrap_or(0),
                    expected: offset + buffer.len() as u64,
                },
                _ => ImageError::from_io("read")(error),
            })
    }

    /// Reads the page at `link` with a system call, and verifies its checksum.
    pub(super) fn read_page(&self, link: PageLink, buffer: &mut [u8]) -> Result<()> {
        self.read(page_offset(link.page.get()), buffer)?;
        link.verify_checksum(buffer)
    }

    /// Like [`Self::read_page`], through the mapping if possible. The null link reads as zeros.
    pub(super) fn read_page_mapped(&mut self, link: PageLink, buffer: &mut [u8]) -> Result<()> {
        let Some(page) = link.page() else {
            buffer.fill(0);
            return Ok(());
        };
        let Some(bytes) = self.get_mapped_page(page) else {
            return self.read_page(link, buffer);
        };
        buffer.copy_from_slice(bytes);
        link.verify_checksum(buffer)
    }

    /// Writes `bytes` at byte `offset` with a system call.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file
            .write_all_at(bytes, offset)
            .map_err(ImageError::from_io("written"))
    }

    /// Like [`Self::write`], through the mapping if possible.
    pub(super) fn write_mapped(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        if !self.is_mapped() {
            return self.write(offset, bytes);
        }
        for (chunk_offset, range) in split_chunks(offset, bytes.len(), HUGE_PAGE_SIZE) {
            let chunk = &bytes[range];
            if let Some(mapping) = &mut self.mapping
                && let Some(target) = mapping.get_or_allocate(&self.file, chunk_offset, chunk.len())
            {
                target.copy_from_slice(chunk);
            } else {
                self.write(chunk_offset, chunk)?;
            }
        }
        Ok(())
    }

    /// Writes consecutive whole pages, starting at `first_page`.
    pub(super) fn write_pages(&self, first_page: u32, pages: &[IoSlice<'_>]) -> Result<()> {
        let written_len =
            rustix::io::pwritev(&self.file, pages, page_offset(first_page)).unwrap_or(0);
        // After a short or failed write, single writes finish the job or report the error.
        for (page, bytes) in (first_page..).zip(pages).skip(written_len / PAGE_LEN) {
            self.write(page_offset(page), bytes)?;
        }
        Ok(())
    }

    /// Waits until all written data is on the host's disk.
    pub(super) fn sync_data(&self) -> Result<()> {
        let result = self.file.sync_data();
        result.map_err(ImageError::from_io("written"))
    }

    /// Deallocates `len` bytes at `offset`. An error is ignored, since it only wastes space.
    pub(super) fn punch_hole(&mut self, offset: u64, len: u64) {
        self.mapping.iter_mut().for_each(TmpfsMapping::invalidate);
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = rustix::fs::fallocate(&self.file, flags, offset, len);
    }

    /// Shortens the file to `len` bytes. An error is ignored, since it only wastes space.
    pub(super) fn truncate(&mut self, len: u64) {
        self.mapping.iter_mut().for_each(TmpfsMapping::invalidate);
        let _ = self.file.set_len(len);
    }
}
