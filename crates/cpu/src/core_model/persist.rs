//! x86's persistence rules, for every kind of core: flushes, non-temporal stores and fences.
//!
//! Their writes leave the core in order, once all earlier operations have completed. A fence stays
//! in the window until they are durable. Later instructions execute meanwhile, but write nothing.

use pcmdimm_units::LINE_SIZE;

use super::Core;
use super::address::{AddressMapping, LineId};
use super::buffer_pool::BufferPool;
use super::caches::shared::Snoop;
use super::cpi_stack::StallCause;
use super::port::{FarMemoryPort, TransferKind};
use super::time::CoreTime;
use crate::Parameters;

const COMBINING_BUFFER_COUNT: usize = 4;

/// A cache-line flush instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlushKind {
    /// Writes the line back and retains it.
    Clwb,
    /// Writes the line back and invalidates it.
    Clflushopt,
    /// Like `Clflushopt`, and later stores cannot pass it.
    Clflush,
}

impl FlushKind {
    /// All variants, indexed by discriminant.
    pub const ALL: [Self; 3] = [Self::Clwb, Self::Clflushopt, Self::Clflush];

    /// Whether the line is durable only after a later fence.
    pub fn needs_fence(self) -> bool {
        self != Self::Clflush
    }
}

/// An instruction that orders earlier flushes and non-temporal stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FenceKind {
    /// `sfence` or `mfence`.
    Explicit,
    /// A locked instruction or `cpuid`.
    Implied,
    /// `wbinvd`, which makes every earlier store durable, flushed or not.
    WriteBackAll,
}

impl FenceKind {
    /// All variants, indexed by discriminant.
    pub const ALL: [Self; 3] = [Self::Explicit, Self::Implied, Self::WriteBackAll];
}

/// A write-combining buffer, which collects the non-temporal stores to one line.
struct CombiningBuffer {
    line: LineId,
    /// A bit for each byte that has been written.
    byte_mask: u64,
}

/// The state of a core's flushes and non-temporal stores.
pub(super) struct WriteState {
    /// Oldest first.
    combining_buffers: Vec<CombiningBuffer>,
    ram_buffers: BufferPool,
    /// When the writes to RAM so far complete.
    ram_completion: CoreTime,
    /// When the directory look-ups for the uncached lines so far complete.
    directory_completion: CoreTime,
    /// Whether the next fence has a write to wait for, in RAM and in far memory.
    has_unfenced_ram_write: bool,
    has_unfenced_far_write: bool,
}

impl WriteState {
    pub(super) fn new(cpu: &Parameters) -> Self {
        Self {
            combining_buffers: Vec::new(),
            ram_buffers: BufferPool::new(cpu.outstanding_writes),
            ram_completion: CoreTime::ZERO,
            directory_completion: CoreTime::ZERO,
            has_unfenced_ram_write: false,
            has_unfenced_far_write: false,
        }
    }

    /// Records that the next fence must wait for a write to the memory that holds `line`.
    #[inline]
    fn record_unfenced_write(&mut self, line: LineId) {
        self.has_unfenced_ram_write |= !line.is_far();
        self.has_unfenced_far_write |= line.is_far();
    }
}

impl<M: FarMemoryPort> Core<'_, M> {
    /// Adds the non-temporal store at `slot` to the write-combining buffer of its line. Sends that
    /// buffer to memory once it is full, or the oldest if there are too many. The `len` bytes at
    /// `address` must be in one line.
    pub fn store_non_temporal(
        &mut self,
        slot: u16,
        address: u64,
        len: u64,
        mapping: AddressMapping,
    ) {
        let line = mapping.line;
        self.execute_up_to(slot.saturating_add(1));
        self.counters.non_temporal_stores += u64::from(line.is_far());
        self.write_state.record_unfenced_write(line);
        let index = self
            .write_state
            .combining_buffers
            .iter()
            .position(|buffer| buffer.line == line);
        let index = index.unwrap_or_else(|| self.allocate_combining_buffer(mapping));
        let buffers = &mut self.write_state.combining_buffers;
        buffers[index].byte_mask |= u64::MAX >> (LINE_SIZE - len) << (address % LINE_SIZE);
        if buffers[index].byte_mask == u64::MAX {
            self.send_combining_buffer(index);
        } else if buffers.len() > COMBINING_BUFFER_COUNT {
            self.send_combining_buffer(0);
        }
    }

    /// Executes a flush of `line`, after its [`Self::begin_instruction`]: cleans the line in all
    /// caches, evicts it unless `kind` is `Clwb`, and sends the flush to its memory. Only `Clflush`
    /// waits until that is durable.
    pub fn execute_flush(&mut self, line: LineId, kind: FlushKind) {
        self.resolve_pending_results();
        self.counters.flushes += u64::from(line.is_far());
        if kind.needs_fence() {
            self.write_state.record_unfenced_write(line);
        }
        let l1 = &self.caches.l1;
        let arrival = l1.find(line.to_key()).map(|way| l1[way].arrival);
        let snoop = if kind == FlushKind::Clwb {
            Snoop::Downgrade
        } else {
            Snoop::Invalidate
        };
        if !self.clean_line(line, snoop) {
            self.write_line(TransferKind::FlushClean, line, StallCause::FarWrite);
        } else if self.far.is_reading(line) {
            // The store's miss has not brought in the rest of the line yet.
            self.write_line(TransferKind::Merge, line, StallCause::FarWrite);
        } else {
            let arrival = self.resolve_time(arrival.unwrap_or_default());
            self.write_line_after(arrival, TransferKind::Persist, line, StallCause::FarWrite);
        }
        if !kind.needs_fence() {
            self.wait_for_writes(StallCause::FarWrite);
        }
    }

    /// Delays later writes until every earlier flush and non-temporal store is durable. It sends
    /// the write-combining buffers first, and does nothing if there has been no such write since
    /// the previous fence.
    #[inline]
    pub fn execute_fence(&mut self) {
        let state = &self.write_state;
        if state.has_unfenced_ram_write || state.has_unfenced_far_write {
            self.counters.fences += u64::from(state.has_unfenced_far_write);
            self.fence_writes(StallCause::FarWrite);
        }
    }

    /// Writes every dirty line back durably, empties the caches, and waits for all transfers.
    pub fn write_back_all(&mut self) {
        self.resolve_pending_results();
        self.caches.clear();
        for address in self.shared_cache.take_dirty_lines() {
            self.counters.write_backs += 1;
            self.write_line(
                TransferKind::Persist,
                LineId::from_far_offset(address),
                StallCause::WriteBack,
            );
        }
        self.fence_writes(StallCause::WriteBack);
        self.drain_outstanding_transfers();
        self.drain_window();
    }

    /// Makes all evicted lines durable, and waits for that.
    pub fn persist_evicted_lines(&mut self) {
        self.write_line(
            TransferKind::PersistEvicted,
            LineId::from_far_offset(0),
            StallCause::WriteBack,
        );
        self.wait_for_writes(StallCause::WriteBack);
    }

    /// Models a device's write (DMA) to the line at `address` in far memory: discards the cached
    /// copies, and sends a write-back from this core.
    pub fn write_from_device(&mut self, address: u64) {
        let line = LineId::from_far_offset(address);
        self.shared_cache.invalidate_line(line);
        self.write_line(TransferKind::WriteBack, line, StallCause::WriteBack);
    }

    /// Marks `line` as clean, and invalidates or downgrades it in the caches of all cores, as
    /// `snoop` says. Returns whether it was dirty; the caller writes it back.
    pub(super) fn clean_line(&mut self, line: LineId, snoop: Snoop) -> bool {
        self.caches.apply_snoop(line, snoop);
        self.shared_cache.flush_line(self.index, line, snoop)
    }

    /// Starts an empty write-combining buffer for the line of `mapping`, and returns its index. It
    /// also times the address translation and any directory look-up, and invalidates the line in
    /// all caches.
    fn allocate_combining_buffer(&mut self, mapping: AddressMapping) -> usize {
        let line = mapping.line;
        if !self.hits_tlb(mapping.page_entry) {
            let translation =
                self.handle_tlb_miss(mapping.page_entry, self.window.dispatch_time.into());
            self.window.delay_retirement(translation.assume_known());
        }
        let directory_latency = self.latencies.directory;
        if line.is_far()
            && directory_latency != CoreTime::ZERO
            && !self.shared_cache.contains_line(line)
        {
            self.write_state.directory_completion =
                self.window.get_drain_time() + directory_latency;
        }
        // The whole line is sent, including any bytes that were dirty in the caches.
        self.clean_line(line, Snoop::Invalidate);
        let buffers = &mut self.write_state.combining_buffers;
        buffers.push(CombiningBuffer { line, byte_mask: 0 });
        buffers.len() - 1
    }

    /// Removes the write-combining buffer at `index` and writes its line, as a merge if it is
    /// partial.
    fn send_combining_buffer(&mut self, index: usize) {
        self.resolve_pending_results();
        let buffer = self.write_state.combining_buffers.remove(index);
        let kind = if buffer.byte_mask == u64::MAX {
            TransferKind::Persist
        } else {
            TransferKind::Merge
        };
        self.write_line(kind, buffer.line, StallCause::FarWrite);
    }

    /// Sends all write-combining buffers, and delays retirement until all flushes and non-temporal
    /// stores are durable. The wait for far memory is attributed to `cause`.
    fn fence_writes(&mut self, cause: StallCause) {
        self.write_state.has_unfenced_ram_write = false;
        self.write_state.has_unfenced_far_write = false;
        while !self.write_state.combining_buffers.is_empty() {
            self.send_combining_buffer(0);
        }
        self.wait_for_writes(cause);
    }

    /// Writes `line` to its memory once all earlier operations have completed. A wait for far
    /// memory is attributed to `cause`.
    #[inline]
    fn write_line(&mut self, kind: TransferKind, line: LineId, cause: StallCause) {
        self.write_line_after(CoreTime::ZERO, kind, line, cause);
    }

    /// Writes `line` to RAM or far memory once all earlier operations have completed, and no
    /// earlier than `arrival`. A wait for a write buffer delays retirement; in far memory it is
    /// attributed to `cause`.
    fn write_line_after(
        &mut self,
        arrival: CoreTime,
        kind: TransferKind,
        line: LineId,
        cause: StallCause,
    ) {
        let time = arrival.max(self.window.get_drain_time());
        if let Some(address) = line.far_address() {
            return self.write_far(kind, address, time, cause);
        }
        let start = self.write_state.ram_buffers.acquire_at(time);
        let latency = if self.latencies.ram == CoreTime::ZERO {
            CoreTime::ZERO
        } else if kind == TransferKind::FlushClean {
            self.latencies.last_level
        } else {
            let queue_time = self
                .shared_cache
                .reserve_ram_bandwidth(self.clock.to_module_time(start));
            self.latencies.ram + self.latencies.l1 + queue_time
        };
        self.write_state.ram_buffers.release_at(start + latency);
        self.write_state.ram_completion.advance_to(start + latency);
        if start > time {
            self.cpi_stack.record_wait(StallCause::Ram, time, start);
            self.window.delay_retirement(start);
        }
    }

    /// Delays the youngest operation until all writes that have been sent are durable. The wait for
    /// far memory is attributed to `cause`.
    fn wait_for_writes(&mut self, cause: StallCause) {
        let start = self.window.latest_result;
        let far_end = self
            .wait_for_far_writes()
            .max(self.write_state.directory_completion);
        let ram_end = self.write_state.ram_completion;
        let attribution = if far_end > start {
            self.memory.get_attribution()
        } else {
            None
        };
        self.record_far_wait(
            cause,
            start,
            far_end,
            attribution,
            self.far.last_durable_address,
        );
        self.cpi_stack.record_wait(StallCause::Ram, start, ram_end);
        self.window.delay_retirement(far_end.max(ram_end));
    }
}
