//! Simulates a guest's cores, their shared cache and the module on the engine's thread, in order of
//! modelled time. docs/architecture.md describes the design.

mod budget;
mod call_stacks;
mod context;
mod coroutine;
mod dma;
mod guest_commands;
mod line_set;
mod memory_system;
#[cfg(test)]
mod mock_plugin;
mod observer;
mod reader;
mod scheduler;
mod shadow_stack;
#[cfg(test)]
mod tests;
mod transfer_queue;

use std::cell::RefCell;
use std::io::{PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use pcmdimm_cpu::stream::{MemoryMap, PluginRequest};
use pcmdimm_device::Device;
use pcmdimm_units::{PAGE_SIZE, Time};

use crate::dispatcher::Dispatcher;
use crate::memory::cpu_counters::CpuCounters;
use crate::memory::state::{MemoryState, lock};
use crate::memory::{MemoryFault, MemoryInterface};
use context::SimulationContext;
use memory_system::MemorySystem;
use observer::EventObserver;
use scheduler::{StepOutcome, VcpuScheduler};

/// The maximum number of scheduler steps between two polls of the interfaces and commands.
const MAX_STEPS_PER_ITERATION: usize = 64;
/// How long the plugin spins before it sleeps, without and with contention for the host's cores.
const SPIN_NS: u64 = 500_000;
const CONTENDED_SPIN_NS: u64 = 5_000;
/// Bounds the RAM size that the plugin reports, so that address arithmetic cannot overflow.
const MAX_RAM_SIZE: u64 = 1 << 46;

/// The consumer of the plugin's event stream and requests.
pub(crate) struct Simulation {
    memory_state: Arc<MemoryState>,
    wake_pipe: PipeReader,
    observer: Rc<RefCell<EventObserver>>,
    memory: MemorySystem,
    /// Present while the plugin logs.
    scheduler: Option<VcpuScheduler>,
    /// The number of commands that earlier schedulers have issued.
    command_count: u64,
    /// The device's reset count and phase when the CPU's counters were last synchronized.
    reset_count: u64,
    phase: u8,
    /// Whether the plugin has been asked to wake the engine, and there has been no work since.
    has_announced_sleep: bool,
    /// Whether QEMU has been found to have exited.
    is_disconnected: bool,
    /// Whether the host has more than one core for this process.
    has_spare_core: bool,
}

impl Simulation {
    pub(crate) fn new(interface: MemoryInterface, device: &Device) -> Self {
        let memory_state = interface.state;
        let (reset_count, phase) = device.statistics_epoch();
        Self {
            observer: Rc::new(RefCell::new(EventObserver::new(Arc::clone(&memory_state)))),
            memory: MemorySystem::new(Arc::clone(&memory_state), device),
            memory_state,
            wake_pipe: interface.wake_pipe,
            scheduler: None,
            command_count: 0,
            reset_count,
            phase,
            has_announced_sleep: false,
            is_disconnected: false,
            has_spare_core: std::thread::available_parallelism().is_ok_and(|count| count.get() > 1),
        }
    }

    /// Simulates a bounded number of steps and serves the plugin's request, if any. Returns whether
    /// there was any work. A fault is stored in the shared state, and later calls then do nothing.
    ///
    /// `blocked_caller_count` is the number of other threads that wait for a condition in the
    /// engine.
    pub(crate) fn poll(
        &mut self,
        dispatcher: &mut Dispatcher,
        blocked_caller_count: usize,
    ) -> bool {
        if self.memory_state.fault.get().is_some() {
            return false;
        }
        let has_worked = self
            .try_poll(dispatcher, blocked_caller_count)
            .unwrap_or_else(|fault| {
                // The plugin gets no further reply, and the owner kills the guest.
                self.memory_state.fault.get_or_init(|| fault);
                self.remove_scheduler(dispatcher);
                self.memory.cancel_dma(dispatcher);
                true
            });
        if has_worked && std::mem::take(&mut self.has_announced_sleep) {
            let control = self.memory_state.stream.control();
            control.is_engine_asleep.0.store(0, Relaxed);
        }
        has_worked
    }

    pub(crate) fn is_fast_forwarding(&self) -> bool {
        self.memory_state.is_fast_forwarding()
    }

    /// Sets the plugin's spin time. If the host `is_contended`, spinning would only delay other
    /// threads.
    pub(crate) fn set_host_contention(&self, is_contended: bool) {
        let spin_ns = if !self.has_spare_core {
            0
        } else if is_contended {
            CONTENDED_SPIN_NS
        } else {
            SPIN_NS
        };
        let published = &self.memory_state.stream.control().spin_ns;
        if published.load(Relaxed) != spin_ns {
            published.store(spin_ns, Relaxed);
        }
    }

    /// Asks the plugin to wake the engine for new events. Returns false if the engine must poll
    /// once more before it sleeps.
    pub(crate) fn prepare_to_sleep(&mut self) -> bool {
        let control = self.memory_state.stream.control();
        let was_asleep = control.is_engine_asleep.0.swap(1, Relaxed) != 0;
        fence(SeqCst);
        let may_sleep = std::mem::replace(&mut self.has_announced_sleep, true) && was_asleep;
        self.is_disconnected = may_sleep
            && self.scheduler.is_some()
            && !self.memory_state.stream.is_plugin_connected();
        may_sleep && !self.is_disconnected
    }

    pub(crate) fn wake_fd(&self) -> BorrowedFd<'_> {
        self.wake_pipe.as_fd()
    }

    /// Drains the wake pipe.
    pub(crate) fn resume_after_sleep(&mut self) {
        // An empty pipe is not an error, and unread bytes only end the next sleep early.
        let _ = self.wake_pipe.read(&mut [0; 256]);
    }

    /// Runs up to `MAX_STEPS_PER_ITERATION` scheduler steps, and replies to the plugin's request
    /// once nothing more can be simulated. Returns whether there was any work. If
    /// `blocked_caller_count` is not 0, pending disk requests are completed first, regardless of
    /// the guest's time.
    fn try_poll(
        &mut self,
        dispatcher: &mut Dispatcher,
        blocked_caller_count: usize,
    ) -> Result<bool, MemoryFault> {
        self.sync_with_phases(&dispatcher.shared.device);
        self.memory.publish_damage(&dispatcher.shared.device);
        // The request is read first, so that all events published before it are simulated.
        let pending = self.memory_state.stream.control().get_pending_request();
        if std::mem::take(&mut self.is_disconnected)
            || matches!(pending, Some((_, PluginRequest::Start(_))))
        {
            self.stop_guest(dispatcher)?;
        }
        let mut has_worked = false;
        if let Some(scheduler) = &mut self.scheduler {
            if matches!(pending, Some((_, PluginRequest::End))) {
                scheduler.begin_shutdown();
            }
            // A front end that stops a queue waits for its requests, while the guest waits for the
            // front end. Complete the requests regardless of the guest's time.
            if blocked_caller_count > 0 && dispatcher.has_pending_requests() {
                self.memory
                    .advance_to(dispatcher, &scheduler.context, Time::MAX)?;
                dispatcher.deliver_deferred(Time::MAX);
                return Ok(true);
            }
            let mut outcome = StepOutcome::Advanced;
            for _ in 0..MAX_STEPS_PER_ITERATION {
                outcome = scheduler.step(dispatcher, &mut self.memory)?;
                has_worked |= outcome != StepOutcome::Blocked;
                if outcome != StepOutcome::Advanced {
                    break;
                }
            }
            if has_worked {
                scheduler.publish_state(dispatcher);
            }
            match outcome {
                StepOutcome::Advanced => return Ok(true),
                StepOutcome::Finished => self.stop_guest(dispatcher)?,
                StepOutcome::Blocked | StepOutcome::AdvancedAndBlocked => {}
            }
        }
        let Some((sequence, request)) = pending else {
            return Ok(has_worked);
        };
        let reply = self.serve_request(request, dispatcher)?;
        self.memory.publish_damage(&dispatcher.shared.device);
        self.memory_state
            .stream
            .control()
            .set_reply(sequence, reply);
        self.memory_state.stream.wake_plugin();
        Ok(true)
    }

    /// Executes a request of the plugin, and returns the value of the reply.
    fn serve_request(
        &mut self,
        request: PluginRequest,
        dispatcher: &mut Dispatcher,
    ) -> Result<u64, MemoryFault> {
        let device = &mut dispatcher.shared.device;
        Ok(match request {
            PluginRequest::Start(ram_size) => self.start_guest(dispatcher, ram_size)?.ticks(),
            PluginRequest::End | PluginRequest::Drain => device.now().ticks(),
            PluginRequest::ProbePoison(address) => {
                device.get_poison_mask(address - address % PAGE_SIZE)
            }
            PluginRequest::StopAtPoison(address) => return Err(MemoryFault::Poisoned { address }),
            // In an external virtual machine, processes may not be trusted to control the module.
            PluginRequest::GuestCommand => {
                (!self.memory_state.setup.starts_at_boot && self.serve_guest_command(device)).into()
            }
        })
    }

    /// Merges the view into the module and creates the cores, for a guest with `ram_size` bytes of
    /// RAM. Returns the time at which the guest starts. The first start also resets the statistics,
    /// unless the guest is simulated from boot.
    fn start_guest(
        &mut self,
        dispatcher: &mut Dispatcher,
        ram_size: u64,
    ) -> Result<Time, MemoryFault> {
        let memory_state = Arc::clone(&self.memory_state);
        memory_state
            .view
            .merge_into(&mut dispatcher.shared.device)
            .map_err(MemoryFault::from_host_error)?;
        if memory_state.setup.is_recording {
            let snapshot = memory_state
                .view
                .take_snapshot()
                .map_err(MemoryFault::from_host_error)?;
            lock(&memory_state.recorder).restart(snapshot);
        }
        dispatcher.shared.advance_to_now();
        let device = &mut dispatcher.shared.device;
        if !memory_state.has_started.swap(true, Relaxed) && !memory_state.setup.starts_at_boot {
            // The boot is left out of the statistics, and so is its time.
            device.reset_statistics();
        }
        self.sync_with_phases(device);
        *lock(&memory_state.cpu_counters) =
            CpuCounters::starting_at(Default::default(), self.phase);
        let time = device.now();
        let seed = device.settings().seed();
        let context = SimulationContext::new(Arc::clone(&memory_state), Rc::clone(&self.observer));
        // The commands that the previous plugin has not executed are cancelled.
        memory_state
            .stream
            .control()
            .set_executed_count(self.command_count);
        self.scheduler = Some(VcpuScheduler::new(context, time, self.command_count, seed)?);
        dispatcher.shared.guest_time = memory_state.setup.is_timed().then_some(time);
        dispatcher.memory_map = Some(MemoryMap::new(
            ram_size.min(MAX_RAM_SIZE),
            memory_state.view.size(),
            memory_state.setup.role,
        ));
        Ok(time)
    }

    /// Completes the transfers that the cores have issued, and drops the cores.
    fn stop_guest(&mut self, dispatcher: &mut Dispatcher) -> Result<(), MemoryFault> {
        dispatcher.memory_map = None;
        if let Some(scheduler) = &self.scheduler {
            self.memory
                .drain_transfers(dispatcher, &scheduler.context)?;
        }
        self.remove_scheduler(dispatcher);
        Ok(())
    }

    /// Drops the cores, and returns the disk to the timing that it has without a guest.
    fn remove_scheduler(&mut self, dispatcher: &mut Dispatcher) {
        if let Some(scheduler) = self.scheduler.take() {
            self.command_count = scheduler.command_count;
        }
        dispatcher.shared.guest_time = None;
        dispatcher.memory_map = None;
        dispatcher.doorbell_deadline = None;
    }
}
