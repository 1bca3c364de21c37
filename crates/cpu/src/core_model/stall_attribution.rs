//! Attributes the stalls for far memory to the instructions that waited.
//!
//! The CPI stack decides how much of the waiting time was a stall. Each wait gets a proportional
//! share of that, so the shares add up to the CPI stack's totals.

use std::collections::VecDeque;

use pcmdimm_units::PAGE_SIZE;

use super::Core;
use super::attribution::{Attribution, CpuCost};
use super::cpi_stack::StallCause;
use super::port::FarMemoryPort;
use super::time::CoreTime;

const ATTRIBUTED_CAUSES: [(StallCause, CpuCost); 3] = [
    (StallCause::FarLoad, CpuCost::LoadStall),
    (StallCause::FarWrite, CpuCost::FenceStall),
    (StallCause::WriteBack, CpuCost::WriteBackStall),
];

#[derive(Default)]
pub(super) struct StallAttribution {
    /// In the order of [`ATTRIBUTED_CAUSES`].
    queues: [WaitQueue; ATTRIBUTED_CAUSES.len()],
}

#[derive(Default)]
struct WaitQueue {
    /// The waits that the CPI stack has not fully attributed yet, oldest first.
    waits: VecDeque<Wait>,
    /// The part of the CPI stack's total that has been divided among waits.
    attributed_time: CoreTime,
}

struct Wait {
    attribution: Attribution,
    /// The offset into far memory of the awaited page.
    page: u64,
    remaining: CoreTime,
}

impl<M: FarMemoryPort> Core<'_, M> {
    /// Records a wait of this `cause` from `start` to `end` in the CPI stack. With an
    /// `attribution`, it also queues the wait, so that its stall is later charged to that
    /// instruction and to the page of `address` in far memory.
    #[inline]
    pub(super) fn record_far_wait(
        &mut self,
        cause: StallCause,
        start: CoreTime,
        end: CoreTime,
        attribution: Option<Attribution>,
        address: u64,
    ) {
        let added = self.cpi_stack.record_wait(cause, start, end);
        if let Some(attribution) = attribution
            && added != CoreTime::ZERO
            && let Some(index) = ATTRIBUTED_CAUSES
                .iter()
                .position(|&(other, _)| other == cause)
        {
            let waits = &mut self.stall_attribution.queues[index].waits;
            let page = address - address % PAGE_SIZE;
            match waits.back_mut() {
                Some(last) if last.attribution == attribution && last.page == page => {
                    last.remaining += added;
                }
                _ => waits.push_back(Wait {
                    attribution,
                    page,
                    remaining: added,
                }),
            }
        }
    }

    /// Updates the CPI stack until `now`, divides the new far-memory stalls among the queued waits
    /// in proportion to their lengths, and reports each share to the port's `record_cost`.
    pub(super) fn attribute_cycles_until(&mut self, now: CoreTime) {
        self.cpi_stack.attribute_cycles(now);
        let queues = self.stall_attribution.queues.iter_mut();
        for (queue, (cause, cost)) in queues.zip(ATTRIBUTED_CAUSES) {
            if queue.waits.is_empty() {
                continue;
            }
            let total = self.cpi_stack.get_time(cause);
            let stall = total - std::mem::replace(&mut queue.attributed_time, total);
            let queued: CoreTime = queue.waits.iter().map(|wait| wait.remaining).sum();
            let mut elapsed = queued.saturating_sub(self.cpi_stack.get_unattributed_wait(cause));
            let stall_ns_per_unit = stall.units() as f64
                / elapsed.units().max(1) as f64
                / CoreTime::UNITS_PER_NS as f64;
            while elapsed != CoreTime::ZERO
                && let Some(wait) = queue.waits.front_mut()
            {
                let share = elapsed.min(wait.remaining);
                if stall != CoreTime::ZERO {
                    let stall_ns = share.units() as f64 * stall_ns_per_unit;
                    self.memory
                        .record_cost(wait.attribution, cost, wait.page, stall_ns);
                }
                elapsed -= share;
                wait.remaining -= share;
                if wait.remaining == CoreTime::ZERO {
                    queue.waits.pop_front();
                }
            }
        }
    }
}
