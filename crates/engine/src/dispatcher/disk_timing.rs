//! The timing of a simulated guest's disk.
//!
//! On the model's clock, interfaces take requests and deliver completions only when the simulation
//! calls for it, with the guest stopped. So the guest sees nothing of the host's scheduling.

use pcmdimm_units::Time;

use super::Dispatcher;
use crate::interface::PollOutcome;

/// A request whose doorbell is not seen within this time is taken without it.
const DOORBELL_TIMEOUT: Time = Time::from_us(20);

/// The result of [`Dispatcher::serve_disk`].
pub(crate) struct DiskResponse {
    /// Whether the disk may have signalled an interrupt, which QEMU has yet to raise.
    pub has_interrupt: bool,
    /// Whether the doorbell announced requests to the disk, and not to another device.
    pub has_requests: bool,
}

impl Dispatcher {
    /// Returns the next known time at which [`serve_disk`](Self::serve_disk) must be called.
    #[inline]
    pub(crate) fn get_disk_deadline(&self) -> Time {
        let interrupt_time = self
            .get_next_due_time()
            .map_or(Time::MAX, |time| time + self.get_interrupt_latency());
        interrupt_time.min(self.doorbell_deadline.unwrap_or(Time::MAX))
    }

    /// Returns a lower bound of the next disk deadline, including requests still in progress.
    pub(crate) fn get_disk_lookahead(&self) -> Time {
        let event_time = match self.shared.device.next_event_time() {
            Some(time) if self.has_pending_requests() => time,
            _ => Time::MAX,
        };
        (event_time + self.get_interrupt_latency()).min(self.get_disk_deadline())
    }

    /// Advances the device to `time`, delivers the completions that reach the guest by then, and
    /// takes the requests of the queue whose index is `doorbell`, or of all queues if the doorbell
    /// timeout has expired. The device must have processed all events up to `time`.
    pub(crate) fn serve_disk(&mut self, time: Time, doorbell: Option<u8>) -> DiskResponse {
        let device = &mut self.shared.device;
        device.advance(time.max(device.now()));
        let mut has_interrupt = self.deliver_deferred(time - self.get_interrupt_latency());
        let expired_deadline = self.doorbell_deadline.take_if(|deadline| *deadline <= time);
        let mut has_requests = false;
        for slot in &mut self.slots {
            let in_flight_count = slot.state.in_flight_count;
            has_requests |= doorbell.is_some() && slot.interface.ring_doorbell(doorbell);
            has_interrupt |= expired_deadline.is_some() && slot.interface.ring_doorbell(None);
            while slot.poll(&mut self.shared) == PollOutcome::Busy {}
            // A request that does not access the device has completed already.
            has_interrupt |= has_requests && slot.state.in_flight_count == in_flight_count;
        }
        if has_requests {
            self.doorbell_deadline = None;
        }
        self.route_completions(Time::ZERO);
        DiskResponse {
            has_interrupt,
            has_requests,
        }
    }

    /// Starts the doorbell timeout at `time` if the stopped guest has queued a disk request without
    /// notifying its queue. When that expires, `serve_disk` takes the request anyway.
    pub(crate) fn check_unannounced_requests(&mut self, time: Time) {
        if self.doorbell_deadline.is_none()
            && self
                .interfaces_mut()
                .any(|interface| interface.has_unannounced_requests())
        {
            self.doorbell_deadline = Some(time + DOORBELL_TIMEOUT);
        }
    }

    fn get_interrupt_latency(&self) -> Time {
        self.shared.device.settings().cpu.interrupt_latency
    }
}
