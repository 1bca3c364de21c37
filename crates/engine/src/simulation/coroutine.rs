//! The protocol between the scheduler and the cores. Each core is a coroutine, which is suspended
//! whenever something else must be simulated first.

use corosensei::{Coroutine, Yielder};
use pcmdimm_cpu::Statistics;
use pcmdimm_cpu::core_model::{
    Attribution, CpuCost, FarMemoryPort, TransactionId, TransferCompletion, TransferKind,
};
use pcmdimm_cpu::stream::{EndReason, PluginReport};
use pcmdimm_units::{LINE_SIZE, Time};

use super::context::SimulationContext;
use super::transfer_queue::{QueuedTransfer, Requester};
use crate::memory::MemoryFault;
use crate::memory::state::{MemoryState, lock};

pub(super) type CoreCoroutine = Coroutine<Resumption, Suspension, MemoryFault>;

/// The value with which the scheduler resumes a core.
#[derive(Clone, Copy)]
pub(super) struct Resumption {
    pub task: CoreTask,
    /// The core is preempted at its first block from this time on.
    pub time_limit: Time,
}

/// What a resumed core does next.
#[derive(Clone, Copy)]
pub(super) enum CoreTask {
    /// Continues from the point of suspension.
    Continue,
    /// Continues after a wait for another core's store, which has ended at this time.
    ContinueAt(Time),
    /// Continues with the result of [`Suspension::Probe`].
    ContinueWithProbe { is_poisoned: bool },
    /// Simulates the batch in this buffer.
    Batch { buffer_index: u8, start: BatchStart },
    /// Stays halted until this time, then writes its dirty lines back or discards them.
    Shutdown(Time),
}

/// How the core has spent the time since its previous batch.
#[derive(Clone, Copy)]
pub(super) enum BatchStart {
    Immediate,
    HaltedUntil(Time),
    SpunUntil(Time),
}

/// The reason that a core has suspended.
pub(super) enum Suspension {
    /// The core has reached its time limit.
    Preempted,
    /// The core has simulated this many words of its batch, and the next is not published yet.
    Starved(usize),
    WaitingForMemory,
    /// The core's next access depends on the store of the core `index` at stream `position`.
    WaitingForStore {
        index: usize,
        position: u64,
    },
    /// The core needs to know whether the line at this far-memory offset is poisoned.
    Probe(u64),
    BatchEnded(BatchEnd),
    ShutDown,
}

pub(super) struct BatchEnd {
    pub reason: EndReason,
    /// The time at which the vCPU's next instruction can execute.
    pub time: Time,
    pub word_count: usize,
    /// The index of the virtqueue that the vCPU has notified, if any.
    pub doorbell: Option<u8>,
    pub report: PluginReport,
}

/// A core's access to far memory and to the scheduler.
pub(super) struct CorePort<'a> {
    pub context: &'a SimulationContext,
    pub memory_state: &'a MemoryState,
    pub yielder: &'a Yielder<Resumption, Suspension>,
    pub index: u8,
    /// The vCPU of the current event. It differs from `index` only with timing off.
    pub vcpu: u8,
    /// The stream position of the current batch.
    pub batch_position: u64,
    /// The word index in the batch before which all events have been simulated.
    pub event_index: usize,
    pub time_limit: Time,
}

impl CorePort<'_> {
    /// Publishes the core's stream position, yields to the scheduler, and returns the next task.
    #[inline]
    pub(super) fn suspend(&mut self, suspension: Suspension) -> CoreTask {
        let published = &self.context.cores[usize::from(self.index)].position;
        let position = self.batch_position + self.event_index as u64;
        published.set(published.get().max(position));
        let resumption = self.yielder.suspend(suspension);
        self.time_limit = resumption.time_limit;
        resumption.task
    }

    /// Adds the change from `previous` to `current` to the counts of all cores.
    pub(super) fn publish_counts(&self, previous: Statistics, current: Statistics) {
        let total = &mut lock(&self.memory_state.cpu_counters).current;
        *total = total
            .combined(previous, u64::wrapping_sub)
            .combined(current, u64::wrapping_add);
    }
}

impl FarMemoryPort for CorePort<'_> {
    #[inline]
    fn send_transfer(
        &mut self,
        id: TransactionId,
        transfer: TransferKind,
        line: u64,
        issue_time: Time,
    ) {
        let carries_data = !matches!(
            transfer,
            TransferKind::Load | TransferKind::Prefetch | TransferKind::PersistEvicted
        );
        let has_writer = carries_data && self.memory_state.setup.has_hotspots;
        self.context.transfers.borrow_mut().push(QueuedTransfer {
            transfer,
            requester: Requester::Core {
                index: self.index,
                id,
            },
            line,
            issue_time,
            data: if carries_data {
                self.context.dirty_lines.borrow_mut().remove(&line)
            } else {
                None
            },
            byte_range: 0..LINE_SIZE as u8,
            writer: if has_writer {
                self.context.observer.borrow_mut().take_writer(line)
            } else {
                Attribution::default()
            },
        });
    }

    #[inline]
    fn wait_for_completion(&mut self) -> TransferCompletion {
        let completions = &self.context.cores[usize::from(self.index)].completions;
        loop {
            if let Some(completion) = completions.borrow_mut().pop_front() {
                return completion;
            }
            self.suspend(Suspension::WaitingForMemory);
        }
    }

    fn consume_poison(&mut self, address: u64) {
        // With machine checks, the plugin has raised one, or the load has received the correct
        // data.
        if !self.memory_state.setup.has_machine_checks {
            self.memory_state
                .fault
                .get_or_init(|| MemoryFault::Poisoned { address });
        }
    }

    #[inline]
    fn get_attribution(&mut self) -> Option<Attribution> {
        let setup = &self.memory_state.setup;
        (setup.has_hotspots && setup.is_timed()).then(|| {
            self.context
                .observer
                .borrow_mut()
                .get_attribution(self.vcpu)
        })
    }

    fn record_cost(&mut self, attribution: Attribution, cost: CpuCost, address: u64, amount: f64) {
        lock(&self.memory_state.hotspot_counters).add_cpu_cost(attribution, cost, address, amount);
    }
}
