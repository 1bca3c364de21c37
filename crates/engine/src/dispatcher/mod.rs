//! Polls the attached interfaces, advances the device, and delivers completions when they are due.

mod disk_timing;

use std::collections::VecDeque;
use std::ops::Range;

use pcmdimm_cpu::stream::{AddressTarget, MemoryMap};
use pcmdimm_device::Status;
use pcmdimm_units::Time;

use crate::interface::{Interface, PollOutcome};
use crate::lateness::LatenessTracker;
use crate::port::{CompletionDelivery, DevicePort, InterfaceId, InterfaceState, SharedDevice};
use crate::timing::TimingMode;

/// The maximum number of device events between two polls of the interfaces and commands.
pub(crate) const MAX_EVENTS_PER_ITERATION: usize = 256;

/// How far the device may run ahead of the clock, in host time.
const MAX_LOOKAHEAD: Time = Time::from_us(12);

/// A completed disk read whose buffer is at least partly in far memory.
pub(crate) struct DmaRead {
    pub delivery: CompletionDelivery,
    pub targets: Vec<DmaTarget>,
}

/// A contiguous part of a read's data that is written to far memory.
pub(crate) struct DmaTarget {
    pub far_offset: u64,
    pub data_range: Range<usize>,
}

/// An attached interface with its requests in flight.
struct InterfaceSlot {
    interface: Box<dyn Interface>,
    state: InterfaceState,
    /// Completions that the device has reached and the clock has not, earliest first.
    deferred: VecDeque<CompletionDelivery>,
}

impl InterfaceSlot {
    #[inline]
    fn poll(&mut self, shared: &mut SharedDevice) -> PollOutcome {
        let state = &mut self.state;
        self.interface.poll(&mut DevicePort { shared, state })
    }

    /// Passes `delivery` to the interface, and on the host's clock records its lateness.
    fn deliver_completion(
        &mut self,
        delivery: CompletionDelivery,
        shared: &mut SharedDevice,
        tracker: &mut LatenessTracker,
    ) {
        let deadline = delivery.completion.completed - delivery.acceptance_delay;
        let latency = delivery.completion.latency();
        let state = &mut self.state;
        state.in_flight_count -= 1;
        self.interface
            .complete_request(delivery.completion, &mut DevicePort { shared, state });
        if matches!(shared.timing, TimingMode::Host { .. }) {
            let lateness = shared.now() - deadline;
            tracker.record_lateness(lateness);
            tracker.record_deadline(lateness, latency);
        }
    }
}

/// Moves requests and completions between the interfaces and the device.
pub(crate) struct Dispatcher {
    pub shared: SharedDevice,
    pub lateness: LatenessTracker,
    /// The time at which requests are taken although their doorbell has not been seen.
    pub doorbell_deadline: Option<Time>,
    /// The guest's physical address map, while DMA into far memory is simulated.
    pub memory_map: Option<MemoryMap>,
    /// Completed reads whose data the simulation has yet to write into far memory.
    pub dma_reads: Vec<DmaRead>,
    slots: Vec<InterfaceSlot>,
    next_interface_id: u64,
}

impl Dispatcher {
    pub(crate) fn new(shared: SharedDevice) -> Self {
        Self {
            lateness: LatenessTracker::new(shared.timing),
            shared,
            doorbell_deadline: None,
            memory_map: None,
            dma_reads: Vec::new(),
            slots: Vec::new(),
            next_interface_id: 0,
        }
    }

    pub(crate) fn attach_interface(&mut self, interface: Box<dyn Interface>) -> InterfaceId {
        let id = InterfaceId(self.next_interface_id);
        self.next_interface_id += 1;
        self.slots.push(InterfaceSlot {
            interface,
            state: InterfaceState {
                id,
                in_flight_count: 0,
                is_backpressured: false,
            },
            deferred: VecDeque::new(),
        });
        id
    }

    pub(crate) fn detach_interface(&mut self, id: InterfaceId) -> Option<Box<dyn Interface>> {
        let index = self.slots.iter().position(|slot| slot.state.id == id)?;
        Some(self.slots.remove(index).interface)
    }

    pub(crate) fn find_interface(&mut self, id: InterfaceId) -> Option<&mut dyn Interface> {
        let slot = self.slots.iter_mut().find(|slot| slot.state.id == id)?;
        Some(&mut *slot.interface)
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &dyn Interface> {
        self.slots.iter().map(|slot| &*slot.interface)
    }

    pub(crate) fn interfaces_mut(&mut self) -> impl Iterator<Item = &mut dyn Interface> {
        self.slots.iter_mut().map(|slot| &mut *slot.interface)
    }

    /// Whether an interface has a request that is in flight or was rejected as busy.
    pub(crate) fn has_pending_requests(&self) -> bool {
        let is_pending =
            |state: &InterfaceState| state.in_flight_count > 0 || state.is_backpressured;
        self.slots.iter().any(|slot| is_pending(&slot.state))
    }

    /// Whether an interface has a request that was rejected as busy.
    pub(crate) fn is_backpressured(&self) -> bool {
        self.slots.iter().any(|slot| slot.state.is_backpressured)
    }

    /// Returns the completion time of the earliest deferred completion.
    #[inline]
    pub(crate) fn get_next_due_time(&self) -> Option<Time> {
        let earliest = self.slots.iter().filter_map(|slot| slot.deferred.front());
        earliest.map(|delivery| delivery.completion.completed).min()
    }

    /// Polls each interface once, and returns whether any had work.
    pub(crate) fn poll_interfaces(&mut self) -> bool {
        let mut has_worked = false;
        for slot in &mut self.slots {
            slot.state.is_backpressured = false;
            let in_flight_count = slot.state.in_flight_count;
            has_worked |= slot.poll(&mut self.shared) == PollOutcome::Busy;
            has_worked |= slot.state.in_flight_count != in_flight_count;
        }
        has_worked
    }

    /// Delivers the completions that are due at `now`, and processes up to
    /// `MAX_EVENTS_PER_ITERATION` device events until then, plus a lookahead. Returns true if the
    /// interfaces need a poll: one has a completion, may retry a request, or waits with timing off.
    ///
    /// The device stays at its last event instead of advancing to `now`, so that a request which
    /// an interface has yet to see can still be accepted at its issue time.
    pub(crate) fn advance_device(&mut self, now: Time) -> bool {
        let ignores_clock = !self.shared.is_timed() && self.has_pending_requests();
        let is_backpressured = self.is_backpressured();
        let limit = now + self.get_lookahead(now);
        if self.deliver_deferred(now) | self.route_completions(now) {
            return true;
        }
        for _ in 0..MAX_EVENTS_PER_ITERATION {
            match self.shared.device.next_event_time() {
                Some(time) if ignores_clock || time <= limit => self.shared.device.advance(time),
                _ => return false,
            }
            if self.route_completions(now) || is_backpressured {
                return true;
            }
        }
        ignores_clock
    }

    /// Returns how far past `now` events may be processed, so that their host cost does not make a
    /// completion late. A request that arrives meanwhile is delayed by as much, so the lookahead
    /// grows with the time since the last request, and is zero on the model's clock.
    fn get_lookahead(&self, now: Time) -> Time {
        if self.shared.timing == TimingMode::Model {
            return Time::ZERO;
        }
        let max_lookahead = MAX_LOOKAHEAD / self.shared.timing.dilation().get().into();
        max_lookahead.min((now - self.shared.last_issue_time) / 3)
    }

    /// Takes all of the device's completions, and returns whether any belonged to an interface.
    /// Each of those is delivered if due at `now`, or deferred; a read into far memory goes to
    /// `dma_reads` instead.
    #[inline]
    pub(crate) fn route_completions(&mut self, now: Time) -> bool {
        let mut has_routed = false;
        while let Some(delivery) = self.shared.take_completion() {
            has_routed = true;
            let targets = self.find_far_targets(&delivery);
            if targets.is_empty() {
                self.deliver_when_due(delivery, now);
            } else {
                self.dma_reads.push(DmaRead { delivery, targets });
            }
        }
        has_routed
    }

    /// Delivers `delivery` if it is due at `now`, and otherwise defers it. Discards it if its
    /// interface has been detached.
    pub(crate) fn deliver_when_due(&mut self, delivery: CompletionDelivery, now: Time) {
        let id = delivery.interface_id;
        let Some(slot) = self.slots.iter_mut().find(|slot| slot.state.id == id) else {
            return;
        };
        let due_time = delivery.completion.completed;
        if !self.shared.is_timed() || due_time <= now {
            slot.deliver_completion(delivery, &mut self.shared, &mut self.lateness);
        } else {
            let index = slot
                .deferred
                .partition_point(|other| other.completion.completed <= due_time);
            slot.deferred.insert(index, delivery);
        }
    }

    /// Delivers the deferred completions that are due at `now`, and returns whether there were any.
    /// With timing off, all of them are due.
    pub(crate) fn deliver_deferred(&mut self, now: Time) -> bool {
        let limit = if self.shared.is_timed() {
            now
        } else {
            Time::MAX
        };
        let is_due = |delivery: &mut CompletionDelivery| delivery.completion.completed <= limit;
        let mut has_delivered = false;
        for slot in &mut self.slots {
            while let Some(delivery) = slot.deferred.pop_front_if(is_due) {
                slot.deliver_completion(delivery, &mut self.shared, &mut self.lateness);
                has_delivered = true;
            }
        }
        has_delivered
    }

    /// Returns the parts of a successful read's data whose guest buffers are in far memory.
    fn find_far_targets(&mut self, delivery: &CompletionDelivery) -> Vec<DmaTarget> {
        let completion = &delivery.completion;
        let mut targets = Vec::new();
        if let Some(map) = self.memory_map
            && completion.status == Status::Ok
            && !completion.data.is_empty()
            && let Some(interface) = self.find_interface(delivery.interface_id)
        {
            let mut start = 0;
            for buffer in interface.list_dma_targets(completion) {
                let end = start + (buffer.end - buffer.start) as usize;
                if let AddressTarget::Far(far_offset) = map.decode_address(buffer.start)
                    && let AddressTarget::Far(_) = map.decode_address(buffer.end - 1)
                {
                    targets.push(DmaTarget {
                        far_offset,
                        data_range: start..end,
                    });
                }
                start = end;
            }
        }
        targets
    }
}
