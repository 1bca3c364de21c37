//! Submits the cores' queued transfers to the module, advances it, and returns their completions.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use pcmdimm_cpu::core_model::{TransferCompletion, TransferKind};
use pcmdimm_device::{Completion, Device, Kind, Request, Status, SubmitError};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Time};

use super::context::SimulationContext;
use super::dma::DmaWrites;
use super::line_set::LineSet;
use super::transfer_queue::{QueuedTransfer, Requester};
use crate::dispatcher::{Dispatcher, MAX_EVENTS_PER_ITERATION};
use crate::memory::MemoryFault;
use crate::memory::state::{MemoryState, lock};
use crate::port::SIMULATION_TAG_BIT;

#[derive(Clone, Copy)]
struct OutstandingRequest {
    requester: Requester,
    line: u64,
    is_read: bool,
}

/// The result of submitting a transfer to the module.
#[derive(PartialEq, Eq)]
enum Submission {
    Accepted,
    /// The module has no free credit.
    Rejected,
    /// The transfer needs no request, and completes immediately.
    Unnecessary,
}

/// The simulation's requests to the module.
pub(super) struct MemorySystem {
    memory_state: Arc<MemoryState>,
    /// The requests in flight, indexed by tag.
    outstanding: Vec<Option<OutstandingRequest>>,
    free_tags: Vec<usize>,
    /// The lines whose latest write was an eviction, and may not be durable.
    volatile_lines: LineSet,
    dma: DmaWrites,
    /// The CPU's share of the latency of an access. It is added to every completion, so that
    /// completions stay ordered by time.
    path_latency: Time,
    /// The device's damage generation as the plugin last saw it.
    published_damage: u64,
}

impl MemorySystem {
    pub(super) fn new(memory_state: Arc<MemoryState>, device: &Device) -> Self {
        Self {
            memory_state,
            outstanding: Vec::new(),
            free_tags: Vec::new(),
            volatile_lines: LineSet::default(),
            dma: DmaWrites::default(),
            path_latency: device.settings().cpu.compute_path_latency(),
            published_damage: 0,
        }
    }

    /// Submits transfers and processes device events up to `limit`, stopping early at a completion.
    /// Returns false if nothing is left to do up to `limit`.
    pub(super) fn advance_to(
        &mut self,
        dispatcher: &mut Dispatcher,
        context: &SimulationContext,
        limit: Time,
    ) -> Result<bool, MemoryFault> {
        let is_backpressured = dispatcher.is_backpressured();
        for _ in 0..MAX_EVENTS_PER_ITERATION {
            if self.take_completions(dispatcher, context)? {
                return Ok(true);
            }
            let device = &mut dispatcher.shared.device;
            let event_time = device.next_event_time();
            let mut queue = context.transfers.borrow_mut();
            // An earlier device event comes first: its completion may let a core issue a transfer
            // that precedes the queued ones.
            let is_due = |time: Time| {
                time <= device.now()
                    || time <= limit && event_time.is_none_or(|event_time| time < event_time)
            };
            if queue.peek().is_some_and(|next| is_due(next.issue_time)) {
                let mut unnecessary = None;
                queue.submit_next(|next| {
                    let submission = self.submit_transfer(next, device)?;
                    if submission == Submission::Unnecessary {
                        unnecessary = Some((next.requester, next.issue_time.max(device.now())));
                    }
                    Ok::<_, MemoryFault>(submission != Submission::Rejected)
                })?;
                if let Some((requester, time)) = unnecessary {
                    self.notify_requester(dispatcher, context, requester, time, false);
                    return Ok(true);
                }
            } else if let Some(event_time) = event_time.filter(|&event_time| event_time <= limit) {
                device.advance(event_time);
                queue.clear_stalls();
                if is_backpressured {
                    dispatcher.poll_interfaces();
                }
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Completes all transfers. Returns whether there were any. Fails with
    /// `MemoryFault::ModuleStalled` if the module makes no progress.
    pub(super) fn drain_transfers(
        &mut self,
        dispatcher: &mut Dispatcher,
        context: &SimulationContext,
    ) -> Result<bool, MemoryFault> {
        let mut has_worked = false;
        while self.free_tags.len() < self.outstanding.len()
            || !context.transfers.borrow().is_empty()
            || !dispatcher.dma_reads.is_empty()
        {
            // With timing off the engine advances the module too, which may have freed a credit.
            context.transfers.borrow_mut().clear_stalls();
            if !self.advance_to(dispatcher, context, Time::MAX)? {
                return Err(MemoryFault::ModuleStalled);
            }
            has_worked = true;
        }
        Ok(has_worked)
    }

    /// Delivers the disk's reads without waiting for their writes into far memory.
    pub(super) fn cancel_dma(&mut self, dispatcher: &mut Dispatcher) {
        self.dma.cancel(dispatcher);
    }

    /// Copies the device's damage generation, a counter that changes when more lines may be
    /// poisoned, to the shared memory. A change makes the plugin probe pages for poison again.
    #[inline]
    pub(super) fn publish_damage(&mut self, device: &Device) {
        let generation = device.damage_generation();
        if self.published_damage != generation {
            self.published_damage = generation;
            let control = self.memory_state.stream.control();
            control.poison_generation.store(generation, Release);
        }
    }

    /// Passes the device's completions to the cores and the disk, and queues the writes of disk
    /// reads into far memory. Returns whether there were any completions.
    #[inline]
    fn take_completions(
        &mut self,
        dispatcher: &mut Dispatcher,
        context: &SimulationContext,
    ) -> Result<bool, MemoryFault> {
        let mut has_completions = dispatcher.route_completions(Time::ZERO);
        while let Some(completion) = dispatcher.shared.simulation_completions.pop_front() {
            self.handle_completion(dispatcher, context, &completion)?;
            has_completions = true;
        }
        if !dispatcher.dma_reads.is_empty() {
            for read in std::mem::take(&mut dispatcher.dma_reads) {
                self.dma.queue_writes(read, context);
            }
            has_completions = true;
        }
        Ok(has_completions)
    }

    /// Frees the tag of `completion`, unblocks its line, and notifies its requester. A failed read
    /// is reported as poisoned. Fails if the request failed and the device has a storage error.
    #[inline]
    fn handle_completion(
        &mut self,
        dispatcher: &mut Dispatcher,
        context: &SimulationContext,
        completion: &Completion,
    ) -> Result<(), MemoryFault> {
        let tag = (completion.tag ^ SIMULATION_TAG_BIT) as usize;
        let Some(request) = self.outstanding.get_mut(tag).and_then(Option::take) else {
            return Ok(());
        };
        self.free_tags.push(tag);
        let has_failed = completion.status != Status::Ok;
        if has_failed && let Some(error) = dispatcher.shared.device.storage_error() {
            return Err(MemoryFault::from_host_error(error));
        }
        self.publish_damage(&dispatcher.shared.device);
        let mut queue = context.transfers.borrow_mut();
        queue.clear_stalls();
        if request.is_read {
            queue.release_line(request.line, completion.completed);
        }
        // Writes are posted, so a failed write is reported only when its line is read.
        self.notify_requester(
            dispatcher,
            context,
            request.requester,
            completion.completed,
            has_failed && request.is_read,
        );
        Ok(())
    }

    /// Reports to `requester` that its transfer has completed at `time`.
    #[inline]
    fn notify_requester(
        &mut self,
        dispatcher: &mut Dispatcher,
        context: &SimulationContext,
        requester: Requester,
        time: Time,
        is_poisoned: bool,
    ) {
        match requester {
            Requester::Core { index, id } => {
                let completion = TransferCompletion {
                    id,
                    completion_time: time + self.path_latency,
                    is_poisoned,
                };
                context.cores[usize::from(index)]
                    .completions
                    .borrow_mut()
                    .push_back(completion);
            }
            Requester::Dma(sequence) => self.dma.complete_write(dispatcher, sequence, time),
        }
    }

    /// Converts `queued` to a request, if it needs one, and submits that to `device`. A write that
    /// cannot change a poisoned line, and a flush with nothing to persist, need none. A partial
    /// write to a poisoned line is a fault unless the guest takes machine checks.
    #[inline]
    fn submit_transfer(
        &mut self,
        queued: &QueuedTransfer,
        device: &mut Device,
    ) -> Result<Submission, MemoryFault> {
        let &QueuedTransfer {
            transfer,
            requester,
            line,
            ..
        } = queued;
        let needs_stored_bytes = match transfer {
            TransferKind::Load | TransferKind::Prefetch | TransferKind::PersistEvicted => false,
            TransferKind::FlushClean => true,
            TransferKind::Merge if device.damage_generation() != 0 => true,
            _ => queued.data.is_none(),
        };
        let mut stored = [0; LINE_LEN];
        let is_poisoned =
            needs_stored_bytes && device.read_untimed(line, &mut stored) != Ok(Status::Ok);
        let data = queued.data.as_ref().unwrap_or(&stored);
        let request = match transfer {
            TransferKind::Load | TransferKind::Prefetch => {
                Request::without_data(Kind::Read, line, LINE_SIZE).speculative()
            }
            // A partial write does not clear the poison of a line.
            TransferKind::Merge if is_poisoned && !self.memory_state.setup.has_machine_checks => {
                return Err(MemoryFault::Poisoned { address: line });
            }
            TransferKind::WriteBack | TransferKind::Persist | TransferKind::Merge
                if is_poisoned =>
            {
                return Ok(Submission::Unnecessary);
            }
            TransferKind::WriteBack => {
                let Range { start, end } = queued.byte_range;
                Request::write(line + u64::from(start), &data[start.into()..end.into()])
            }
            TransferKind::Persist | TransferKind::Merge => Request::persistent_write(line, data),
            TransferKind::FlushClean if !is_poisoned && *data != stored => {
                Request::persistent_write(line, data)
            }
            TransferKind::FlushClean if self.may_be_volatile(line, requester) => {
                Request::flush_range(line, LINE_SIZE)
            }
            TransferKind::PersistEvicted if !self.volatile_lines.is_empty() => Request::flush(),
            TransferKind::FlushClean | TransferKind::PersistEvicted => {
                return Ok(Submission::Unnecessary);
            }
        };
        self.submit_request(request, queued, device)
    }

    /// Submits `request` on behalf of `queued`, and records it as outstanding if it is accepted. It
    /// also tracks whether the line is left volatile, and counts a write for hotspots. A busy
    /// device gives `Rejected`, and any other error is a fault.
    #[inline]
    fn submit_request(
        &mut self,
        request: Request<'_>,
        queued: &QueuedTransfer,
        device: &mut Device,
    ) -> Result<Submission, MemoryFault> {
        let line = queued.line;
        let kind = request.kind();
        let tag = self
            .free_tags
            .last()
            .copied()
            .unwrap_or(self.outstanding.len());
        let time = queued.issue_time.max(device.now());
        match device.submit(time, request.with_tag(SIMULATION_TAG_BIT | tag as u64)) {
            Ok(_) => {}
            Err(SubmitError::Busy) => return Ok(Submission::Rejected),
            Err(error) => return Err(MemoryFault::from_host_error(error)),
        }
        if self.free_tags.pop().is_none() {
            self.outstanding.push(None);
        }
        self.outstanding[tag] = Some(OutstandingRequest {
            requester: queued.requester,
            line,
            is_read: kind == Kind::Read,
        });
        match kind {
            Kind::Read => {}
            _ if queued.transfer == TransferKind::PersistEvicted => {
                self.volatile_lines = LineSet::default()
            }
            Kind::Write => self.volatile_lines.insert(line),
            _ => _ = self.volatile_lines.remove(line),
        }
        if self.memory_state.setup.has_hotspots
            && matches!(kind, Kind::Write | Kind::PersistentWrite)
        {
            lock(&self.memory_state.hotspot_counters).add_write(queued.writer, line);
        }
        Ok(Submission::Accepted)
    }

    /// Whether the module's copy of `line` could still be volatile after the next fence of
    /// `flusher`: it was written by an eviction, or another requester's write of it is outstanding.
    fn may_be_volatile(&self, line: u64, flusher: Requester) -> bool {
        let is_foreign_write = |request: &OutstandingRequest| match (request.requester, flusher) {
            (
                Requester::Core { index, .. },
                Requester::Core {
                    index: flusher_index,
                    ..
                },
            ) if index == flusher_index => false,
            _ => request.line == line && !request.is_read,
        };
        self.volatile_lines.contains(line)
            || self.outstanding.iter().flatten().any(is_foreign_write)
    }
}
