//! Selects what is simulated next, in order of modelled time, and issues the plugin's commands.
//!
//! The module never advances past the earliest runnable core, which may still issue a transfer. If
//! the plugin has not logged the next events, the scheduler waits for them. So the host's speed
//! does not affect any result.

mod commands;
mod sync_points;

use std::collections::VecDeque;
use std::rc::Rc;

use corosensei::CoroutineResult;
use pcmdimm_cpu::core_model::CoreKind;
use pcmdimm_cpu::stream::{EndReason, Grant, PluginCommand, PluginReport};
use pcmdimm_units::{LINE_SIZE, PAGE_SIZE, Time};

use super::budget::RateEstimate;
use super::context::SimulationContext;
use super::coroutine::{BatchEnd, BatchStart, CoreCoroutine, CoreTask, Resumption, Suspension};
use super::memory_system::MemorySystem;
use super::reader::spawn_core;
use crate::dispatcher::Dispatcher;
use crate::memory::MemoryFault;
use crate::memory::state::lock;

/// A core is preempted when it is this far ahead of the next one.
const MAX_SKEW: Time = Time::from_ns(500);
/// A spinning vCPU repeats its load after this time, even if no core has stored to its line.
const SPIN_TIMEOUT: Time = Time::from_ns(1000);
/// How many times the stream is polled before the scheduler returns to the event loop, whose
/// iteration takes longer than a short batch.
const POLL_COUNT: usize = 32;
/// The most that one report of the plugin can advance the guest's time.
const MAX_REPORT_ADVANCE: Time = Time::from_us(1_000_000);

/// The result of [`VcpuScheduler::step`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StepOutcome {
    Advanced,
    /// No progress is possible until the plugin publishes more.
    Blocked,
    AdvancedAndBlocked,
    /// The shutdown is complete.
    Finished,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunState {
    Ready,
    WaitingForMemory,
    WaitingForStore {
        index: usize,
        position: u64,
    },
    /// The vCPU needs a new grant once no other core is earlier. `doorbell` is the index of the
    /// virtqueue that it has notified, if any.
    AtSyncPoint {
        doorbell: Option<u8>,
    },
    /// The vCPU spins on a line, and needs a new grant when that is invalidated or times out.
    Spinning,
    Halted,
    ShutDown,
}

/// A grant with the sequence number of its command.
#[derive(Clone, Copy)]
struct IssuedGrant {
    grant: Grant,
    sequence: u64,
}

/// A runnable vCPU with the time at which it continues.
#[derive(Clone, Copy)]
struct RunnableVcpu {
    index: usize,
    time: Time,
}

/// A core that has consumed all published events of its batch.
#[derive(Clone, Copy)]
struct StarvedCore {
    index: usize,
    consumed_word_count: usize,
    time_limit: Time,
}

/// A disk interrupt that no simulated batch has followed yet.
struct PendingInterrupt {
    deadline: Time,
    /// The sequence number of the first command after the interrupt.
    first_sequence: u64,
}

struct ScheduledVcpu {
    core: CoreCoroutine,
    state: RunState,
    time: Time,
    /// The task with which the core is resumed, or `None` if it starts a new batch.
    task: Option<CoreTask>,
    batch_start: BatchStart,
    batch_start_time: Time,
    /// The outstanding grants. The first belongs to the current or next batch.
    grants: VecDeque<IssuedGrant>,
    rate: RateEstimate,
    /// Whether the vCPU has notified the disk since it last found the disk idle.
    has_disk_request: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SchedulerStage {
    Running,
    /// The plugin has stopped, and its last batches are being simulated.
    Draining,
    /// The cores are writing their dirty lines back.
    WritingBack,
}

/// Runs the cores of one guest, from its start marker to its end marker.
pub(super) struct VcpuScheduler {
    pub context: Rc<SimulationContext>,
    vcpus: Vec<ScheduledVcpu>,
    stage: SchedulerStage,
    /// The guest's time.
    now: Time,
    /// The time at which the guest's next timer expires.
    next_timer: Time,
    /// The sequence number of the command after which the plugin reported `next_timer`.
    timer_sequence: u64,
    /// The number of commands issued so far, which is also the next sequence number.
    pub command_count: u64,
    is_awaiting_report: bool,
    /// The vCPUs that were woken before their halts were simulated.
    early_wake_mask: u64,
    starved: Option<StarvedCore>,
    undelivered_interrupt: Option<PendingInterrupt>,
    /// The total time for which vCPUs were halted with a disk request, and without one.
    disk_time: Time,
    idle_time: Time,
    random: fastrand::Rng,
}

impl VcpuScheduler {
    /// Starts the guest at `time`. `command_count` commands have been issued before.
    pub(super) fn new(
        context: Rc<SimulationContext>,
        time: Time,
        command_count: u64,
        seed: u64,
    ) -> Result<Self, MemoryFault> {
        let is_timed = context.memory_state.setup.is_timed();
        let new_vcpu = |index| {
            Ok(ScheduledVcpu {
                core: spawn_core(Rc::clone(&context), index as u8, time)?,
                state: if is_timed {
                    RunState::Halted
                } else {
                    RunState::AtSyncPoint { doorbell: None }
                },
                time,
                task: None,
                batch_start: BatchStart::Immediate,
                batch_start_time: time,
                grants: VecDeque::new(),
                rate: RateEstimate::default(),
                has_disk_request: false,
            })
        };
        let mut scheduler = Self {
            vcpus: (0..context.cores.len())
                .map(new_vcpu)
                .collect::<Result<_, MemoryFault>>()?,
            context,
            stage: SchedulerStage::Running,
            now: time,
            next_timer: Time::MAX,
            timer_sequence: 0,
            command_count,
            is_awaiting_report: false,
            early_wake_mask: 0,
            starved: None,
            undelivered_interrupt: None,
            disk_time: Time::ZERO,
            idle_time: Time::ZERO,
            random: fastrand::Rng::with_seed(seed),
        };
        if is_timed {
            scheduler.issue_command(PluginCommand::RaiseInterrupts);
        }
        Ok(scheduler)
    }

    /// Starts the shutdown after the plugin has stopped, and cancels the grants that it has not
    /// executed.
    pub(super) fn begin_shutdown(&mut self) {
        if self.stage != SchedulerStage::Running {
            return;
        }
        let executed_count = self.context.memory_state.stream.control().executed_count();
        self.stage = SchedulerStage::Draining;
        self.is_awaiting_report = false;
        self.starved = None;
        for vcpu in &mut self.vcpus {
            vcpu.grants
                .retain(|issued| issued.sequence < executed_count);
        }
    }

    /// Publishes a timed guest's time to `dispatcher`, and advances the device to it. With an
    /// out-of-order core, it also stores the vCPUs' disk and idle time in the CPU counters.
    pub(super) fn publish_state(&self, dispatcher: &mut Dispatcher) {
        if self.is_timed() {
            dispatcher.shared.guest_time = Some(self.now);
            dispatcher.shared.advance_to_now();
        }
        if self.context.memory_state.setup.core_kind == Some(CoreKind::OutOfOrder) {
            let counts = &mut lock(&self.context.memory_state.cpu_counters).current;
            counts.disk_ns = self.disk_time.as_ns();
            counts.idle_ns = self.idle_time.as_ns();
        }
    }

    /// Performs the earliest pending action: a device event, a deadline, or a core's next events.
    pub(super) fn step(
        &mut self,
        dispatcher: &mut Dispatcher,
        memory: &mut MemorySystem,
    ) -> Result<StepOutcome, MemoryFault> {
        if let Some(starved) = self.starved {
            return self.poll_starved_core(dispatcher, memory, starved);
        }
        if self.is_awaiting_report {
            if !self.is_plugin_stopped() {
                return Ok(StepOutcome::Blocked);
            }
            self.receive_report();
        }
        let (next, second_time) = self.select_vcpu();
        let next_time = next.map_or(Time::MAX, |vcpu| vcpu.time);
        let deadline = if self.is_timed() && self.stage == SchedulerStage::Running {
            self.next_timer.min(dispatcher.get_disk_deadline())
        } else {
            Time::MAX
        };
        let waits_for_memory = |vcpu: &ScheduledVcpu| vcpu.state == RunState::WaitingForMemory;
        if next.is_none() && !self.vcpus.iter().any(waits_for_memory) {
            if self.stage != SchedulerStage::Running {
                return self.continue_shutdown(dispatcher, memory);
            }
            if !dispatcher.has_pending_requests() {
                return self.enter_idle(dispatcher, memory);
            }
        }
        if memory.advance_to(dispatcher, &self.context, next_time.min(deadline))? {
            return Ok(StepOutcome::Advanced);
        }
        let Some(RunnableVcpu { index, time }) = next.filter(|vcpu| vcpu.time < deadline) else {
            return self.serve_deadline(dispatcher, deadline);
        };
        self.now = self.now.max(time);
        if self.vcpus[index].state != RunState::Ready {
            return Ok(self.serve_sync_point(dispatcher, index, time));
        }
        let time_limit = if self.has_store_waiter(index) {
            Time::ZERO
        } else {
            (second_time + MAX_SKEW).min(deadline)
        };
        self.resume_core(dispatcher, index, time_limit)
    }

    /// Resumes the `starved` core, which has consumed all published events, if the plugin publishes
    /// more within a short spin. Otherwise it reports being blocked, after completing all transfers
    /// if timing is off.
    #[inline]
    fn poll_starved_core(
        &mut self,
        dispatcher: &mut Dispatcher,
        memory: &mut MemorySystem,
        starved: StarvedCore,
    ) -> Result<StepOutcome, MemoryFault> {
        let buffer_index = self.vcpus[starved.index].grants[0].grant.buffer_index;
        for _ in 0..POLL_COUNT {
            let stream = &self.context.memory_state.stream;
            let words = stream.get_events(starved.index as u8, buffer_index);
            if words.len() > starved.consumed_word_count {
                return self.resume_core(dispatcher, starved.index, starved.time_limit);
            }
            std::hint::spin_loop();
        }
        if !self.is_timed() && memory.drain_transfers(dispatcher, &self.context)? {
            Ok(StepOutcome::AdvancedAndBlocked)
        } else {
            Ok(StepOutcome::Blocked)
        }
    }

    /// Reads and applies the plugin's report on the latest command, which ran no vCPU.
    fn receive_report(&mut self) {
        let mut report = self.context.memory_state.stream.control().get_report();
        self.now = report.time.clamp(self.now, self.now + MAX_REPORT_ADVANCE);
        self.is_awaiting_report = false;
        report.time = self.now;
        self.apply_report(report, self.command_count);
    }

    /// Whether some vCPU waits for a store of the vCPU `owner`.
    #[inline]
    fn has_store_waiter(&self, owner: usize) -> bool {
        self.vcpus.iter().any(|vcpu| match vcpu.state {
            RunState::WaitingForStore { index, .. } => index == owner,
            _ => false,
        })
    }

    /// Returns the earliest runnable vCPU, and the time of the second earliest.
    #[inline]
    fn select_vcpu(&mut self) -> (Option<RunnableVcpu>, Time) {
        let mut earliest: Option<RunnableVcpu> = None;
        let mut second_time = Time::MAX;
        for index in 0..self.vcpus.len() {
            let Some(time) = self.update_state(index) else {
                continue;
            };
            if earliest.is_some_and(|vcpu| vcpu.time <= time) {
                second_time = second_time.min(time);
            } else {
                second_time = earliest.map_or(Time::MAX, |vcpu| vcpu.time);
                earliest = Some(RunnableVcpu { index, time });
            }
        }
        (earliest, second_time)
    }

    /// Makes the vCPU `index` ready if its wait is over, or halts it if the scheduler is draining
    /// and it has no grant left. Returns the time at which it can next run, or `None` if it cannot.
    #[inline]
    fn update_state(&mut self, index: usize) -> Option<Time> {
        let cores = &self.context.cores;
        let is_draining = self.stage == SchedulerStage::Draining;
        match self.vcpus[index].state {
            RunState::Halted | RunState::ShutDown => return None,
            RunState::WaitingForMemory => {
                let vcpu = &mut self.vcpus[index];
                vcpu.time = vcpu
                    .time
                    .max(cores[index].completions.borrow().front()?.completion_time);
                vcpu.state = RunState::Ready;
            }
            RunState::WaitingForStore {
                index: owner,
                position,
            } => {
                let has_events = !self.vcpus[owner].grants.is_empty();
                if has_events && cores[owner].position.get() <= position {
                    return None;
                }
                let vcpu = &mut self.vcpus[index];
                vcpu.time = vcpu.time.max(cores[owner].time.get());
                vcpu.state = RunState::Ready;
                vcpu.task = Some(CoreTask::ContinueAt(vcpu.time));
            }
            _ if is_draining && self.vcpus[index].grants.is_empty() => {
                self.vcpus[index].state = RunState::Halted;
                return None;
            }
            RunState::Spinning if self.context.caches.get_snoop_flag(index as u8).get() => {
                return Some(self.vcpus[index].time.max(self.now));
            }
            RunState::Spinning => return Some(self.vcpus[index].time + SPIN_TIMEOUT),
            RunState::Ready | RunState::AtSyncPoint { .. } => {}
        }
        Some(self.vcpus[index].time)
    }

    /// Runs the core `index` until it suspends, and updates its state. It is preempted at
    /// `time_limit`.
    fn resume_core(
        &mut self,
        dispatcher: &mut Dispatcher,
        index: usize,
        time_limit: Time,
    ) -> Result<StepOutcome, MemoryFault> {
        let vcpu = &mut self.vcpus[index];
        let task = vcpu.task.replace(CoreTask::Continue).unwrap_or_else(|| {
            let IssuedGrant { grant, sequence } = vcpu.grants[0];
            let is_delivered =
                |interrupt: &mut PendingInterrupt| sequence >= interrupt.first_sequence;
            if let Some(interrupt) = self.undelivered_interrupt.take_if(is_delivered) {
                dispatcher
                    .lateness
                    .record_lateness(vcpu.time - interrupt.deadline);
            }
            vcpu.batch_start_time = vcpu.time;
            CoreTask::Batch {
                buffer_index: grant.buffer_index,
                start: std::mem::replace(&mut vcpu.batch_start, BatchStart::Immediate),
            }
        });
        self.starved = None;
        let suspension = match vcpu.core.resume(Resumption { task, time_limit }) {
            CoroutineResult::Yield(suspension) => suspension,
            CoroutineResult::Return(fault) => return Err(fault),
        };
        let core_time = self.context.cores[index].time.get();
        match suspension {
            Suspension::Preempted => vcpu.time = core_time,
            Suspension::Starved(consumed_word_count) => {
                self.starved = Some(StarvedCore {
                    index,
                    consumed_word_count,
                    time_limit,
                });
            }
            Suspension::WaitingForMemory => vcpu.state = RunState::WaitingForMemory,
            Suspension::WaitingForStore { index, position } => {
                vcpu.state = RunState::WaitingForStore { index, position };
                vcpu.time = core_time;
            }
            Suspension::Probe(line) => {
                let device = &mut dispatcher.shared.device;
                let mask = device.get_poison_mask(line - line % PAGE_SIZE);
                vcpu.task = Some(CoreTask::ContinueWithProbe {
                    is_poisoned: mask >> (line % PAGE_SIZE / LINE_SIZE) & 1 != 0,
                });
            }
            Suspension::BatchEnded(end) => self.end_batch(dispatcher, index, &end),
            Suspension::ShutDown => {
                vcpu.state = RunState::ShutDown;
                vcpu.time = core_time;
            }
        }
        match self.context.memory_state.fault.get() {
            Some(fault) => Err(fault.clone()),
            None => Ok(StepOutcome::Advanced),
        }
    }

    /// Retires the current grant of the vCPU `index`, and sets its state by the batch's end reason.
    /// It applies the plugin's report in `end`, and issues further grants if the batch only used up
    /// its budget.
    fn end_batch(&mut self, dispatcher: &Dispatcher, index: usize, end: &BatchEnd) {
        let vcpu = &mut self.vcpus[index];
        let sequence = vcpu.grants.pop_front().map_or(0, |issued| issued.sequence);
        vcpu.rate
            .record_batch(end.word_count, end.time - vcpu.batch_start_time);
        vcpu.time = end.time;
        vcpu.task = None;
        vcpu.state = match end.reason {
            EndReason::Budget => RunState::Ready,
            EndReason::SyncPoint => RunState::AtSyncPoint {
                doorbell: end.doorbell,
            },
            EndReason::Spin => RunState::Spinning,
            EndReason::Halt => RunState::Halted,
        };
        if end.reason != EndReason::Budget {
            vcpu.grants.clear();
        }
        vcpu.has_disk_request &= dispatcher.has_pending_requests();
        self.apply_report(end.report, sequence);
        match end.reason {
            EndReason::Budget if self.stage == SchedulerStage::Running => {
                self.issue_grants(dispatcher, index, false)
            }
            EndReason::Halt if self.early_wake_mask >> index & 1 != 0 => {
                self.wake_vcpu(index, end.time)
            }
            _ => {}
        }
    }

    /// Updates the next timer and wakes vCPUs from `report`, the plugin's state after the command
    /// `sequence`.
    fn apply_report(&mut self, report: PluginReport, sequence: u64) {
        if sequence >= self.timer_sequence {
            self.next_timer = report.next_timer;
            self.timer_sequence = sequence;
        }
        for index in (0..self.vcpus.len()).filter(|index| report.woken_mask >> index & 1 != 0) {
            self.wake_vcpu(index, report.time);
        }
    }

    /// Ends the halt of the vCPU `index` at `time`. If the simulation has not reached that halt
    /// yet, the wake-up is remembered until it does.
    fn wake_vcpu(&mut self, index: usize, time: Time) {
        if self.vcpus[index].state != RunState::Halted {
            // The plugin has logged the halt, but the core has not reached it yet.
            self.early_wake_mask |= 1 << index;
            return;
        }
        self.early_wake_mask &= !(1 << index);
        let time = self.account_halt(index, time);
        let vcpu = &mut self.vcpus[index];
        vcpu.state = RunState::AtSyncPoint { doorbell: None };
        vcpu.batch_start = BatchStart::HaltedUntil(time);
    }

    /// Advances the halted vCPU `index` to `time`, as disk or idle time. Returns its new time.
    fn account_halt(&mut self, index: usize, time: Time) -> Time {
        let vcpu = &mut self.vcpus[index];
        let duration = time - vcpu.time;
        if vcpu.has_disk_request {
            self.disk_time += duration;
        } else {
            self.idle_time += duration;
        }
        vcpu.time += duration;
        vcpu.time
    }

    fn count_running_vcpus(&self) -> usize {
        self.vcpus
            .iter()
            .filter(|vcpu| vcpu.state != RunState::Halted)
            .count()
    }

    #[inline]
    fn is_timed(&self) -> bool {
        self.context.memory_state.setup.is_timed()
    }
}
