//! Exporting a region to a raw file or a stream.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use pcmdimm_controller::{Region, Status};

use super::chunks::split_into_chunks;
use super::error::CopyError;
use crate::atomic_file::{PRIVATE_MODE, PendingFile};
use crate::device::journaled::JournaledController;

/// The file is synced after this many bytes, which bounds how long a sync delays an interruption.
const SYNC_INTERVAL: usize = 64 << 20;

pub(in crate::device) struct Exporter<'a> {
    module: &'a mut JournaledController,
    region: Region,
    addresses: Range<u64>,
    /// Whether a poisoned line is exported as zeros with a warning. Otherwise it is an error.
    zero_unreadable: bool,
}

impl<'a> Exporter<'a> {
    /// Prepares to export `region`, and fails if it is empty. With `zero_unreadable`, a poisoned
    /// line is exported as zeros with a warning; otherwise it is an error.
    pub(in crate::device) fn new(
        module: &'a mut JournaledController,
        region: Region,
        zero_unreadable: bool,
    ) -> Result<Self, CopyError> {
        let addresses = module.controller.region_range(region);
        if addresses.is_empty() {
            return Err(CopyError::EmptyRegion);
        }
        Ok(Self {
            module,
            region,
            addresses,
            zero_unreadable,
        })
    }

    /// Writes the region's written ranges to a sparse file, which then atomically replaces `path`.
    /// Once `is_interrupted` is set, fails at the next chunk and leaves `path` unchanged.
    pub(in crate::device) fn write_file(
        mut self,
        path: &Path,
        is_interrupted: &AtomicBool,
    ) -> Result<(), CopyError> {
        let write_error = |error| CopyError::Write {
            path: path.into(),
            error,
        };
        let destination = path.canonicalize().unwrap_or_else(|_| path.into());
        let pending = PendingFile::create(&destination, PRIVATE_MODE).map_err(write_error)?;
        let file = pending.as_file();
        let Range { start, end } = self.addresses;
        file.set_len(end - start).map_err(write_error)?;
        let mut unsynced_len = 0;
        let written_ranges = self.module.written_ranges(self.region);
        for (address, len) in written_ranges.into_iter().flat_map(split_into_chunks) {
            if is_interrupted.load(Ordering::Relaxed) {
                return Err(CopyError::ExportInterrupted { path: path.into() });
            }
            let bytes = self.read_chunk(address, len)?;
            file.write_all_at(&bytes, address - start)
                .map_err(write_error)?;
            unsynced_len += len;
            if unsynced_len >= SYNC_INTERVAL {
                file.sync_data().map_err(write_error)?;
                unsynced_len = 0;
            }
        }
        self.module.check_image()?;
        pending.commit().map_err(write_error)
    }

    /// Writes the whole region to `stream`, whose name in errors is `name`. A broken pipe ends the
    /// export without an error.
    pub(in crate::device) fn write_stream(
        mut self,
        mut stream: impl Write,
        name: &Path,
    ) -> Result<(), CopyError> {
        for (address, len) in split_into_chunks(self.addresses.clone()) {
            match stream.write_all(&self.read_chunk(address, len)?) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                result => result.map_err(|error| CopyError::Write {
                    path: name.into(),
                    error,
                })?,
            }
        }
        Ok(())
    }

    /// Reads `len` bytes at `address` in no modelled time. Fails if the image has failed, or if a
    /// line is poisoned and `zero_unreadable` is not set; if it is set, logs a warning instead.
    fn read_chunk(&mut self, address: u64, len: usize) -> Result<Vec<u8>, CopyError> {
        let mut bytes = vec![0; len];
        if let Status::Poisoned { address } = self.module.read_untimed(address, &mut bytes)? {
            self.module.check_image()?;
            if !self.zero_unreadable {
                return Err(CopyError::Unreadable(address));
            }
            log::warn!("the line at {address:#x}, and maybe others near it, is exported as zeros");
        }
        Ok(bytes)
    }
}
