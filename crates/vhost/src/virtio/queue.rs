//! A request queue, which moves block requests between a ring and the module.

use std::collections::VecDeque;

use pcmdimm_device::{DiskErrors, Request, SubmitError};

use super::error::RequestError;
use super::inflight_request::{InflightRequest, StagingBuffer};
use super::lookahead::{Lookahead, PrefetchHint};
use super::{ChunkTag, DiskConfig, SplitRing};

/// Bounds a poll, so that a full ring does not delay completions that are due.
const MAX_CHUNKS_PER_POLL: usize = 4;

pub(crate) struct RequestQueue {
    pub ring: SplitRing,
    /// The requests by slot. Their number is limited to the ring's size, even if the driver repeats
    /// a head.
    requests: Vec<InflightRequest>,
    free_slots: Vec<u16>,
    /// The request that has chunks left to submit. Later requests stay in the ring.
    submitting_slot: Option<u16>,
    staging: StagingBuffer,
    lookahead: Lookahead,
    /// The slots of unpublished requests, oldest first, if they must be published in order.
    publish_order: VecDeque<u16>,
    has_warned: bool,
    /// The error counts that have not been added to the statistics yet.
    pub unreported_errors: Option<DiskErrors>,
}

impl RequestQueue {
    pub(crate) fn new(ring: SplitRing) -> Self {
        Self {
            ring,
            requests: Vec::new(),
            free_slots: Vec::new(),
            submitting_slot: None,
            staging: StagingBuffer::default(),
            lookahead: Lookahead::default(),
            publish_order: VecDeque::new(),
            has_warned: false,
            unreported_errors: None,
        }
    }

    pub(crate) fn index(&self) -> u8 {
        self.ring.index
    }

    /// Whether everything taken from the ring has been returned to it.
    pub(crate) fn is_drained(&self) -> bool {
        self.free_slots.len() == self.requests.len() && !self.ring.has_recovered_heads()
    }

    /// Sends any due interrupt, and passes a bounded number of chunks to `submit`. Returns whether
    /// it made progress.
    ///
    /// With the first chunk of a request, `submit` also gets a hint about a later request.
    pub(crate) fn poll(
        &mut self,
        disk: DiskConfig,
        mut submit: impl FnMut(Request<'_>, Option<PrefetchHint>) -> Result<(), SubmitError>,
    ) -> bool {
        self.ring.notify_driver();
        let chunk_count = (0..MAX_CHUNKS_PER_POLL)
            .take_while(|_| self.submit_next_chunk(disk, &mut submit))
            .count();
        self.ring.notify_driver();
        chunk_count > 0
    }

    /// Completes a chunk that [`poll`](Self::poll) submitted, and returns any requests that this
    /// finishes to the driver. `result` holds the bytes read, if any, or is `None` if the chunk
    /// failed.
    pub(crate) fn complete_chunk(&mut self, tag: ChunkTag, result: Option<&[u8]>) {
        let request = &mut self.requests[usize::from(tag.slot)];
        request.complete_chunk(&self.ring.memory, tag, result);
        self.publish_finished(tag.slot);
    }

    /// Returns the guest-physical ranges that will receive the `len` bytes of the read chunk `tag`.
    pub(crate) fn list_dma_targets(&self, tag: ChunkTag, len: usize) -> Vec<std::ops::Range<u64>> {
        self.requests[usize::from(tag.slot)]
            .chain
            .writable
            .list_ranges(tag.offset.into(), len)
    }

    /// Asks the driver to send a notification (a kick) for its next request. Returns false if a
    /// poll could take a request now.
    pub(crate) fn enable_kicks(&mut self) -> bool {
        self.ring.enable_kicks() || self.is_blocked()
    }

    /// Whether the next request has to wait for an earlier one.
    pub(crate) fn is_blocked(&self) -> bool {
        self.submitting_slot.is_some() || self.is_full()
    }

    /// Sends any due interrupt and enables kicks, as the next back end expects. Returns the next
    /// available index.
    pub(crate) fn stop(mut self) -> u16 {
        self.ring.notify_driver();
        self.ring.enable_kicks();
        self.ring.next_available_index()
    }

    /// Whether as many requests are in progress as the ring has descriptors.
    fn is_full(&self) -> bool {
        self.requests.len() - self.free_slots.len() >= self.ring.descriptor_table().len as usize
    }

    /// Submits the next chunk, starting a new request if needed. Returns whether it made progress.
    fn submit_next_chunk(
        &mut self,
        disk: DiskConfig,
        submit: impl FnOnce(Request<'_>, Option<PrefetchHint>) -> Result<(), SubmitError>,
    ) -> bool {
        let Some(slot) = self.submitting_slot.or_else(|| self.start_request(disk)) else {
            return false;
        };
        let is_new = self.submitting_slot.replace(slot).is_none();
        let hint = is_new
            .then(|| self.lookahead.peek_request(&self.ring, disk))
            .flatten();
        let submit = |chunk: Request<'_>| submit(chunk, hint);
        let request = &mut self.requests[usize::from(slot)];
        let tag = ChunkTag {
            queue_index: self.ring.index,
            slot,
            offset: 0,
        };
        if request.has_more_to_submit()
            && !request.submit_chunk(&self.ring.memory, &mut self.staging, tag, submit)
        {
            return false;
        }
        if !request.has_more_to_submit() {
            self.submitting_slot = None;
            self.publish_finished(slot);
        }
        true
    }

    /// Takes the next descriptor chain from the ring and parses it. Returns its index in
    /// `requests`, or `None` if the queue is full or the ring is empty. A rejected request gets an
    /// index too, and an error status.
    fn start_request(&mut self, disk: DiskConfig) -> Option<u16> {
        if self.is_full() {
            return None;
        }
        let head = self.ring.take_head()?;
        self.staging.invalidate();
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.requests.push(InflightRequest::default());
            self.requests.len() as u16 - 1
        });
        if !self.ring.tracks_inflight() {
            self.publish_order.push_back(slot);
        }
        let request = &mut self.requests[usize::from(slot)];
        if let Err(error) =
            request.start(&self.ring.memory, self.ring.descriptor_table(), head, disk)
        {
            self.report_rejection(error);
        }
        Some(slot)
    }

    /// Counts and logs a rejected request. Only the first malformed one is logged as a warning,
    /// because drivers probe for request types, and a guest must not be able to flood the log.
    fn report_rejection(&mut self, error: RequestError) {
        let counts = self.unreported_errors.get_or_insert_default();
        let mut level = log::Level::Debug;
        if error.is_unsupported() {
            counts.unsupported += 1;
        } else {
            counts.malformed += 1;
            if !std::mem::replace(&mut self.has_warned, true) {
                level = log::Level::Warn;
            }
        }
        let index = self.ring.index;
        log::log!(level, "rejected a request on block queue {index}: {error}");
    }

    /// Returns finished requests to the driver, after the one in `slot` has progressed. With an
    /// in-flight log that is only this request; without one they are returned in submission order.
    fn publish_finished(&mut self, slot: u16) {
        if self.ring.tracks_inflight() {
            self.publish_if_finished(slot);
            return;
        }
        while let Some(&oldest) = self.publish_order.front()
            && self.publish_if_finished(oldest)
        {
            self.publish_order.pop_front();
        }
    }

    /// Returns the request in `slot` to the driver if it is finished, and returns whether it was.
    fn publish_if_finished(&mut self, slot: u16) -> bool {
        let request = &self.requests[usize::from(slot)];
        let is_finished = request.is_finished() && self.submitting_slot != Some(slot);
        if is_finished {
            if request.has_failed() {
                self.unreported_errors.get_or_insert_default().failed += 1;
            }
            let len = request.write_status(&self.ring.memory);
            self.ring.publish_used(request.head, len);
            self.free_slots.push(slot);
        }
        is_finished
    }
}

#[cfg(test)]
mod tests {
    use virtio_queue::desc::split::Descriptor;
    use vm_memory::{Bytes, GuestAddress};

    use super::*;
    use crate::virtio::{GuestRam, RingLayout};

    #[test]
    fn staged_data_of_a_failed_write_is_not_reused() {
        let memory = GuestRam::from_ranges(&[(GuestAddress(0), 0x2000)]).unwrap();
        let zero_8_mib = [13_u64, 0, 0, 16384].map(u64::to_le_bytes).concat();
        let write = [&[1_u64, 0].map(u64::to_le_bytes).concat()[..], &[7; 512]].concat();
        for (head, address, bytes) in [(0, 0x1000, zero_8_mib), (2, 0x1100, write)] {
            memory.write_slice(&bytes, GuestAddress(address)).unwrap();
            let descriptor = Descriptor::new(address, bytes.len() as u32, 1, head + 1);
            let table_address = 0x100 + 16 * u64::from(head);
            memory
                .write_obj(descriptor, GuestAddress(table_address))
                .unwrap();
            memory
                .write_obj(
                    Descriptor::new(0x1f00, 1, 2, 0),
                    GuestAddress(table_address + 16),
                )
                .unwrap();
        }
        memory
            .write_obj([0_u16, 2, 0, 2], GuestAddress(0x200))
            .unwrap();
        let layout = RingLayout {
            size: 4,
            descriptor_table: 0x100,
            available_ring: 0x200,
            used_ring: 0x300,
        };
        let mut queue =
            RequestQueue::new(SplitRing::start(0, memory, layout, false, None).unwrap());
        queue.ring.is_enabled = true;
        let disk = DiskConfig::new(0..16 << 20);

        let mut first_tag = None;
        queue.poll(disk, |request, _| {
            let is_first = *first_tag.get_or_insert(request.tag()) == request.tag();
            if is_first {
                Ok(())
            } else {
                Err(SubmitError::Busy)
            }
        });
        queue.complete_chunk(first_tag.unwrap().into(), None);
        let mut written = Vec::new();
        queue.poll(disk, |request, _| {
            written.extend_from_slice(request.data());
            Ok(())
        });
        assert!(written == [7; 512], "{} bytes", written.len());
    }
}
