//! The data plane of one connection: its running virtqueues, which the host polls.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use pcmdimm_device::{Completion, Device, Request, Status, SubmitError};
use rustix::event::{Timespec, epoll};

use crate::virtio::{ChunkTag, DiskConfig, MAX_QUEUE_COUNT, PrefetchHint, RequestQueue};

/// The host's port to the device, through which a [`BlockInterface`] submits requests.
pub trait RequestPort {
    /// Submits `request` at the current time. The host later passes its completion, with the same
    /// tag, to [`BlockInterface::complete_request`].
    fn submit(&mut self, request: Request<'_>) -> Result<(), SubmitError>;

    /// The device, for untimed access.
    fn device(&mut self) -> &mut Device;

    /// Whether requests must stay in their queue until [`BlockInterface::ring_doorbell`].
    fn awaits_doorbells(&self) -> bool;
}

/// The running virtqueues of one front end. No method blocks.
pub struct BlockInterface {
    pub(crate) disk: DiskConfig,
    queues: Vec<ActiveQueue>,
    /// The queue that is polled first, and so gets the next free credit. It rotates for fairness.
    first_poll_index: usize,
    /// Watches the kick descriptors edge-triggered, because reading one may block.
    kick_epoll: OwnedFd,
    is_closed: bool,
    /// The value of [`RequestPort::awaits_doorbells`] at the latest poll.
    awaits_doorbells: bool,
}

struct ActiveQueue {
    queue: RequestQueue,
    kick: File,
    /// Whether requests may be taken: true from a doorbell until the ring is found empty.
    is_kicked: bool,
}

impl BlockInterface {
    pub(crate) fn new(disk: DiskConfig) -> io::Result<Self> {
        let kick_epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Self {
            disk,
            queues: Vec::new(),
            first_poll_index: 0,
            kick_epoll,
            is_closed: false,
            awaits_doorbells: false,
        })
    }

    /// Starts serving `queue`, whose driver signals new requests through the eventfd `kick`. A
    /// closed interface drops the queue instead.
    pub(crate) fn add_queue(&mut self, queue: RequestQueue, kick: File) -> io::Result<()> {
        let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
        epoll::add(&self.kick_epoll, &kick, epoll::EventData::new_u64(0), flags)?;
        if !self.is_closed {
            self.queues.push(ActiveQueue {
                queue,
                kick,
                is_kicked: true,
            });
        }
        Ok(())
    }

    /// Stops polling the queue `index` and watching its kick descriptor. Returns the queue, or
    /// `None` if it is not running.
    pub(crate) fn remove_queue(&mut self, index: u8) -> Option<RequestQueue> {
        let position = self
            .queues
            .iter()
            .position(|active| active.queue.index() == index)?;
        let active = self.queues.remove(position);
        // Closing is not enough, because the front end keeps the file description open.
        let _ = epoll::delete(&self.kick_epoll, &active.kick);
        Some(active.queue)
    }

    /// Drops all queues, and ignores queues that are added later.
    pub(crate) fn close(&mut self) {
        self.is_closed = true;
        self.queues.clear();
    }

    pub(crate) fn queues_mut(&mut self) -> impl Iterator<Item = &mut RequestQueue> {
        self.queues.iter_mut().map(|active| &mut active.queue)
    }

    pub(crate) fn find_queue(&mut self, index: u8) -> Option<&mut RequestQueue> {
        self.queues_mut().find(|queue| queue.index() == index)
    }

    /// Sends the interrupts that are due and submits a bounded number of requests. Returns whether
    /// any queue made progress. A request that is rejected as busy is retried by the next poll.
    pub fn poll(&mut self, port: &mut impl RequestPort) -> bool {
        let queue_count = self.queues.len();
        let first = self.first_poll_index.min(queue_count);
        let mut has_progressed = false;
        self.awaits_doorbells = port.awaits_doorbells();
        for position in (first..queue_count).chain(0..first) {
            let ActiveQueue {
                queue, is_kicked, ..
            } = &mut self.queues[position];
            *is_kicked |= !self.awaits_doorbells;
            if !*is_kicked {
                queue.ring.notify_driver();
            } else if queue.poll(self.disk, |request, hint| {
                submit_request(port, request, hint)
            }) {
                report_errors(queue, port);
                has_progressed = true;
                self.first_poll_index = position + 1;
            } else if self.awaits_doorbells && !queue.is_blocked() {
                *is_kicked = !queue.enable_kicks();
            }
        }
        has_progressed
    }

    /// Handles the completion of a submitted request. The next poll interrupts the driver.
    pub fn complete_request(&mut self, completion: &Completion, port: &mut impl RequestPort) {
        let tag = ChunkTag::from(completion.tag);
        if let Some(queue) = self.find_queue(tag.queue_index) {
            let is_ok = completion.status == Status::Ok;
            queue.complete_chunk(tag, is_ok.then_some(&completion.data));
            report_errors(queue, port);
        }
    }

    /// Asks the driver to notify (kick) each queue of new requests. Returns false if a request can
    /// be taken already, which forbids sleeping. It does nothing and returns true while requests
    /// wait for `ring_doorbell`.
    pub fn prepare_to_sleep(&mut self) -> bool {
        self.awaits_doorbells || self.queues_mut().all(RequestQueue::enable_kicks)
    }

    /// A descriptor that becomes readable when the driver kicks a queue.
    pub fn wake_fd(&self) -> BorrowedFd<'_> {
        self.kick_epoll.as_fd()
    }

    /// Drains [`wake_fd`](Self::wake_fd), and disables kicks unless they serve as doorbells.
    pub fn resume_after_sleep(&mut self) {
        let mut events = [MaybeUninit::uninit(); MAX_QUEUE_COUNT as usize];
        // An event that is missed here only ends the next sleep early.
        let _ = epoll::wait(&self.kick_epoll, &mut events, Some(&Timespec::default()));
        if !self.awaits_doorbells {
            for queue in self.queues_mut() {
                queue.ring.disable_kicks();
            }
        }
    }

    /// Allows polls to take requests from the queue `queue_index`, or from all queues if it is
    /// `None`. Returns whether those queues have any requests.
    pub fn ring_doorbell(&mut self, queue_index: Option<u8>) -> bool {
        let mut has_requests = false;
        for active in &mut self.queues {
            if queue_index.is_none_or(|index| index == active.queue.index())
                && active.queue.ring.has_available_heads()
            {
                active.is_kicked = true;
                has_requests = true;
            }
        }
        has_requests
    }

    /// Whether a request is waiting for [`ring_doorbell`](Self::ring_doorbell).
    pub fn has_unannounced_requests(&self) -> bool {
        self.queues
            .iter()
            .any(|active| !active.is_kicked && active.queue.ring.has_available_heads())
    }

    /// Returns, in order, the guest-physical ranges that will receive the data of `completion`.
    pub fn list_dma_targets(&mut self, completion: &Completion) -> Vec<Range<u64>> {
        let tag = ChunkTag::from(completion.tag);
        match self.find_queue(tag.queue_index) {
            Some(queue) => queue.list_dma_targets(tag, completion.data.len()),
            None => Vec::new(),
        }
    }
}

/// Moves the new error counts of `queue` into the device's statistics.
fn report_errors(queue: &mut RequestQueue, port: &mut impl RequestPort) {
    if let Some(errors) = queue.unreported_errors.take() {
        port.device().count_disk_errors(errors);
    }
}

/// Submits `request`, after prefetching the device's state for the later request `hint`.
fn submit_request(
    port: &mut impl RequestPort,
    request: Request<'_>,
    hint: Option<PrefetchHint>,
) -> Result<(), SubmitError> {
    if let Some(PrefetchHint { address, is_read }) = hint {
        port.device().prefetch_page_state(address, is_read);
    }
    port.submit(request)
}
