//! Simulates the disk's DMA into far memory. A disk read completes once the module has completed
//! the writes of its data.

use pcmdimm_cpu::core_model::{Attribution, LineId, TransferKind};
use pcmdimm_cpu::iter_line_addresses;
use pcmdimm_units::LINE_LEN;
use pcmdimm_units::Time;
use rustc_hash::FxHashMap;

use super::context::SimulationContext;
use super::transfer_queue::{QueuedTransfer, Requester};
use crate::dispatcher::{Dispatcher, DmaRead};
use crate::port::CompletionDelivery;

/// A disk read whose data is being written to far memory.
struct PendingRead {
    delivery: CompletionDelivery,
    outstanding_write_count: usize,
}

#[derive(Default)]
pub(super) struct DmaWrites {
    /// The pending reads by sequence number.
    reads: FxHashMap<u32, PendingRead>,
    /// The sequence number of the latest read.
    sequence: u32,
}

impl DmaWrites {
    /// Queues a write for each line of `read` that is in far memory. Each write also discards the
    /// cached copy of a whole line, or patches the dirty copy of a partial one. `read` is held back
    /// until `complete_write` has been called for all of them.
    pub(super) fn queue_writes(&mut self, read: DmaRead, context: &SimulationContext) {
        self.sequence = self.sequence.wrapping_add(1);
        let completion = &read.delivery.completion;
        let mut dirty_lines = context.dirty_lines.borrow_mut();
        let mut write_count = 0;
        for target in &read.targets {
            let mut remaining = &completion.data[target.data_range.clone()];
            for line in iter_line_addresses(target.far_offset, remaining.len() as u64) {
                let start = target.far_offset.saturating_sub(line) as usize;
                let end = (start + remaining.len()).min(LINE_LEN);
                let bytes = &remaining[..end - start];
                let mut data = [0; LINE_LEN];
                remaining = &remaining[bytes.len()..];
                data[start..end].copy_from_slice(bytes);
                if bytes.len() == data.len() {
                    context
                        .caches
                        .invalidate_line(LineId::from_far_offset(line));
                    dirty_lines.remove(&line);
                } else if let Some(cached) = dirty_lines.get_mut(&line) {
                    cached[start..end].copy_from_slice(bytes);
                }
                context.dma_lines.borrow_mut().insert(line);
                context.transfers.borrow_mut().push(QueuedTransfer {
                    transfer: TransferKind::WriteBack,
                    requester: Requester::Dma(self.sequence),
                    line,
                    issue_time: completion.completed,
                    data: Some(data),
                    byte_range: start as u8..end as u8,
                    writer: Attribution::new(0, context.observer.borrow().phase_tag),
                });
                write_count += 1;
            }
        }
        let pending = PendingRead {
            delivery: read.delivery,
            outstanding_write_count: write_count,
        };
        self.reads.insert(self.sequence, pending);
    }

    /// Completes one write of the read `sequence` at `time`. The last write completes the read.
    pub(super) fn complete_write(
        &mut self,
        dispatcher: &mut Dispatcher,
        sequence: u32,
        time: Time,
    ) {
        let Some(read) = self.reads.get_mut(&sequence) else {
            return;
        };
        read.outstanding_write_count -= 1;
        if read.outstanding_write_count == 0
            && let Some(mut read) = self.reads.remove(&sequence)
        {
            read.delivery.completion.completed = time;
            dispatcher.deliver_when_due(read.delivery, Time::ZERO);
        }
    }

    /// Delivers all reads without waiting for their writes.
    pub(super) fn cancel(&mut self, dispatcher: &mut Dispatcher) {
        for (_, read) in self.reads.drain() {
            dispatcher.deliver_when_due(read.delivery, Time::ZERO);
        }
        for read in std::mem::take(&mut dispatcher.dma_reads) {
            dispatcher.deliver_when_due(read.delivery, Time::ZERO);
        }
    }
}
