//! Executes the engine's commands.
//!
//! A vCPU without the grant executes them at the start of its block. If the next grant is another
//! vCPU's, it leaves the block, so that a shared thread runs the next vCPU; a thread of its own
//! waits instead. While all vCPUs are halted, a thread of the plugin executes the commands.

use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use pcmdimm_cpu::stream::{
    EndReason, EventHeader, Grant, PluginCommand, PluginReport, PluginRequest,
};
use pcmdimm_units::Time;

use super::batch::{GRANT_OWNER, get_batch, has_grant};
use super::clock::GuestClock;
use super::idle::IdleTime;
use crate::host;
use crate::machine::Machine;
use crate::qemu::cpu;
use crate::sync::lock;

/// QEMU sometimes needs every vCPU to leave its block, so no wait in a callback lasts longer.
const TIMEOUT: Duration = Duration::from_millis(10);
/// A device that the host serves for longer than this is not waited for.
const HOST_REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How often the plugin's thread checks a vCPU that is about to halt, and a guest that is not timed
/// yet.
const HALT_POLL_INTERVAL: Duration = Duration::from_micros(10);
const STOPPED_POLL_INTERVAL: Duration = Duration::from_secs(1);

static SCHEDULER: OnceLock<GrantScheduler> = OnceLock::new();

pub(crate) struct GrantScheduler {
    machine: &'static Machine,
    clock: &'static GuestClock,
    is_round_robin: bool,
    state: Mutex<SchedulerState>,
    /// Wakes the vCPUs that wait on threads of their own.
    grant_changed: Condvar,
    /// Wakes the plugin's thread.
    vcpu_halted: Condvar,
    /// Whether the vCPU with the grant is about to execute `hlt`, or has.
    is_halting: AtomicBool,
}

#[derive(Default)]
struct SchedulerState {
    is_running: bool,
    /// The vCPU that has the grant.
    owner: Option<u8>,
    /// The vCPUs that only a resumption lets run.
    blocked_mask: u64,
    /// The vCPUs that the engine knows, or will know, to be halted.
    halted_mask: u64,
    /// See [`PluginReport`], as for `next_timer`.
    woken_mask: u64,
    next_timer: Time,
    idle_time: IdleTime,
    /// When the current `PluginCommand::WaitForHost` began.
    host_request_start: Option<Instant>,
}

/// Why [`GrantScheduler::execute_commands`] has returned.
enum CommandProgress {
    Granted,
    /// Another vCPU has the grant, or is next.
    OtherVcpu,
    /// The guest is idle for this much host time.
    Idle(Duration),
    TimedOut,
}

impl GrantScheduler {
    /// Takes over QEMU's clock, and starts the plugin's thread. Call it at the first vCPU's
    /// creation.
    pub(crate) fn install(machine: &'static Machine) -> Result<(), String> {
        let clock = GuestClock::install()?;
        if machine.qemu.is_smp() {
            // SAFETY: no vCPU runs yet.
            let allocated = unsafe { get_batch() }
                .conflicts
                .allocate_tables(&machine.memory.map);
            allocated.map_err(|error| format!("cannot map the table of stores: {error}"))?;
        }
        let scheduler = SCHEDULER.get_or_init(|| Self {
            machine,
            clock,
            is_round_robin: cpu::is_round_robin(),
            state: Mutex::default(),
            grant_changed: Condvar::new(),
            vcpu_halted: Condvar::new(),
            is_halting: false.into(),
        });
        host::spawn_thread(|| scheduler.serve_halted_guest())
            .map_err(|error| format!("cannot start a thread: {error}"))
    }

    /// Returns the scheduler. The guest must be timed.
    #[inline]
    pub(crate) fn get() -> &'static Self {
        SCHEDULER.get().expect("a timed guest has a scheduler")
    }

    /// Starts the model's clock at `time`, with all vCPUs counting as halted. They must be stopped.
    pub(crate) fn start_timing(&self, time: Time) {
        let all_vcpus_mask = u64::MAX >> (u64::BITS - self.machine.qemu.max_vcpus);
        let mut state = lock(&self.state);
        self.clock.follow_model(time);
        *state = SchedulerState {
            is_running: true,
            blocked_mask: all_vcpus_mask,
            halted_mask: all_vcpus_mask,
            ..SchedulerState::default()
        };
        self.vcpu_halted.notify_one();
    }

    /// Ends the simulation, and returns the guest to the host's clock. All vCPUs must be stopped.
    pub(crate) fn stop_timing(&self) {
        let mut state = lock(&self.state);
        if state.owner.is_some() {
            self.end_batch(&mut state, EndReason::Budget);
        }
        state.is_running = false;
        let end_ticks = self.machine.link.send_request(PluginRequest::End);
        self.clock.follow_host(Time::from_ticks(end_ticks));
    }

    /// Waits until the engine lets the calling vCPU run, ending its batch first if that is due, and
    /// logs the block `header`. If this returns false, nothing is logged and the vCPU must leave
    /// the block.
    pub(crate) fn enter_block(&self, header: EventHeader) -> bool {
        loop {
            if !has_grant() && !self.acquire_grant(lock(&self.state)) {
                return false;
            }
            self.is_halting.store(false, Relaxed);
            // SAFETY: this vCPU has the grant.
            if unsafe { get_batch() }.has_signaled {
                self.check_signals();
            }
            // SAFETY: this vCPU has the grant.
            let batch = unsafe { get_batch() };
            let Some(reason) = batch.get_end_reason(header) else {
                batch.log_block(header);
                return true;
            };
            self.end_batch(&mut lock(&self.state), reason);
        }
    }

    /// Waits until the engine has simulated all that precedes the calling vCPU, which has the
    /// grant. If this returns false, the vCPU must restart its instruction.
    pub(crate) fn synchronize_vcpu(&self) -> bool {
        let mut state = lock(&self.state);
        self.end_batch(&mut state, EndReason::SyncPoint);
        let has_grant = self.acquire_grant(state);
        if has_grant {
            // SAFETY: this vCPU has the grant.
            unsafe { get_batch() }.is_synchronized = false;
        }
        has_grant
    }

    /// Like [`Self::synchronize_vcpu`], for a vCPU that only reads the clock. It skips the wait if
    /// the time can be predicted. If this returns false, the vCPU must restart its instruction.
    pub(crate) fn update_clock(&self) -> bool {
        // SAFETY: the calling vCPU has the grant.
        let batch = unsafe { get_batch() };
        let events = batch.writer.get_events_since(batch.clock_loop.position);
        let is_alone = !batch.has_concurrent_vcpus();
        if let Some(time) = batch.clock_loop.predict_time(events.filter(|_| is_alone)) {
            self.clock.advance_to(time);
            batch.clock_loop.position = batch.writer.position();
            return true;
        }
        let has_grant = self.synchronize_vcpu();
        if has_grant {
            // SAFETY: this vCPU has the grant.
            let batch = unsafe { get_batch() };
            batch
                .clock_loop
                .record_time(self.clock.now(), lock(&self.state).next_timer);
            batch.clock_loop.position = batch.writer.position();
        }
        has_grant
    }

    /// Ends the calling vCPU's batch at a synchronization point, and gives up its permission to run
    /// without waiting for the next. It must log nothing more in its block.
    pub(crate) fn release_grant(&self) {
        self.end_batch(&mut lock(&self.state), EndReason::SyncPoint);
    }

    /// Arranges for a halt to be noticed. The vCPU with the grant is about to execute `hlt`, which
    /// a pending interrupt makes a NOP.
    pub(crate) fn prepare_halt(&self) {
        // SAFETY: this vCPU has the grant.
        unsafe { get_batch() }.writer.clear_limit();
        self.is_halting.store(true, Relaxed);
        let running_count =
            self.machine.qemu.max_vcpus - lock(&self.state).halted_mask.count_ones();
        // On a shared thread, the next running vCPU notices the halt.
        if !self.is_round_robin || running_count <= 1 {
            self.vcpu_halted.notify_one();
        }
    }

    /// Executes the engine's commands until one is a grant (a permission to run) for the calling
    /// vCPU. Returns false if the vCPU must leave its block instead: a wait has timed out, the
    /// guest is idle, or another vCPU on the same thread is next.
    fn acquire_grant(&self, mut state: MutexGuard<'_, SchedulerState>) -> bool {
        let vcpu = cpu::get_current_index();
        state.woken_mask |= state.halted_mask & 1 << vcpu;
        state.halted_mask &= !(1 << vcpu);
        loop {
            match self.execute_commands(&mut state, Some(vcpu)) {
                CommandProgress::Granted => return true,
                CommandProgress::OtherVcpu if !self.is_round_robin => {
                    self.grant_changed.notify_all();
                    let wait_result = self.grant_changed.wait_timeout(state, TIMEOUT);
                    let (guard, result) = wait_result.unwrap_or_else(PoisonError::into_inner);
                    if result.timed_out() {
                        return false;
                    }
                    state = guard;
                }
                _ => return false,
            }
        }
    }

    /// The body of the plugin's thread, which executes commands while no vCPU can.
    fn serve_halted_guest(&self) {
        let vcpu_count = self.machine.qemu.max_vcpus as u8;
        let is_guest_idle = |owner| match owner {
            Some(owner) => cpu::is_idle(owner),
            None => (0..vcpu_count).all(cpu::is_idle),
        };
        let mut state = lock(&self.state);
        loop {
            let mut timeout = if state.is_running {
                TIMEOUT
            } else {
                STOPPED_POLL_INTERVAL
            };
            if state.is_running && is_guest_idle(state.owner) {
                match self.execute_commands(&mut state, None) {
                    CommandProgress::Idle(remaining) => timeout = timeout.min(remaining),
                    _ if !self.is_round_robin => self.grant_changed.notify_all(),
                    _ => {}
                }
            } else if state.owner.is_some() && self.is_halting.load(Relaxed) {
                timeout = HALT_POLL_INTERVAL;
            }
            let wait_result = self.vcpu_halted.wait_timeout(state, timeout);
            (state, _) = wait_result.unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Executes the engine's commands until one lets a vCPU run, the guest is idle, or a wait times
    /// out. It first ends the batch of a vCPU that has halted. `caller` is the calling vCPU, or
    /// `None` on the plugin's own thread.
    fn execute_commands(&self, state: &mut SchedulerState, caller: Option<u8>) -> CommandProgress {
        if let Some(owner) = state.owner {
            if !has_halted(owner) {
                return CommandProgress::OtherVcpu;
            }
            // A halted vCPU cannot receive an interrupt while the big lock is held.
            cpu::with_big_lock(|| {
                has_halted(owner).then(|| self.end_batch(state, EndReason::Halt))
            });
            return self.execute_commands(state, caller);
        }
        loop {
            let Some((command, time)) = self.machine.link.wait_for_command(TIMEOUT) else {
                return CommandProgress::TimedOut;
            };
            self.clock.advance_to(time);
            let result = match command {
                PluginCommand::Run(grant) => self.execute_grant(state, grant, caller),
                _ => self.execute_reported_command(state, command),
            };
            if let Some(progress) = result {
                return progress;
            }
        }
    }

    /// Starts the batch of `grant` and returns `Granted` if it is for the vCPU `caller`. Returns
    /// `OtherVcpu` if another vCPU must take it. Returns `None` after completing a grant that is
    /// cancelled, or whose vCPU has halted.
    fn execute_grant(
        &self,
        state: &mut SchedulerState,
        grant: Grant,
        caller: Option<u8>,
    ) -> Option<CommandProgress> {
        let vcpu_bit = 1 << grant.vcpu;
        if state.blocked_mask & vcpu_bit != 0 && !grant.is_resumption {
            self.machine.link.complete_command();
            return None;
        }
        let is_for_caller = caller == Some(grant.vcpu);
        if !is_for_caller && !has_halted(grant.vcpu) {
            return Some(CommandProgress::OtherVcpu);
        }
        state.blocked_mask &= !vcpu_bit;
        state.owner = Some(grant.vcpu);
        // SAFETY: the lock is held, and no vCPU has the grant.
        unsafe { get_batch() }.begin_batch(grant);
        if is_for_caller {
            GRANT_OWNER.store(cpu::get_current(), Relaxed);
            return Some(CommandProgress::Granted);
        }
        // The vCPU was woken by something other than an interrupt, or the interrupt was withdrawn.
        self.end_batch(state, EndReason::Halt);
        None
    }

    /// Executes a `command` other than `Run`, and sends the engine a report. Returns `None` once it
    /// is complete, and otherwise why it must be retried.
    fn execute_reported_command(
        &self,
        state: &mut SchedulerState,
        command: PluginCommand,
    ) -> Option<CommandProgress> {
        let link = &self.machine.link;
        if command == PluginCommand::WaitForHost {
            let start = state.host_request_start.get_or_insert_with(Instant::now);
            let server_thread_id = link.control.host_thread_id.load(Relaxed);
            if start.elapsed() < HOST_REQUEST_TIMEOUT
                && !self.clock.wait_for_host(server_thread_id, TIMEOUT)
            {
                return Some(CommandProgress::TimedOut);
            }
            state.host_request_start = None;
        } else if command == PluginCommand::Idle {
            let remaining = state.idle_time.advance_clock(self.clock);
            if let Some(remaining) = remaining.filter(|_| state.woken_mask == 0) {
                return Some(CommandProgress::Idle(remaining));
            }
            state.idle_time.end_period();
        }
        let has_interrupts =
            command != PluginCommand::Idle || self.clock.get_next_timer() <= self.clock.now();
        if has_interrupts && !self.clock.raise_interrupts(TIMEOUT) {
            return Some(CommandProgress::TimedOut);
        }
        state.find_woken_vcpus();
        link.control.set_report(self.take_report(state));
        link.complete_command();
        None
    }

    /// Requests a synchronization point if the engine has to learn of a new timer or a woken vCPU.
    fn check_signals(&self) {
        let mut state = lock(&self.state);
        // SAFETY: the calling vCPU has the grant.
        let batch = unsafe { get_batch() };
        batch.has_signaled = false;
        state.find_woken_vcpus();
        if state.woken_mask != 0 || self.clock.get_next_timer() != state.next_timer {
            batch.request_sync_point();
        }
    }

    /// Ends the open batch for `reason`, and revokes its vCPU's grant.
    fn end_batch(&self, state: &mut SchedulerState, reason: EndReason) {
        // SAFETY: the lock is held, and the vCPU with the grant is the caller, or cannot run.
        let batch = unsafe { get_batch() };
        if std::mem::take(&mut batch.has_signaled) {
            state.find_woken_vcpus();
        }
        let vcpu_bit = state.owner.take().map_or(0, |vcpu| 1 << vcpu);
        state.blocked_mask |= if reason == EndReason::Budget {
            0
        } else {
            vcpu_bit
        };
        state.halted_mask |= if reason == EndReason::Halt {
            vcpu_bit
        } else {
            0
        };
        GRANT_OWNER.store(null_mut(), Relaxed);
        batch.writer.end_batch(
            &self.machine.link,
            reason,
            batch.notified_queue.take(),
            self.take_report(state),
        );
    }

    /// Builds the next report, and clears the mask of woken vCPUs.
    fn take_report(&self, state: &mut SchedulerState) -> PluginReport {
        state.next_timer = self.clock.get_next_timer();
        let woken_mask = std::mem::take(&mut state.woken_mask);
        PluginReport {
            time: self.clock.now(),
            next_timer: state.next_timer,
            woken_mask,
        }
    }
}

impl SchedulerState {
    /// Moves the halted vCPUs that are no longer idle to `woken_mask`.
    fn find_woken_vcpus(&mut self) {
        for vcpu in (0..u64::BITS - self.halted_mask.leading_zeros()).map(|index| index as u8) {
            if self.halted_mask >> vcpu & 1 != 0 && !cpu::is_idle(vcpu) {
                self.halted_mask &= !(1 << vcpu);
                self.woken_mask |= 1 << vcpu;
            }
        }
    }
}

/// Whether `vcpu` waits for an interrupt, in a machine that is not stopped.
fn has_halted(vcpu: u8) -> bool {
    cpu::is_idle(vcpu) && cpu::is_machine_running()
}
