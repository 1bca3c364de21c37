//! The model of an out-of-order or flat core, with its caches. docs/core.md describes it.
//!
//! The caller decodes each [`Block`] once. Whenever a block runs, it calls [`Core::enter_block`],
//! and then reports each of the block's accesses. The core executes the block's operations as late
//! as it can: at a miss, at a serializing instruction, or when the next block is entered.

mod access;
mod address;
mod attribution;
mod block;
mod buffer_pool;
mod caches;
mod cpi_stack;
mod far_transfers;
mod fetch_info;
mod front_end;
mod instruction;
mod latencies;
mod load_store;
mod miss;
mod operation;
mod ordering;
mod pending;
mod persist;
mod port;
mod predictor;
mod reorder_buffer;
mod stall_attribution;
mod store_buffer;
#[cfg(test)]
mod tests;
mod time;

use std::cell::Cell;

use pcmdimm_units::Time;

pub use access::{MemoryAccess, MemoryAccessKind};
pub use address::{AddressMapping, LineId};
pub use attribution::{Attribution, CpuCost, MAX_FRAME_COUNT};
pub use block::{Block, BlockHeader, DecodedBlock, OperationSlots};
pub use caches::shared::SharedCache;
pub use fetch_info::CodeAddress;
pub use instruction::{AddressRegisters, Instruction, InstructionClass, Register};
pub use operation::Operation;
pub use persist::{FenceKind, FlushKind};
pub use port::{FarMemoryPort, TransactionId, TransferCompletion, TransferKind};

use crate::{Parameters, Statistics};
use buffer_pool::BufferPool;
use caches::prefetcher::Prefetcher;
use caches::private::PrivateCaches;
use cpi_stack::{CpiStack, StallCause};
use far_transfers::FarTransfers;
use front_end::FrontEnd;
use latencies::{Latencies, make_flat_parameters};
use miss::Tlbs;
use pending::ReadyTime;
use persist::WriteState;
use reorder_buffer::ReorderBuffer;
use stall_attribution::StallAttribution;
use store_buffer::StoreBuffer;
use time::{CoreClock, CoreTime};

/// How far dispatch may run ahead of the core's time while an unsent read holds that back.
const MAX_RUN_AHEAD: CoreTime = CoreTime::from_units(2000 * CoreTime::UNITS_PER_NS);

/// How a core times instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CoreKind {
    /// By their dependences, the front end and the reorder buffer.
    OutOfOrder,
    /// Each takes `cpu.instruction_time`, and a load that misses the last level stalls the core.
    Flat,
}

/// What an instruction waits for before it starts, besides its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Serialization {
    /// Nothing.
    None,
    /// Every earlier instruction.
    Instructions,
    /// Every earlier instruction, including its stores and flushes.
    Stores,
}

impl Serialization {
    /// All variants, indexed by discriminant.
    pub const ALL: [Self; 3] = [Self::None, Self::Instructions, Self::Stores];
}

/// One core with its private caches. `M` is its port to far memory.
pub struct Core<'a, M> {
    /// The running block.
    block: Block<'a>,
    kind: CoreKind,
    /// How many operations of `block` have been executed.
    executed_count: usize,
    has_snoops: &'a Cell<bool>,
    /// From this dispatch time on, [`Self::enter_block`] requests maintenance.
    maintenance_time: CoreTime,
    counters: Statistics,
    latencies: Latencies,
    clock: CoreClock,
    window: ReorderBuffer,
    front_end: FrontEnd,
    store_buffer: StoreBuffer,
    write_state: WriteState,
    caches: PrivateCaches,
    tlbs: Tlbs,
    prefetcher: Prefetcher,
    /// For all reads of the last level and RAM. Far memory has its own buffers.
    read_buffers: BufferPool,
    /// For those that are not prefetches.
    miss_buffers: BufferPool,
    cpi_stack: CpiStack,
    stall_attribution: StallAttribution,
    far: FarTransfers,
    memory: M,
    shared_cache: &'a SharedCache,
    index: u8,
}

impl<'a, M: FarMemoryPort> Core<'a, M> {
    /// Creates core number `index` of `shared_cache`. `memory` is its port to a far memory of
    /// `far_size` bytes.
    pub fn new(
        cpu: &Parameters,
        kind: CoreKind,
        shared_cache: &'a SharedCache,
        index: u8,
        memory: M,
        far_size: u64,
    ) -> Self {
        let is_flat = kind == CoreKind::Flat;
        let cpu = &if is_flat {
            make_flat_parameters(cpu)
        } else {
            *cpu
        };
        let flat_window_time = CoreTime::from_ticks(cpu.reorder_buffer * cpu.instruction_time);
        Self {
            block: Block::empty(),
            kind,
            executed_count: 0,
            has_snoops: shared_cache.get_snoop_flag(index),
            maintenance_time: CoreTime::ZERO,
            counters: Statistics::default(),
            latencies: Latencies::new(cpu),
            clock: CoreClock::default(),
            window: ReorderBuffer::new(cpu.reorder_buffer, is_flat.then_some(flat_window_time)),
            front_end: FrontEnd::new(cpu),
            store_buffer: StoreBuffer::new(cpu.store_buffer),
            write_state: WriteState::new(cpu),
            caches: PrivateCaches::new(cpu),
            tlbs: Tlbs::new(cpu),
            prefetcher: Prefetcher::new(cpu.prefetch_lines),
            read_buffers: BufferPool::new(cpu.outstanding_reads),
            miss_buffers: BufferPool::new(cpu.miss_buffers),
            cpi_stack: CpiStack::default(),
            stall_attribution: StallAttribution::default(),
            far: FarTransfers::new(cpu, far_size),
            memory,
            shared_cache,
            index,
        }
    }

    /// The core's port to far memory.
    #[inline]
    pub fn memory_mut(&mut self) -> &mut M {
        &mut self.memory
    }

    /// The core's time. No transfer that it sends from now on has an earlier issue time.
    #[inline]
    pub fn now(&self) -> Time {
        self.clock.to_module_time(self.get_current_time())
    }

    /// Finishes the running block, and starts `block`. If this returns true, call
    /// [`Self::run_maintenance`].
    #[must_use]
    #[inline(always)]
    pub fn enter_block(&mut self, block: Block<'a>) -> bool {
        let previous = std::mem::replace(&mut self.block, block);
        let executed_count = std::mem::take(&mut self.executed_count);
        self.counters.instructions += u64::from(block.header.instruction_count);
        if self.kind == CoreKind::Flat {
            self.cpi_stack.ideal_time += block.header.ideal_duration();
            self.window.dispatch_time += block.header.ideal_duration();
        } else {
            self.cpi_stack.ideal_time += previous.header.ideal_duration();
            if let Some(operations) = previous.operations.get(executed_count..) {
                self.execute_operations(operations, previous.header.dispatch_interval());
            }
            self.follow_branch(&previous.header.fetch_info, &block.header.fetch_info);
        }
        self.window.dispatch_time >= self.maintenance_time
            || block.header.fetch_info.in_kernel != u8::from(self.cpi_stack.in_kernel)
    }

    /// Does the work that most blocks skip: accounts for a switch to or from the kernel, waits for
    /// the module if dispatch is more than `MAX_RUN_AHEAD` ahead of an unsent read, and applies
    /// other cores' snoops. `enter_block` requests the next call by `deadline` at the latest.
    #[inline]
    pub fn run_maintenance(&mut self, deadline: Time) {
        let in_kernel = self.block.header.fetch_info.in_kernel != 0;
        if in_kernel != self.cpi_stack.in_kernel {
            self.attribute_cycles();
            self.cpi_stack.in_kernel = in_kernel;
        }
        while self.far.has_unsent_reads()
            && self.window.dispatch_time > self.get_current_time() + MAX_RUN_AHEAD
        {
            self.complete_next_transfer();
        }
        self.apply_invalidations();
        self.maintenance_time = if self.far.has_unsent_reads() {
            CoreTime::ZERO
        } else {
            self.clock.to_core_time(deadline)
        };
    }

    /// Makes the next [`Self::enter_block`] return true.
    #[inline]
    pub fn request_maintenance(&mut self) {
        self.maintenance_time = CoreTime::ZERO;
    }

    /// Executes the remaining operations of the running block.
    pub fn finish_block(&mut self) {
        self.execute_up_to(self.block.operations.len() as u16);
    }

    /// Finishes the running block, and drops the reference to it.
    pub fn leave_block(&mut self) {
        self.finish_block();
        if self.kind == CoreKind::OutOfOrder {
            self.cpi_stack.ideal_time += self.block.header.ideal_duration();
        }
        self.block = Block::empty();
        self.executed_count = 0;
    }

    /// Executes the running block's operations before the index `slot`. Then stalls dispatch for
    /// what `serialization` names: nothing, all earlier instructions, or also their stores and
    /// flushes.
    #[inline]
    pub fn begin_instruction(&mut self, slot: u16, serialization: Serialization) {
        self.execute_up_to(slot);
        if serialization == Serialization::Stores {
            self.execute_fence();
            self.drain_stores();
        }
        if serialization != Serialization::None {
            self.drain_window();
        }
    }

    /// Adds a `delay` that overlaps with no earlier or later operation.
    pub fn add_serial_delay(&mut self, delay: Time) {
        self.drain_window();
        self.window.dispatch_time += CoreTime::from_ticks(delay.ticks());
    }

    /// Advances the core to `time`, until which it was halted. The CPI stack excludes the halt.
    pub fn skip_to(&mut self, time: Time) {
        let halt_start = self.window.dispatch_time.max(self.far.latest_completion);
        self.attribute_cycles_until(halt_start);
        let halt_end = self.clock.skip_halt(halt_start, time);
        self.window.dispatch_time = halt_end;
        self.far.latest_completion = halt_end;
        self.cpi_stack.skip_to(halt_end);
    }

    /// Adds the time since the previous call to the breakdown by stall cause (the CPI stack), and
    /// reports far-memory stalls to the port. Call it about every microsecond of modelled time.
    pub fn attribute_cycles(&mut self) {
        self.attribute_cycles_until(self.window.dispatch_time);
    }

    /// The counters, and the breakdown of the time up to the latest [`Self::attribute_cycles`].
    pub fn statistics(&self) -> Statistics {
        use StallCause::{Branch, Cache, Computing, FarLoad, FarWrite, Ram, WriteBack};
        let stack = &self.cpi_stack;
        let get_user_ns = |cause| stack.get_user_time(cause).as_ns();
        let get_ns = |cause| stack.get_time(cause).as_ns();
        let far_stalled_ns = get_ns(FarLoad) + get_ns(FarWrite) + get_ns(WriteBack);
        let counters = Statistics {
            stalled_ns: far_stalled_ns + get_ns(Ram),
            far_stalled_ns,
            ..self.counters
        };
        if self.kind == CoreKind::Flat {
            return counters;
        }
        let kernel_times =
            [Branch, Ram, Cache, Computing].map(|cause| stack.get_kernel_time(cause));
        Statistics {
            computing_ns: get_user_ns(Computing),
            branches_ns: get_user_ns(Branch),
            caches_ns: get_user_ns(Cache),
            ram_ns: get_user_ns(Ram),
            far_loads_ns: get_ns(FarLoad),
            flushes_ns: get_ns(FarWrite),
            write_back_waits_ns: get_ns(WriteBack),
            kernel_ns: kernel_times.into_iter().sum::<CoreTime>().as_ns(),
            cycles: stack.get_total_time().units() / self.latencies.cycle.units().max(1),
            ..counters
        }
    }

    /// The core's time, as `FarTransfers::get_current_time` derives it from the dispatch time.
    #[inline]
    fn get_current_time(&self) -> CoreTime {
        self.far.get_current_time(self.window.dispatch_time)
    }

    /// Stalls dispatch until every dispatched operation has completed.
    #[inline]
    fn drain_window(&mut self) {
        self.resolve_pending_results();
        self.window.dispatch_time = self.window.get_drain_time().max(self.far.latest_completion);
    }

    /// Stalls dispatch until `result` is ready.
    #[inline]
    fn stall_dispatch_for(&mut self, result: ReadyTime) {
        let time = self.resolve_time(result);
        self.window.dispatch_time.advance_to(time);
    }

    /// Executes the operations of the running block that precede `slot`.
    #[inline]
    fn execute_up_to(&mut self, slot: u16) {
        let block = self.block;
        if let Some(operations) = block.operations.get(self.executed_count..usize::from(slot)) {
            self.executed_count = usize::from(slot);
            self.execute_operations(operations, block.header.dispatch_interval());
        }
    }

    /// Executes the operation at `slot`, whose predecessors have been executed. A load that misses
    /// in two lines is executed twice, but takes only one dispatch interval.
    fn execute_slot(&mut self, slot: u16) {
        let block = self.block;
        let index = usize::from(slot);
        let interval = if index < self.executed_count {
            CoreTime::ZERO
        } else {
            block.header.dispatch_interval()
        };
        self.executed_count = self.executed_count.max(index + 1);
        self.execute_operations(
            block.operations.get(index..=index).unwrap_or_default(),
            interval,
        );
    }

    /// Dispatches `operations`, `interval` apart.
    #[inline(always)]
    fn execute_operations(&mut self, operations: &[Operation], interval: CoreTime) {
        let executed_count = self.window.execute_ready(operations, interval);
        if executed_count < operations.len() {
            self.execute_operations_slow(&operations[executed_count..], interval);
        }
    }

    /// Dispatches `operations`, `interval` apart, where `execute_operations` could not: an input is
    /// still pending on far memory, or the reorder buffer's array needs compacting. It may wait for
    /// the module.
    #[inline(never)]
    fn execute_operations_slow(&mut self, mut operations: &[Operation], interval: CoreTime) {
        loop {
            let reserved_count = self.window.reserve_entries(operations.len());
            let executed_count = self
                .window
                .execute_ready(&operations[..reserved_count], interval);
            let Some((operation, rest)) = operations[executed_count..].split_first() else {
                return;
            };
            self.window.dispatch_time += interval;
            self.wait_for_window_entry();
            self.window.execute_pending(operation);
            operations = rest;
        }
    }

    /// Stalls dispatch until the oldest operation in the reorder buffer has retired, which frees an
    /// entry. Periodically it also completes very old reads of far memory.
    #[inline]
    fn wait_for_window_entry(&mut self) {
        self.stall_dispatch_for(self.window.oldest_result());
        if self.window.pending_results.take_stale_check() {
            self.complete_stale_reads();
        }
    }
}
