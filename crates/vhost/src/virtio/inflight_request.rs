//! A block request in progress. It is submitted to the module as one or more chunks.

use pcmdimm_device::{Request, SubmitError};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP};

use super::chain::{DescriptorChain, DescriptorTable};
use super::disk::SERIAL_NUMBER;
use super::error::RequestError;
use super::request::{DiskOperation, DiskRequest, HEADER_SIZE};
use super::{DiskConfig, GuestRam};

/// The tag of a chunk, which identifies its queue, its block request and its offset.
#[derive(Clone, Copy)]
pub(crate) struct ChunkTag {
    pub queue_index: u8,
    pub(super) slot: u16,
    /// The offset of the chunk in the request's data.
    pub(super) offset: u32,
}

impl From<ChunkTag> for u64 {
    fn from(tag: ChunkTag) -> Self {
        u64::from(tag.queue_index) << 48 | u64::from(tag.slot) << 32 | u64::from(tag.offset)
    }
}

impl From<u64> for ChunkTag {
    fn from(bits: u64) -> Self {
        Self {
            queue_index: (bits >> 48) as u8,
            slot: (bits >> 32) as u16,
            offset: bits as u32,
        }
    }
}

/// The data of the next write chunk, which is copied from the guest once even if it is retried.
#[derive(Default)]
pub(super) struct StagingBuffer {
    bytes: Vec<u8>,
    is_filled: bool,
}

impl StagingBuffer {
    /// Marks the data as stale, after its chunk was submitted or abandoned.
    pub(super) fn invalidate(&mut self) {
        self.is_filled = false;
    }
}

/// The state of one block request. It is reused for later requests, to retain its allocations.
#[derive(Default)]
pub(super) struct InflightRequest {
    pub head: u16,
    pub chain: DescriptorChain,
    request: DiskRequest,
    /// The number of the request's bytes that have been submitted.
    submitted_len: u64,
    /// Whether a flush must follow the data, because the write cache is disabled.
    needs_flush: bool,
    /// The number of submitted chunks that have not completed.
    in_flight_count: u32,
    status: u32,
    is_well_formed: bool,
}

impl InflightRequest {
    /// Reads and parses the chain at `head`. If that fails, the request is finished with an error
    /// status.
    pub(super) fn start(
        &mut self,
        memory: &GuestRam,
        table: DescriptorTable,
        head: u16,
        disk: DiskConfig,
    ) -> Result<(), RequestError> {
        let chain_result = self.chain.read_descriptors(memory, table, head);
        let parsed = chain_result.and_then(|()| DiskRequest::parse(&self.chain, memory, disk));
        self.head = head;
        self.submitted_len = 0;
        self.request = parsed.unwrap_or_default();
        let DiskRequest { operation, len, .. } = self.request;
        self.needs_flush = !disk.caches_writes()
            && len > 0
            && !matches!(operation, DiskOperation::Read | DiskOperation::Flush);
        self.status = match parsed {
            Ok(_) => VIRTIO_BLK_S_OK,
            Err(error) if error.is_unsupported() => VIRTIO_BLK_S_UNSUPP,
            Err(_) => VIRTIO_BLK_S_IOERR,
        };
        self.is_well_formed = parsed.is_ok();
        parsed.map(drop)
    }

    /// Whether the request was well formed, but has an error status.
    pub(super) fn has_failed(&self) -> bool {
        self.status != VIRTIO_BLK_S_OK && self.is_well_formed
    }

    /// Whether data or a final flush is still to be sent to the module. It is false after an error.
    pub(super) fn has_more_to_submit(&self) -> bool {
        self.status == VIRTIO_BLK_S_OK
            && (self.submitted_len < self.request.len || self.needs_flush)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.in_flight_count == 0 && !self.has_more_to_submit()
    }

    /// Passes the next chunk (the next part of the data, or the final flush) to `submit`, under
    /// `tag` with the chunk's offset. Returns false if the module is busy and the chunk must be
    /// retried. Any other error fails the block request, and returns true.
    pub(super) fn submit_chunk(
        &mut self,
        memory: &GuestRam,
        staging: &mut StagingBuffer,
        tag: ChunkTag,
        submit: impl FnOnce(Request<'_>) -> Result<(), SubmitError>,
    ) -> bool {
        let tag = ChunkTag {
            offset: self.submitted_len as u32,
            ..tag
        };
        let outcome = self
            .build_next_chunk(memory, staging)
            .map(|request| submit(request.with_tag(tag.into())).map(|()| request.size()));
        match outcome {
            Ok(Err(SubmitError::Busy)) => return false,
            Ok(Ok(size)) => {
                self.in_flight_count += 1;
                self.needs_flush &= self.submitted_len < self.request.len;
                self.submitted_len = self.request.len.min(self.submitted_len + size);
            }
            Ok(Err(_)) | Err(_) => self.status = VIRTIO_BLK_S_IOERR,
        }
        staging.invalidate();
        true
    }

    /// Builds the module's request for the next chunk, or the final flush once all data is
    /// submitted. A write's data is copied from guest `memory` into `staging`, unless that holds it
    /// from an earlier attempt.
    fn build_next_chunk<'a>(
        &self,
        memory: &GuestRam,
        staging: &'a mut StagingBuffer,
    ) -> Result<Request<'a>, RequestError> {
        let DiskRequest {
            operation,
            address,
            len,
        } = self.request;
        if operation == DiskOperation::Flush || self.submitted_len == len {
            return Ok(Request::flush_range(address, len));
        }
        if operation == DiskOperation::Discard {
            return Ok(Request::discard(address, len));
        }
        let address = address + self.submitted_len;
        let len = (len - self.submitted_len).min(Request::MAX_LEN);
        if operation == DiskOperation::Read {
            return Ok(Request::read(address, len));
        }
        if !staging.is_filled {
            staging.bytes.resize(len as usize, 0);
            if operation == DiskOperation::Write {
                self.chain.readable.read(
                    memory,
                    HEADER_SIZE + self.submitted_len,
                    &mut staging.bytes,
                )?;
            } else {
                staging.bytes.fill(0);
            }
            staging.is_filled = true;
        }
        Ok(Request::write(address, &staging.bytes))
    }

    /// Completes the chunk `tag`, and copies any bytes read to the guest's buffers. `result` holds
    /// those bytes, or is `None` if the chunk failed. A failed chunk or copy fails the block
    /// request.
    pub(super) fn complete_chunk(
        &mut self,
        memory: &GuestRam,
        tag: ChunkTag,
        result: Option<&[u8]>,
    ) {
        self.in_flight_count -= 1;
        let writable = &self.chain.writable;
        let is_delivered = result.is_some_and(|data| {
            data.is_empty() || writable.write(memory, tag.offset.into(), data).is_ok()
        });
        if !is_delivered {
            self.status = VIRTIO_BLK_S_IOERR;
        }
    }

    /// Writes the status byte, and the serial number for `GET_ID`. Returns the length for the used
    /// ring: the number of contiguous bytes written from the start of the writable buffers
    /// (2.7.8.2).
    pub(super) fn write_status(&self, memory: &GuestRam) -> u32 {
        let writable = &self.chain.writable;
        let Some(data_len) = writable.len().checked_sub(1) else {
            return 0;
        };
        let written_len = match self.request.operation {
            _ if self.status != VIRTIO_BLK_S_OK => 0,
            DiskOperation::GetId => {
                let serial = &SERIAL_NUMBER[..SERIAL_NUMBER.len().min(data_len as usize)];
                writable
                    .write(memory, 0, serial)
                    .map_or(0, |()| serial.len() as u64)
            }
            _ => data_len,
        };
        let has_status = writable
            .write(memory, data_len, &[self.status as u8])
            .is_ok();
        (written_len + u64::from(has_status && written_len == data_len)) as u32
    }
}
