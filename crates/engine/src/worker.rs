//! The event loop of the engine's thread.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::dispatcher::Dispatcher;
use crate::event_flag::EventFlag;
use crate::idle_policy::{IdleAction, IdlePolicy, NextEvent};
use crate::port::SharedDevice;
use crate::simulation::Simulation;
use crate::timing::{TimingMode, read_monotonic_ns};

/// The maximum sleep while a guest runs on the model's clock.
const GUEST_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A closure that runs on the engine's thread, once per loop iteration, until it returns true.
pub(crate) type WorkerCommand = Box<dyn FnMut(&mut Worker) -> bool + Send>;

/// The flags that the engine's thread shares with its handles.
pub(crate) struct WorkerSignals {
    /// Set after a command is sent, so that the loop need not poll the channel.
    pub has_commands: AtomicBool,
    pub is_stopping: AtomicBool,
    pub is_power_cut: AtomicBool,
    /// Ends the engine's sleep.
    pub wake_event: EventFlag,
    /// Notifies the engine's owner that it should stop the engine.
    pub stopped_event: EventFlag,
}

impl WorkerSignals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            has_commands: false.into(),
            is_stopping: false.into(),
            is_power_cut: false.into(),
            wake_event: EventFlag::new()?,
            stopped_event: EventFlag::new()?,
        })
    }
}

/// The state of the engine's thread.
pub(crate) struct Worker {
    pub dispatcher: Dispatcher,
    pub signals: Arc<WorkerSignals>,
    pub simulation: Option<Simulation>,
    commands: Receiver<WorkerCommand>,
    /// Commands that wait for a condition.
    unfinished_commands: Vec<WorkerCommand>,
    idle_policy: IdlePolicy,
    has_reported_storage_error: bool,
}

impl Worker {
    /// Creates the worker. Call it on the thread that will run the worker, whose scheduling delays
    /// the idle policy measures.
    pub(crate) fn new(
        shared: SharedDevice,
        signals: Arc<WorkerSignals>,
        commands: Receiver<WorkerCommand>,
    ) -> Self {
        Self {
            dispatcher: Dispatcher::new(shared),
            signals,
            simulation: None,
            commands,
            unfinished_commands: Vec::new(),
            idle_policy: IdlePolicy::for_current_thread(),
            has_reported_storage_error: false,
        }
    }

    /// Runs the event loop until the engine is stopped. After a power cut it only runs commands.
    pub(crate) fn run(&mut self) {
        while !self.signals.is_stopping.load(Ordering::Acquire) {
            if self.signals.is_power_cut.load(Ordering::Acquire) {
                self.run_commands();
                self.wait_for_wake_event(&[], None);
            } else {
                self.run_iteration();
            }
        }
    }

    pub(crate) fn is_fast_forwarding(&self) -> bool {
        self.simulation
            .as_ref()
            .is_some_and(Simulation::is_fast_forwarding)
    }

    /// Serves the interfaces, the simulation, the device and the commands once each.
    fn run_iteration(&mut self) {
        let dispatcher = &mut self.dispatcher;
        let mut has_worked = dispatcher.poll_interfaces();
        dispatcher
            .lateness
            .sync_with_resets(&dispatcher.shared.device);
        if let Some(simulation) = &mut self.simulation {
            has_worked |= simulation.poll(dispatcher, self.unfinished_commands.len());
        }
        let now_ns = read_monotonic_ns();
        if let Some(simulation) = &self.simulation {
            simulation.set_host_contention(self.idle_policy.is_contended(now_ns));
        }
        has_worked |= match dispatcher.shared.timing {
            // The simulation advances the device.
            TimingMode::Model if dispatcher.shared.guest_time.is_some() => false,
            TimingMode::Model => dispatcher.advance_device(dispatcher.shared.device.now()),
            _ => dispatcher.advance_device(dispatcher.shared.clock.to_model_time(now_ns)),
        };
        if !self.has_reported_storage_error && dispatcher.shared.device.storage_error().is_some() {
            self.has_reported_storage_error = true;
            self.signals.stopped_event.raise();
        }
        if has_worked {
            self.idle_policy.record_work(now_ns);
        }
        if self.run_commands() {
            self.idle_policy.interrupt_spin();
        } else if !has_worked {
            self.wait_for_work(now_ns);
        }
    }

    /// Runs each new or unfinished command once. Returns whether any arrived or finished.
    fn run_commands(&mut self) -> bool {
        let flag = &self.signals.has_commands;
        let has_new_commands = flag.load(Ordering::Relaxed) && flag.swap(false, Ordering::AcqRel);
        if has_new_commands {
            self.unfinished_commands.extend(self.commands.try_iter());
        }
        if self.unfinished_commands.is_empty() {
            return false;
        }
        let mut commands = std::mem::take(&mut self.unfinished_commands);
        let initial_count = commands.len();
        commands.retain_mut(|command| !command(self));
        self.unfinished_commands = commands;
        has_new_commands || self.unfinished_commands.len() < initial_count
    }

    /// Spins, yields or sleeps, as the idle policy selects for the device's next event.
    fn wait_for_work(&mut self, now_ns: u64) {
        let shared = &self.dispatcher.shared;
        let times = [
            self.dispatcher.get_next_due_time(),
            shared.device.next_event_time(),
        ];
        let now = shared.clock.to_model_time(now_ns);
        let delay = times
            .into_iter()
            .flatten()
            .min()
            .map(|time| shared.clock.to_host_duration(time - now));
        let next_event = match delay {
            _ if shared.guest_time.is_some() => NextEvent::Background(GUEST_POLL_INTERVAL),
            _ if shared.timing == TimingMode::Model => NextEvent::None,
            None => NextEvent::None,
            Some(delay) if self.dispatcher.has_pending_requests() => NextEvent::Deadline(delay),
            // Overdue background events are processed without waiting.
            Some(Duration::ZERO) => return self.idle_policy.interrupt_spin(),
            Some(delay) => NextEvent::Background(delay),
        };
        match self.idle_policy.select_action(now_ns, next_event) {
            IdleAction::Spin => std::hint::spin_loop(),
            IdleAction::Yield => std::thread::yield_now(),
            IdleAction::Sleep(timeout) => self.sleep_if_idle(timeout),
        }
    }

    /// Enables all notifications and sleeps, unless work has arrived in the meantime.
    fn sleep_if_idle(&mut self, timeout: Option<Duration>) {
        let may_sleep = self
            .simulation
            .as_mut()
            .is_none_or(Simulation::prepare_to_sleep)
            && self
                .dispatcher
                .interfaces_mut()
                .all(|interface| interface.prepare_to_sleep());
        if may_sleep {
            let mut descriptors = Vec::new();
            for interface in self.dispatcher.interfaces() {
                interface.collect_wake_fds(&mut descriptors);
            }
            descriptors.extend(self.simulation.as_ref().map(Simulation::wake_fd));
            self.wait_for_wake_event(&descriptors, timeout);
            if let Some(simulation) = &mut self.simulation {
                simulation.resume_after_sleep();
            }
        }
        for interface in self.dispatcher.interfaces_mut() {
            interface.resume_after_sleep();
        }
    }

    /// Blocks until the wake event is raised, one of `other_fds` is readable, or `timeout` expires.
    fn wait_for_wake_event(&self, other_fds: &[BorrowedFd<'_>], timeout: Option<Duration>) {
        let wake_fd = self.signals.wake_event.as_fd();
        let descriptors = std::iter::once(&wake_fd).chain(other_fds);
        let mut poll_fds = Vec::from_iter(descriptors.map(|fd| PollFd::new(fd, PollFlags::IN)));
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        // A signal handler ends the sleep early, which is harmless.
        let _ = poll(&mut poll_fds, timeout.as_ref());
        if !poll_fds[0].revents().is_empty() {
            self.signals.wake_event.clear();
        }
    }
}
