//! Importing a raw file into a region.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use pcmdimm_controller::{Region, Status};
use pcmdimm_units::PAGE_LEN;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

use super::chunks::{CHUNK_SIZE, split_into_chunks};
use super::error::CopyError;
use crate::device::journaled::JournaledController;

/// Writes zeros only over addresses that held data, so that the image stays sparse.
pub(in crate::device) struct Importer<'a> {
    module: &'a mut JournaledController,
    addresses: Range<u64>,
    /// The ranges that held data before the import, in ascending order.
    written_ranges: Vec<Range<u64>>,
    is_interrupted: &'a AtomicBool,
}

impl<'a> Importer<'a> {
    /// Prepares to import into `region`, and fails if it is empty. Setting `is_interrupted` makes
    /// the import fail at its next chunk.
    pub(in crate::device) fn new(
        module: &'a mut JournaledController,
        region: Region,
        is_interrupted: &'a AtomicBool,
    ) -> Result<Self, CopyError> {
        let addresses = module.controller.region_range(region);
        if addresses.is_empty() {
            return Err(CopyError::EmptyRegion);
        }
        Ok(Self {
            written_ranges: module.written_ranges(region),
            module,
            addresses,
            is_interrupted,
        })
    }

    /// Copies `source`, whose name in errors is `name`, to the start of the region, and returns its
    /// length. If it is too long, a seekable file fails before any write, and a pipe after it has
    /// filled the region.
    pub(in crate::device) fn import_file(
        mut self,
        mut source: File,
        name: &Path,
    ) -> Result<u64, CopyError> {
        let read_error = |error| CopyError::Read {
            path: name.into(),
            error,
        };
        let start = self.addresses.start;
        let capacity = self.addresses.end - start;
        let seekable_len = get_seekable_len(&mut source);
        if let Some(len) = seekable_len.filter(|&len| len > capacity) {
            return Err(CopyError::TooLarge {
                path: name.into(),
                len,
                capacity,
            });
        }
        let mut position = 0;
        let mut chunk = Vec::new();
        loop {
            if let Some(len) = seekable_len {
                let data_start = skip_hole(&mut source, position, len).map_err(read_error)?;
                self.zero_range(start + position..start + data_start)?;
                position = data_start;
            }
            chunk.clear();
            let reader = InterruptibleReader {
                source: &source,
                is_interrupted: self.is_interrupted,
            };
            let result = reader.take(CHUNK_SIZE).read_to_end(&mut chunk);
            result.map_err(read_error)?;
            self.check_interruption(start + position)?;
            if chunk.is_empty() {
                return Ok(position);
            }
            let fitting_len = chunk.len().min((capacity - position) as usize);
            self.write_chunk(start + position, &chunk[..fitting_len])?;
            if fitting_len < chunk.len() {
                return Err(CopyError::Overflowed { capacity });
            }
            position += fitting_len as u64;
        }
    }

    /// Fails if the import is interrupted. `end_address` is the end of the data imported so far.
    fn check_interruption(&self, end_address: u64) -> Result<(), CopyError> {
        if self.is_interrupted.load(Ordering::Relaxed) {
            let byte_count = end_address - self.addresses.start;
            return Err(CopyError::ImportInterrupted { byte_count });
        }
        Ok(())
    }

    /// Writes `bytes` at `address`. Runs of zero pages go through [`Self::zero_range`].
    fn write_chunk(&mut self, address: u64, bytes: &[u8]) -> Result<(), CopyError> {
        let is_zero_by_page: Vec<_> = bytes
            .chunks(PAGE_LEN)
            .map(|page| page == &[0; PAGE_LEN][..page.len()])
            .collect();
        let mut start = 0;
        for run in is_zero_by_page.chunk_by(bool::eq) {
            let end = bytes.len().min(start + run.len() * PAGE_LEN);
            if run[0] {
                self.zero_range(address + start as u64..address + end as u64)?;
            } else {
                self.write_bytes(address + start as u64, &bytes[start..end])?;
            }
            start = end;
        }
        Ok(())
    }

    /// Writes zeros to the parts of `range` that held data before the import.
    fn zero_range(&mut self, range: Range<u64>) -> Result<(), CopyError> {
        let ranges = &self.written_ranges;
        let first_index = ranges.partition_point(|written| written.end <= range.start);
        let end_index = ranges.partition_point(|written| written.start < range.end);
        for index in first_index..end_index {
            let written = &self.written_ranges[index];
            let overlap = written.start.max(range.start)..written.end.min(range.end);
            for (address, len) in split_into_chunks(overlap) {
                self.check_interruption(address)?;
                self.write_bytes(address, &vec![0; len])?;
            }
        }
        Ok(())
    }

    /// Writes `bytes` at `address` with no modelled time or wear. Fails if the image has failed, or
    /// a line cannot store its data.
    fn write_bytes(&mut self, address: u64, bytes: &[u8]) -> Result<(), CopyError> {
        match self.module.write_untimed(address, bytes)? {
            Status::STORAGE_FAILED => Ok(self.module.check_image()?),
            Status::Poisoned { address } => Err(CopyError::Unwritable(address)),
            _ => Ok(()),
        }
    }
}

/// Reports the end of the file once `is_interrupted` is set, even if `source` is an idle pipe.
struct InterruptibleReader<'a> {
    source: &'a File,
    is_interrupted: &'a AtomicBool,
}

impl Read for InterruptibleReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const POLL_INTERVAL: Timespec = Timespec {
            tv_sec: 0,
            tv_nsec: 100_000_000,
        };
        while !self.is_interrupted.load(Ordering::Relaxed) {
            let mut descriptors = [PollFd::new(self.source, PollFlags::IN)];
            if retry_on_intr(|| poll(&mut descriptors, Some(&POLL_INTERVAL)))? > 0 {
                return self.source.read(buffer);
            }
        }
        Ok(0)
    }
}

/// Returns the length of `source`, if it is seekable, not empty, and positioned at its start.
fn get_seekable_len(source: &mut File) -> Option<u64> {
    if source.stream_position().ok()? != 0 {
        return None;
    }
    let len = source.seek(SeekFrom::End(0)).ok()?;
    source.rewind().ok()?;
    (len > 0).then_some(len)
}

/// Seeks `source`, which has `len` bytes, from `position` to its next data. Returns that position.
/// It is `len` if only a hole remains, and `position` if the file cannot report holes.
fn skip_hole(source: &mut File, position: u64, len: u64) -> io::Result<u64> {
    let data_start = match rustix::fs::seek(&*source, rustix::fs::SeekFrom::Data(position)) {
        Ok(data_start) => data_start.min(len),
        Err(Errno::NXIO) => len,
        Err(_) => position,
    };
    source.seek(SeekFrom::Start(data_start.max(position)))
}
