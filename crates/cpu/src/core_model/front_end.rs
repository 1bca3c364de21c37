//! The front end, which fetches code and follows branches.

use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_SIZE};

use super::Core;
use super::address::LineId;
use super::cpi_stack::StallCause;
use super::fetch_info::FetchInfo;
use super::port::FarMemoryPort;
use super::predictor::{BranchPredictor, NOT_TAKEN};
use super::time::CoreTime;
use crate::Parameters;

/// Twice the lines of the largest instruction cache.
const MAX_LINE_COUNT: usize = 1 << 15;
/// A block spans at most two pages.
const MAX_BLOCK_LINE_COUNT: usize = 2 * LINES_PER_PAGE as usize;

pub(super) struct FrontEnd {
    predictor: BranchPredictor,
    /// The instruction cache. It is direct-mapped with twice the configured capacity, and so has
    /// about as many conflict misses as a set-associative one.
    cached_lines: [u32; MAX_LINE_COUNT],
    index_mask: usize,
    /// When the front end finishes its latest taken branch or fetch.
    busy_until: CoreTime,
}

impl FrontEnd {
    pub(super) fn new(cpu: &Parameters) -> Self {
        let line_count = (2 * cpu.instruction_cache_size / LINE_SIZE).next_power_of_two();
        Self {
            predictor: BranchPredictor::new(cpu.branch_entries, cpu.target_entries),
            cached_lines: [u32::MAX; _],
            index_mask: line_count as usize - 1,
            busy_until: CoreTime::ZERO,
        }
    }

    /// Returns the instruction cache's entry for `line_number`. It equals `line_number` on a hit.
    #[inline]
    fn get_cache_entry(&mut self, line_number: u32) -> &mut u32 {
        &mut self.cached_lines[(line_number as usize & self.index_mask) % MAX_LINE_COUNT]
    }
}

impl<M: FarMemoryPort> Core<'_, M> {
    /// Predicts the branch from the `previous` block to the `next`, trains the predictor, and adds
    /// the time of a taken branch, a misprediction and any instruction cache misses.
    #[inline(always)]
    pub(super) fn follow_branch(&mut self, previous: &FetchInfo, next: &FetchInfo) {
        let predictor = &mut self.front_end.predictor;
        let is_taken = previous.end_offset != next.start_offset && previous.is_string == 0;
        let is_correct = if is_taken {
            let is_correct = previous.is_predicted == 0
                || predictor.predict_and_train(previous.branch, next.target);
            let is_btb_miss = predictor.record_taken_branch(previous.branch, next.target);
            let costs = &self.latencies.taken_branch[usize::from(previous.exit_kind) % 4];
            self.occupy_front_end(costs[usize::from(is_btb_miss)]);
            is_correct
        } else {
            previous.is_predicted == 0 || predictor.predict_and_train(previous.branch, NOT_TAKEN)
        };
        if !is_correct {
            self.recover_from_misprediction();
        }
        if *self.front_end.get_cache_entry(next.first_line) != next.first_line
            || *self.front_end.get_cache_entry(next.last_line) != next.last_line
        {
            // A correct predictor runs ahead of the fetch, which hides the second level's latency.
            self.fetch_code(if is_correct {
                self.latencies.l2
            } else {
                CoreTime::ZERO
            });
        }
    }

    /// Keeps the front end busy for a further `duration`, and stalls dispatch if that ends after
    /// the dispatch time. The front end can be up to `front_end_lead` ahead, which hides short
    /// delays.
    #[inline(always)]
    fn occupy_front_end(&mut self, duration: CoreTime) {
        let end = self.front_end.busy_until + duration;
        let time_at_full_lead = self
            .window
            .dispatch_time
            .wrapping_sub(self.latencies.front_end_lead);
        self.front_end.busy_until = end.max_signed(time_at_full_lead);
        self.window.dispatch_time = self.window.dispatch_time.max_signed(end);
    }

    /// Stalls dispatch until the youngest operation, which is the branch, has completed, and then
    /// for the misprediction penalty.
    #[inline(never)]
    fn recover_from_misprediction(&mut self) {
        self.counters.mispredictions += 1;
        self.stall_dispatch_for(self.window.youngest_result());
        let start = self.window.dispatch_time;
        let end = start + self.latencies.mispredict;
        self.window.dispatch_time = end;
        self.front_end.busy_until = end;
        self.cpi_stack.record_wait(StallCause::Branch, start, end);
    }

    /// Fetches the running block's lines that miss in the instruction cache. `hidden_latency` of
    /// each fetch overlaps with earlier work.
    #[inline(never)]
    fn fetch_code(&mut self, hidden_latency: CoreTime) {
        let start = self.window.dispatch_time;
        let header = self.block.header;
        let line_numbers = header.fetch_info.first_line..=header.fetch_info.last_line;
        for number in line_numbers.take(MAX_BLOCK_LINE_COUNT) {
            if std::mem::replace(self.front_end.get_cache_entry(number), number) == number {
                continue;
            }
            let line = LineId::from_code_line(number);
            let page_offset = u64::from(number) * LINE_SIZE % PAGE_SIZE;
            let home = header
                .far_page_offset()
                .map_or(line, |page| LineId::from_far_offset(page + page_offset));
            let arrival = self
                .fetch_code_or_page_entry(line, home, start)
                .saturating_sub(hidden_latency);
            if arrival > self.window.dispatch_time {
                self.front_end.busy_until = arrival;
            }
            self.occupy_front_end(self.latencies.fetch);
        }
    }
}
