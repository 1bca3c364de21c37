//! A core's transfers to far memory, whose completion times it learns only by waiting for them.
//!
//! The module's time cannot go back. So the core takes completions in the order of their times, and
//! sends the reads that each one unblocks before it waits for the next. Its own time does not
//! advance while a read is unsent.

use super::Core;
use super::address::LineId;
use super::attribution::Attribution;
use super::buffer_pool::BufferPool;
use super::caches::shared::Snoop;
use super::cpi_stack::StallCause;
use super::pending::ReadyTime;
use super::port::{FarMemoryPort, TransactionId, TransferKind};
use super::time::CoreTime;
use crate::Parameters;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadKind {
    /// An instruction needs the line. The read occupies a miss buffer.
    Demand,
    Prefetch,
}

#[derive(Clone, Copy)]
struct FarRead {
    line: LineId,
    /// When the read can be sent, if a buffer is free.
    address_ready: ReadyTime,
    /// The pending result that the read completes.
    arrival: ReadyTime,
    kind: ReadKind,
    /// Whether a load or a store has accessed the line.
    is_used: bool,
    attribution: Option<Attribution>,
}

#[derive(Clone, Copy)]
enum Transfer {
    Read(FarRead),
    /// An eviction, which fences do not wait for.
    WriteBack,
    DurableWrite,
}

struct OutstandingTransfer {
    transfer: Transfer,
    issue_time: CoreTime,
}

pub(super) struct FarTransfers {
    /// The size of far memory in bytes.
    capacity: u64,
    /// The reads that wait for their address or for a buffer, oldest first.
    unsent_reads: Vec<FarRead>,
    /// The core's time when the oldest of `unsent_reads` was queued.
    blocked_since: CoreTime,
    /// The latest completion time so far. The module has advanced at least this far.
    pub latest_completion: CoreTime,
    outstanding: Vec<OutstandingTransfer>,
    /// The IDs of `outstanding`, in the same order. They are separate to be searched quickly.
    outstanding_ids: Vec<TransactionId>,
    free_ids: Vec<TransactionId>,
    read_buffers: BufferPool,
    miss_buffers: BufferPool,
    write_buffers: BufferPool,
    /// How many of `outstanding` are durable writes.
    durable_write_count: u32,
    latest_durable_completion: CoreTime,
    /// The address of the durable write that was sent last.
    pub last_durable_address: u64,
}

impl FarTransfers {
    pub(super) fn new(cpu: &Parameters, capacity: u64) -> Self {
        Self {
            capacity,
            unsent_reads: Vec::new(),
            blocked_since: CoreTime::ZERO,
            latest_completion: CoreTime::ZERO,
            outstanding: Vec::new(),
            outstanding_ids: Vec::new(),
            free_ids: (0..=TransactionId::MAX).rev().collect(),
            read_buffers: BufferPool::new(cpu.outstanding_reads),
            miss_buffers: BufferPool::new(cpu.miss_buffers),
            write_buffers: BufferPool::new(cpu.outstanding_writes),
            durable_write_count: 0,
            latest_durable_completion: CoreTime::ZERO,
            last_durable_address: 0,
        }
    }

    /// Returns the core's time: `dispatch_time`, or while a read is unsent the time at which it was
    /// queued. The result is never before the latest completed transfer.
    #[inline]
    pub(super) fn get_current_time(&self, dispatch_time: CoreTime) -> CoreTime {
        let time = if self.has_unsent_reads() {
            self.blocked_since
        } else {
            dispatch_time
        };
        time.max(self.latest_completion)
    }

    #[inline]
    pub(super) fn has_unsent_reads(&self) -> bool {
        !self.unsent_reads.is_empty()
    }

    /// Whether `line` is beyond the end of far memory.
    pub(super) fn is_out_of_range(&self, line: LineId) -> bool {
        line.far_address()
            .is_some_and(|address| address >= self.capacity)
    }

    /// Whether a read of `line` is outstanding.
    pub(super) fn is_reading(&self, line: LineId) -> bool {
        self.iter_outstanding_reads().any(|read| read.line == line)
    }

    /// Records that a load or a store has accessed `line` while its prefetch is incomplete.
    pub(super) fn mark_prefetch_used(&mut self, line: LineId) {
        let sent_reads = self
            .outstanding
            .iter_mut()
            .filter_map(|sent| match &mut sent.transfer {
                Transfer::Read(read) => Some(read),
                _ => None,
            });
        if let Some(read) = sent_reads
            .chain(&mut self.unsent_reads)
            .find(|read| read.line == line)
        {
            read.is_used = true;
        }
    }

    fn iter_outstanding_reads(&self) -> impl Iterator<Item = &FarRead> {
        self.outstanding
            .iter()
            .filter_map(|sent| match &sent.transfer {
                Transfer::Read(read) => Some(read),
                _ => None,
            })
    }

    /// Removes the outstanding transfer `id`, and frees the ID.
    #[inline]
    fn remove_outstanding(&mut self, id: TransactionId) -> OutstandingTransfer {
        let index = self.outstanding_ids.iter().position(|&other| other == id);
        let index = index.expect("a completion has the ID of an outstanding transfer");
        self.free_ids.push(self.outstanding_ids.swap_remove(index));
        self.outstanding.swap_remove(index)
    }
}

impl<M: FarMemoryPort> Core<'_, M> {
    /// Queues a read of `line` from far memory, to be sent once `address_ready` is known and
    /// buffers are free. Returns the data's arrival as a pending result, whose time is not known
    /// yet. A prefetch first waits for the module if all read buffers are in use.
    pub(super) fn read_far(
        &mut self,
        line: LineId,
        address_ready: ReadyTime,
        kind: ReadKind,
    ) -> ReadyTime {
        while kind == ReadKind::Prefetch && self.far.read_buffers.is_exhausted() {
            self.complete_next_transfer();
        }
        let arrival = self.window.pending_results.allocate_result();
        self.far.blocked_since = self.get_current_time();
        self.far.unsent_reads.push(FarRead {
            line,
            address_ready,
            arrival,
            kind,
            is_used: kind == ReadKind::Demand,
            attribution: self.memory.get_attribution(),
        });
        self.send_ready_reads();
        self.request_maintenance();
        arrival
    }

    /// Sends a write of this `kind` to the line at `address` in far memory, at `time` or when a
    /// write buffer is free. A wait for the buffer delays retirement, and is attributed to `cause`.
    /// Fences wait for every `kind` but `WriteBack`.
    pub(super) fn write_far(
        &mut self,
        kind: TransferKind,
        address: u64,
        time: CoreTime,
        cause: StallCause,
    ) {
        while self.far.write_buffers.is_exhausted() {
            self.complete_next_transfer();
        }
        let start = self.far.write_buffers.acquire_at(time);
        if start > time {
            let attribution = self.memory.get_attribution();
            self.record_far_wait(cause, time, start, attribution, address);
            self.window.delay_retirement(start);
        }
        let transfer = if kind == TransferKind::WriteBack {
            Transfer::WriteBack
        } else {
            self.far.durable_write_count += 1;
            self.far.last_durable_address = address;
            Transfer::DurableWrite
        };
        self.send_transfer(transfer, kind, address, start);
    }

    /// Waits until every flush and non-temporal store so far is durable, and returns that time.
    pub(super) fn wait_for_far_writes(&mut self) -> CoreTime {
        while self.far.durable_write_count != 0 {
            self.complete_next_transfer();
        }
        self.far.latest_durable_completion
    }

    /// Returns the time of `result`. If it is pending, this waits for the module.
    #[inline]
    pub(super) fn resolve_time(&mut self, result: ReadyTime) -> CoreTime {
        loop {
            match self.window.try_resolve(result).to_time() {
                Some(time) => return time,
                None => self.complete_next_transfer(),
            }
        }
    }

    /// Waits until no operation in the window is blocked, and every read has been sent.
    #[inline]
    pub(super) fn resolve_pending_results(&mut self) {
        while self.window.is_blocked() || self.far.has_unsent_reads() {
            self.complete_next_transfer();
        }
    }

    /// Waits until all transfers have completed.
    pub fn drain_outstanding_transfers(&mut self) {
        while !self.far.outstanding.is_empty() {
            self.complete_next_transfer();
        }
    }

    /// Waits for the outstanding reads that are so old that their entries in `PendingResults` will
    /// soon be reused.
    pub(super) fn complete_stale_reads(&mut self) {
        while self
            .far
            .iter_outstanding_reads()
            .any(|read| self.window.pending_results.is_stale(read.arrival))
        {
            self.complete_next_transfer();
        }
    }

    /// Waits for the earliest completion of a transfer to far memory, and releases its buffers. A
    /// read also completes its dependent operations, and sends the reads that it unblocks. Panics
    /// if no transfer is outstanding.
    #[inline(never)]
    pub(super) fn complete_next_transfer(&mut self) {
        assert!(
            !self.far.outstanding.is_empty(),
            "every pending result depends on an outstanding transfer"
        );
        let completion = self.memory.wait_for_completion();
        // Other cores may have run meanwhile, and sent snoops.
        self.request_maintenance();
        let OutstandingTransfer {
            transfer,
            issue_time,
        } = self.far.remove_outstanding(completion.id);
        let time = self
            .clock
            .to_core_time(completion.completion_time)
            .max(issue_time);
        self.far.latest_completion.advance_to(time);
        match transfer {
            Transfer::WriteBack => self.far.write_buffers.release_at(time),
            Transfer::DurableWrite => {
                self.far.write_buffers.release_at(time);
                self.far.durable_write_count -= 1;
                self.far.latest_durable_completion.advance_to(time);
            }
            Transfer::Read(read) => {
                self.far.read_buffers.release_at(time);
                if read.kind == ReadKind::Demand {
                    self.far.miss_buffers.release_at(time);
                }
                let address = read.line.far_address().unwrap_or(0);
                self.record_far_wait(
                    StallCause::FarLoad,
                    issue_time,
                    time,
                    read.attribution,
                    address,
                );
                self.window
                    .complete_pending(read.arrival, time.saturating_sub(self.latencies.l1));
                if completion.is_poisoned {
                    self.handle_poisoned_read(read);
                }
                self.send_ready_reads();
            }
        }
    }

    /// Invalidates the poisoned line of `read` in all caches. It reports the poison to the port
    /// only if a load or a store has used the line; otherwise a later access reads the line again.
    fn handle_poisoned_read(&mut self, read: FarRead) {
        let was_dirty = self.clean_line(read.line, Snoop::Invalidate);
        if (was_dirty || read.is_used)
            && let Some(address) = read.line.far_address()
        {
            self.memory.consume_poison(address);
        }
    }

    /// Sends each unsent read whose address is ready and whose buffers are available.
    fn send_ready_reads(&mut self) {
        let mut index = 0;
        while let Some(&read) = self.far.unsent_reads.get(index)
            && !self.far.read_buffers.is_exhausted()
        {
            let address_time = self.window.try_resolve(read.address_ready).to_time();
            let (time, kind) = match (address_time, read.kind) {
                (Some(time), ReadKind::Prefetch) => (time, TransferKind::Prefetch),
                (Some(time), ReadKind::Demand) if !self.far.miss_buffers.is_exhausted() => {
                    (self.far.miss_buffers.acquire_at(time), TransferKind::Load)
                }
                _ => {
                    index += 1;
                    continue;
                }
            };
            let start = self.far.read_buffers.acquire_at(time);
            let address = read.line.far_address().unwrap_or(0);
            self.send_transfer(Transfer::Read(read), kind, address, start);
            self.far.unsent_reads.remove(index);
        }
    }

    /// Sends a request of this `kind` for `address` to the module at `time`, or at the core's time
    /// if that is later, and records `transfer` as outstanding under a free ID.
    fn send_transfer(
        &mut self,
        transfer: Transfer,
        kind: TransferKind,
        address: u64,
        time: CoreTime,
    ) {
        let issue_time = time.max(self.get_current_time());
        let id = self
            .far
            .free_ids
            .pop()
            .expect("there are more IDs than buffers");
        self.memory.send_transfer(
            id,
            kind,
            address,
            self.clock.to_nearest_module_time(issue_time),
        );
        self.far.outstanding.push(OutstandingTransfer {
            transfer,
            issue_time,
        });
        self.far.outstanding_ids.push(id);
    }
}
