//! Submits the interfaces' requests to the device, and maps each completion back to its interface.

use std::collections::VecDeque;

use pcmdimm_device::{Completion, Device, Request, SubmitError};
use pcmdimm_units::Time;

use crate::timing::{HostClock, TimingMode};

/// Set in the tag of an interface's request. The other bits are an index into the route table.
const ROUTED_TAG_BIT: u64 = 1 << 63;
/// Set in the tag of a request from the simulation.
pub(crate) const SIMULATION_TAG_BIT: u64 = 1 << 62;

/// Never reused, so that a new interface cannot receive the completions of a detached one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct InterfaceId(pub u64);

/// The engine's request counters for one interface.
pub(crate) struct InterfaceState {
    pub id: InterfaceId,
    /// The number of accepted requests whose completions have not been delivered.
    pub in_flight_count: usize,
    /// Whether a request was rejected as busy during the latest poll.
    pub is_backpressured: bool,
}

/// The origin of a request in flight.
#[derive(Clone, Copy)]
struct CompletionRoute {
    interface_id: InterfaceId,
    original_tag: u64,
    acceptance_delay: Time,
}

/// A completion with the interface that is to receive it.
pub(crate) struct CompletionDelivery {
    pub interface_id: InterfaceId,
    pub completion: Completion,
    /// The time from the request's issue to its acceptance, if the device had run ahead.
    pub acceptance_delay: Time,
}

/// The device, with the state that lets the interfaces and the simulation share it.
pub(crate) struct SharedDevice {
    pub device: Device,
    pub clock: HostClock,
    pub timing: TimingMode,
    /// The time of the slowest vCPU, while a guest runs on the model's clock.
    pub guest_time: Option<Time>,
    /// The completions that the simulation has yet to take.
    pub simulation_completions: VecDeque<Completion>,
    /// The issue time of the latest request from an interface.
    pub last_issue_time: Time,
    routes: Vec<CompletionRoute>,
    /// The unused indices of `routes`.
    free_routes: Vec<usize>,
}

impl SharedDevice {
    /// Starts the host clock at zero.
    pub(crate) fn new(device: Device, timing: TimingMode) -> Self {
        Self {
            device,
            clock: HostClock::start(timing.dilation()),
            timing,
            guest_time: None,
            simulation_completions: VecDeque::new(),
            last_issue_time: Time::ZERO,
            routes: Vec::new(),
            free_routes: Vec::new(),
        }
    }

    /// Advances the device to [`now`](Self::now), so that its statistics include idle time. On the
    /// model's clock, it stops one tick before the device's next event.
    pub(crate) fn advance_to_now(&mut self) {
        let mut now = self.now();
        if self.timing == TimingMode::Model {
            // The next event may free a credit, which an interface must get at exactly that time.
            let event_time = self.device.next_event_time().unwrap_or(Time::MAX);
            now = now.min(event_time - Time::from_ticks(1));
        }
        self.device.advance(now.max(self.device.now()));
    }

    /// The current time on the clock that the timing mode selects.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        match self.timing {
            TimingMode::Model => self.guest_time.unwrap_or(self.device.now()),
            _ => self.clock.now(),
        }
    }

    /// Whether completions are deferred until their modelled time.
    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        matches!(self.timing, TimingMode::Host { .. }) || self.guest_time.is_some()
    }

    /// Takes the next completion of an interface's request, with its original tag. Completions of
    /// the simulation that precede it are moved to `simulation_completions`.
    pub(crate) fn take_completion(&mut self) -> Option<CompletionDelivery> {
        loop {
            let mut completion = self.device.take_completion()?;
            let route_index = (completion.tag ^ ROUTED_TAG_BIT) as usize;
            if let Some(route) = self.routes.get(route_index) {
                self.free_routes.push(route_index);
                completion.tag = route.original_tag;
                return Some(CompletionDelivery {
                    interface_id: route.interface_id,
                    completion,
                    acceptance_delay: route.acceptance_delay,
                });
            } else if completion.tag & SIMULATION_TAG_BIT != 0 {
                self.simulation_completions.push_back(completion);
            }
        }
    }
}

/// An interface's access to the device.
pub struct DevicePort<'a> {
    pub(crate) shared: &'a mut SharedDevice,
    pub(crate) state: &'a mut InterfaceState,
}

impl DevicePort<'_> {
    /// Submits `request` at the current time. If the device rejects it as busy, the engine polls
    /// the interface again after each device event.
    #[inline]
    pub fn submit(&mut self, request: Request<'_>) -> Result<(), SubmitError> {
        self.submit_at(self.now(), request)
    }

    /// Submits `request` at `issue_time`, or at the device's time if that is later, and records
    /// which interface gets its completion. A `Busy` error marks the interface as backpressured.
    pub(crate) fn submit_at(
        &mut self,
        issue_time: Time,
        request: Request<'_>,
    ) -> Result<(), SubmitError> {
        let SharedDevice {
            device,
            routes,
            free_routes,
            ..
        } = self.shared;
        let acceptance_time = issue_time.max(device.now());
        let route_index = free_routes.last().copied().unwrap_or(routes.len());
        let tag = ROUTED_TAG_BIT | route_index as u64;
        if let Err(error) = device.submit(acceptance_time, request.with_tag(tag)) {
            self.state.is_backpressured |= error == SubmitError::Busy;
            return Err(error);
        }
        let route = CompletionRoute {
            interface_id: self.state.id,
            original_tag: request.tag(),
            acceptance_delay: acceptance_time - issue_time,
        };
        match free_routes.pop() {
            Some(index) => routes[index] = route,
            None => routes.push(route),
        }
        self.shared.last_issue_time = issue_time;
        self.state.in_flight_count += 1;
        Ok(())
    }

    /// The device's time under [`TimingMode::Model`], and otherwise the host clock's.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        match self.shared.timing {
            TimingMode::Model => self.shared.device.now(),
            _ => self.shared.clock.now(),
        }
    }

    /// Whether a guest runs on the model's clock, so that a request is issued at its doorbell.
    #[inline]
    pub fn awaits_doorbells(&self) -> bool {
        self.shared.guest_time.is_some()
    }

    /// The device, for untimed access. Requests must go through [`submit`](Self::submit).
    #[inline]
    pub fn device(&mut self) -> &mut Device {
        &mut self.shared.device
    }
}
