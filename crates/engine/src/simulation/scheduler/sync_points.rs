//! The actions that need all earlier events to be simulated: synchronization points, the disk,
//! timers, idling and the shutdown.

use pcmdimm_cpu::stream::PluginCommand;
use pcmdimm_units::Time;

use super::{PendingInterrupt, RunState, SchedulerStage, StepOutcome, VcpuScheduler};
use crate::dispatcher::Dispatcher;
use crate::memory::MemoryFault;
use crate::simulation::coroutine::{BatchStart, CoreTask};
use crate::simulation::memory_system::MemorySystem;

impl VcpuScheduler {
    /// Handles the vCPU `index`, which waits at a synchronization point or spins, and must be the
    /// earliest. If it has notified a virtqueue, this serves the disk, or returns `Blocked` until
    /// the plugin has stopped. Otherwise it issues a grant; a spinning vCPU first advances to
    /// `time`.
    pub(super) fn serve_sync_point(
        &mut self,
        dispatcher: &mut Dispatcher,
        index: usize,
        time: Time,
    ) -> StepOutcome {
        if let RunState::AtSyncPoint {
            doorbell: doorbell @ Some(_),
        } = self.vcpus[index].state
        {
            if !self.is_plugin_stopped() {
                return StepOutcome::Blocked;
            }
            let response = dispatcher.serve_disk(self.now, doorbell);
            self.vcpus[index].state = RunState::AtSyncPoint { doorbell: None };
            self.vcpus[index].has_disk_request |= response.has_requests;
            if !response.has_requests {
                self.issue_command(PluginCommand::WaitForHost);
            } else if response.has_interrupt {
                self.issue_command(PluginCommand::RaiseInterrupts);
            }
            return StepOutcome::Advanced;
        }
        if self.is_timed() && self.count_running_vcpus() == 1 {
            dispatcher.check_unannounced_requests(self.now);
        }
        let vcpu = &mut self.vcpus[index];
        if std::mem::replace(&mut vcpu.state, RunState::Ready) == RunState::Spinning {
            vcpu.time = time;
            vcpu.batch_start = BatchStart::SpunUntil(time);
        }
        self.issue_grants(dispatcher, index, true);
        StepOutcome::Advanced
    }

    /// Serves the disk and the timers at `deadline`, which all cores and the module have reached.
    /// Returns `Blocked` until the plugin has executed all commands. A `deadline` of `Time::MAX` is
    /// a deadlock fault.
    pub(super) fn serve_deadline(
        &mut self,
        dispatcher: &mut Dispatcher,
        deadline: Time,
    ) -> Result<StepOutcome, MemoryFault> {
        if deadline == Time::MAX {
            return Err(MemoryFault::Deadlock);
        }
        // The disk writes to guest memory, which must happen at the same instruction in every run.
        if !self.is_plugin_stopped() {
            return Ok(StepOutcome::Blocked);
        }
        self.now = self.now.max(deadline);
        let has_interrupt = dispatcher.serve_disk(self.now, None).has_interrupt;
        if has_interrupt {
            self.undelivered_interrupt.get_or_insert(PendingInterrupt {
                deadline,
                first_sequence: self.command_count,
            });
        }
        if has_interrupt || self.next_timer <= self.now {
            dispatcher.check_unannounced_requests(self.now);
            self.issue_command(PluginCommand::RaiseInterrupts);
        }
        Ok(StepOutcome::Advanced)
    }

    /// Serves a deadline that is due, or else lets the plugin wait for an interrupt. All vCPUs must
    /// be halted, and the disk must have no request.
    pub(super) fn enter_idle(
        &mut self,
        dispatcher: &mut Dispatcher,
        memory: &mut MemorySystem,
    ) -> Result<StepOutcome, MemoryFault> {
        let last_halt_time = self.get_latest_time();
        dispatcher.check_unannounced_requests(last_halt_time);
        let deadline = self.next_timer.min(dispatcher.get_disk_deadline());
        let is_due = deadline <= last_halt_time || dispatcher.doorbell_deadline.is_some();
        let limit = if is_due { deadline } else { last_halt_time };
        if memory.advance_to(dispatcher, &self.context, limit)? {
            return Ok(StepOutcome::Advanced);
        }
        if is_due {
            return self.serve_deadline(dispatcher, deadline);
        }
        self.now = last_halt_time;
        self.issue_command(PluginCommand::Idle);
        Ok(StepOutcome::Advanced)
    }

    /// Enters the next stage of the shutdown, once all cores have finished the current one. The
    /// first call makes each core write its dirty lines back; the second completes the remaining
    /// transfers, and returns `Finished`.
    pub(super) fn continue_shutdown(
        &mut self,
        dispatcher: &mut Dispatcher,
        memory: &mut MemorySystem,
    ) -> Result<StepOutcome, MemoryFault> {
        let time = self.get_latest_time();
        if self.stage == SchedulerStage::Draining {
            self.stage = SchedulerStage::WritingBack;
            for index in 0..self.vcpus.len() {
                self.account_halt(index, time);
                self.vcpus[index].state = RunState::Ready;
                self.vcpus[index].task = Some(CoreTask::Shutdown(time));
            }
            return Ok(StepOutcome::Advanced);
        }
        memory.drain_transfers(dispatcher, &self.context)?;
        let device = &mut dispatcher.shared.device;
        device.advance(time.max(device.now()));
        self.now = device.now();
        Ok(StepOutcome::Finished)
    }

    /// Returns the maximum of the guest's time and the times of all vCPUs.
    fn get_latest_time(&self) -> Time {
        let times = self.vcpus.iter().map(|vcpu| vcpu.time);
        times.fold(self.now, Time::max)
    }
}
