//! A split virtqueue: the available ring, the used ring, and notifications in both directions
//! (2.7).

use std::collections::VecDeque;
use std::fs::File;
use std::io::Write;
use std::num::Wrapping;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{Error, Queue, QueueOwnedT, QueueState, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use super::chain::DescriptorTable;
use super::inflight::InflightLog;
use super::{GuestRam, InflightRegion, MAX_QUEUE_SIZE};

/// The size of a virtqueue, and the guest-physical addresses of its three parts.
#[derive(Clone, Copy, Default)]
pub(crate) struct RingLayout {
    pub size: u16,
    pub descriptor_table: u64,
    pub available_ring: u64,
    pub used_ring: u64,
}

pub(crate) struct SplitRing {
    pub(super) index: u8,
    pub(super) memory: GuestRam,
    queue: Queue,
    inflight_log: Option<InflightLog>,
    /// Heads left in flight by an earlier process.
    recovered_heads: VecDeque<u16>,
    /// Whether new heads are taken.
    pub is_enabled: bool,
    /// Set when the driver has corrupted the ring, which is then ignored until it is restarted.
    is_broken: bool,
    /// Whether a used entry was published since the last check for a due interrupt.
    has_unnotified_entries: bool,
    call_fd: Option<Arc<File>>,
    pub error_fd: Option<Arc<File>>,
}

impl SplitRing {
    /// Creates a disabled ring that resumes at the used index in `memory`, with the requests that
    /// `inflight` has logged. `event_idx` indicates whether `VIRTIO_RING_F_EVENT_IDX` was
    /// negotiated.
    pub(crate) fn start(
        index: u8,
        memory: GuestRam,
        layout: RingLayout,
        event_idx: bool,
        inflight: Option<&InflightRegion>,
    ) -> Result<Self, Error> {
        let mut queue = Queue::try_from(QueueState {
            max_size: MAX_QUEUE_SIZE,
            next_avail: 0,
            next_used: 0,
            event_idx_enabled: event_idx,
            size: layout.size,
            ready: true,
            desc_table: layout.descriptor_table,
            avail_ring: layout.available_ring,
            used_ring: layout.used_ring,
        })?;
        if !is_ring_in_memory(&queue, &memory) {
            return Err(Error::FindMemoryRegion);
        }
        // No vhost-user message carries the used index, and a new driver resets it.
        let used_index = queue.used_idx(&memory, Ordering::Acquire)?.0;
        queue.set_next_used(used_index);
        let mut inflight_log = inflight.and_then(|region| region.get_queue_log(index, layout.size));
        let recovered = inflight_log.as_mut().map_or_else(Vec::new, |inflight_log| {
            inflight_log.recover_heads(used_index)
        });
        // Heads are taken in order, and each taken head is either used or logged; without a log,
        // heads are also used in order. So the available index follows from those. QEMU's base is
        // equal, because a stop drains the ring. cloud-hypervisor's base is the driver's available
        // index, and would skip waiting requests.
        queue.set_next_avail(used_index.wrapping_add(recovered.len() as u16));
        Ok(Self {
            index,
            memory,
            queue,
            inflight_log,
            recovered_heads: recovered.into(),
            is_enabled: false,
            is_broken: false,
            has_unnotified_entries: false,
            call_fd: None,
            error_fd: None,
        })
    }

    /// Sets the interrupt descriptor, and signals it in case an earlier interrupt was lost.
    pub(crate) fn set_call_fd(&mut self, call_fd: Option<Arc<File>>) {
        self.call_fd = call_fd;
        signal_event(self.call_fd.as_deref());
    }

    /// Switches to `memory`, unless that lacks the ring: QEMU resizes a region by removing it and
    /// adding it again while the ring runs.
    pub(crate) fn set_memory(&mut self, memory: &GuestRam) {
        if is_ring_in_memory(&self.queue, memory) {
            self.memory = memory.clone();
        }
    }

    pub(crate) fn next_available_index(&self) -> u16 {
        self.queue.next_avail()
    }

    pub(super) fn descriptor_table(&self) -> DescriptorTable {
        DescriptorTable {
            start: GuestAddress(self.queue.desc_table()),
            len: self.queue.size().into(),
        }
    }

    /// Whether the ring has an in-flight log, which makes out-of-order completion safe across a
    /// restart.
    pub(super) fn tracks_inflight(&self) -> bool {
        self.inflight_log.is_some()
    }

    /// Whether requests that an earlier server process left in flight have yet to be taken again.
    pub(super) fn has_recovered_heads(&self) -> bool {
        !self.recovered_heads.is_empty()
    }

    /// Returns whether the driver has queued a descriptor chain that has not been taken. It is
    /// false for a disabled or broken ring.
    pub(crate) fn has_available_heads(&self) -> bool {
        let available = self.queue.avail_idx(&self.memory, Ordering::Acquire);
        self.is_enabled
            && !self.is_broken
            && available.is_ok_and(|Wrapping(index)| index != self.queue.next_avail())
    }

    /// Returns the unvalidated head that [`Self::take_head`] would return after `skip_count`
    /// others.
    pub(super) fn peek_head(&self, skip_count: u16) -> Option<u16> {
        let next = self.queue.next_avail();
        let available = self
            .queue
            .avail_idx(&self.memory, Ordering::Acquire)
            .ok()?
            .0;
        if available.wrapping_sub(next) <= skip_count {
            return None;
        }
        let position = next
            .wrapping_add(skip_count)
            .checked_rem(self.queue.size())?;
        // The entries follow the ring's `flags` and `idx` fields.
        let entry_offset = 4 + 2 * u64::from(position);
        let address = self.queue.avail_ring().checked_add(entry_offset)?;
        self.memory
            .load(GuestAddress(address), Ordering::Relaxed)
            .ok()
            .map(u16::from_le)
    }

    /// Takes the next request, and returns its head: the index of its first descriptor. Those that
    /// an earlier process left in flight come first. Returns `None` if the ring is empty, disabled
    /// or broken; an invalid head marks it as broken.
    pub(super) fn take_head(&mut self) -> Option<u16> {
        if let Some(head) = self.recovered_heads.pop_front() {
            return Some(head);
        }
        if !self.is_enabled || self.is_broken {
            return None;
        }
        let taken = self
            .queue
            .iter(&self.memory)
            .map(|mut chains| chains.next());
        let head = match taken {
            Ok(chain) => chain?.head_index(),
            Err(error) => return self.mark_broken(&error),
        };
        if head >= self.queue.size() {
            self.queue.go_to_previous_position();
            return self.mark_broken(&Error::InvalidDescriptorIndex);
        }
        if let Some(log) = &mut self.inflight_log {
            log.record_taken(head);
        }
        Some(head)
    }

    /// Adds `head` to the used ring, with `len` bytes written.
    pub(super) fn publish_used(&mut self, head: u16, len: u32) {
        if let Some(log) = &self.inflight_log {
            log.begin_publish(head);
        }
        if let Err(error) = self.queue.add_used(&self.memory, head, len) {
            self.mark_broken(&error);
        }
        if let Some(log) = &self.inflight_log {
            log.end_publish(head, self.queue.next_used());
        }
        self.has_unnotified_entries = true;
    }

    /// Interrupts the driver for newly published entries, unless it has suppressed that (2.7.7).
    pub(crate) fn notify_driver(&mut self) {
        if !std::mem::take(&mut self.has_unnotified_entries) {
            return;
        }
        let is_due = self.queue.needs_notification(&self.memory).unwrap_or(true);
        // Without event indices, virtio-queue always returns true and does not check the flag.
        let is_suppressed = !self.queue.event_idx_enabled() && {
            let flags = self
                .memory
                .load(GuestAddress(self.queue.avail_ring()), Ordering::Relaxed);
            u32::from(flags.map_or(0, u16::from_le)) & VRING_AVAIL_F_NO_INTERRUPT != 0
        };
        if is_due && !is_suppressed {
            signal_event(self.call_fd.as_deref());
        }
    }

    /// Asks the driver to send a notification (a kick) for its next request. Returns false if a
    /// request that can be taken has already arrived.
    pub(crate) fn enable_kicks(&mut self) -> bool {
        let has_requests = self
            .queue
            .enable_notification(&self.memory)
            .unwrap_or(false);
        !(has_requests && self.is_enabled && !self.is_broken)
    }

    /// Asks the driver not to send a notification when it queues a request.
    pub(crate) fn disable_kicks(&mut self) {
        // A failure only causes unnecessary kicks.
        let _ = self.queue.disable_notification(&self.memory);
    }

    /// Stops serving the ring. The first call logs `error` and signals the error descriptor. It
    /// always returns `None`, for `take_head` to pass on.
    fn mark_broken(&mut self, error: &Error) -> Option<u16> {
        if !std::mem::replace(&mut self.is_broken, true) {
            let index = self.index;
            log::warn!("the guest corrupted block queue {index} ({error}); it stops until a reset");
            signal_event(self.error_fd.as_deref());
        }
        None
    }
}

/// Whether all three parts of `queue` are in `memory`, with the sizes of section 2.7. Unlike
/// `QueueT::is_valid`, it logs no error.
fn is_ring_in_memory(queue: &Queue, memory: &GuestRam) -> bool {
    let size = usize::from(queue.size());
    let is_mapped = |start, len| memory.check_range(GuestAddress(start), len);
    is_mapped(queue.desc_table(), 16 * size)
        && is_mapped(queue.avail_ring(), 6 + 2 * size)
        && is_mapped(queue.used_ring(), 6 + 8 * size)
}

/// Increments the eventfd `event`, if there is one, and ignores a failure.
fn signal_event(event: Option<&File>) {
    if let Some(mut event) = event {
        // A disconnected front end is detected on its socket.
        let _ = event.write(&1_u64.to_ne_bytes());
    }
}
