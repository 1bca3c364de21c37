//! Generates the records of synthetic workloads.

mod permutation;
mod workload;
mod zipf;

use std::collections::VecDeque;

use pcmdimm_controller::Kind;
use pcmdimm_units::Size;

use crate::{
    IssueTime, RecordBatch, SourceContext, TraceError, TraceLevel, TraceRecord, TraceSource,
};
use permutation::RandomPermutation;
use workload::AccessPattern;
pub use workload::{Workload, WorkloadError};
use zipf::ZipfDistribution;

const DEFAULT_FOOTPRINT: u64 = 256 << 20;

/// The number of recent write addresses that a flush can target.
const MAX_UNFLUSHED_WRITES: usize = 16;

/// Generates the records of a [`Workload`]. The same workload and seed give the same records.
#[derive(Clone, Debug)]
pub struct WorkloadGenerator {
    workload: Workload,
    rng: fastrand::Rng,
    remaining_count: u64,
    /// Created at the first batch, when the size of far memory is known.
    sequence: Option<SlotSequence>,
    unflushed_addresses: VecDeque<u64>,
}

impl WorkloadGenerator {
    /// Starts `workload` from its first request.
    pub fn new(workload: &Workload, seed: u64) -> Self {
        Self {
            workload: workload.clone(),
            rng: fastrand::Rng::with_seed(seed),
            remaining_count: workload.count,
            sequence: None,
            unflushed_addresses: VecDeque::new(),
        }
    }
}

impl TraceSource for WorkloadGenerator {
    /// Appends requests that are drawn from the workload's mix. A flush targets the latest
    /// unflushed write, if any. Fails if a footprint that starts at address 0 exceeds far memory.
    fn fill_batch(
        &mut self,
        batch: &mut RecordBatch,
        context: &SourceContext,
    ) -> Result<bool, TraceError> {
        let Self {
            workload,
            rng,
            unflushed_addresses,
            ..
        } = self;
        let sequence = self
            .sequence
            .get_or_insert_with(|| SlotSequence::new(workload, context.far_size, rng));
        let write_kind = if workload.persistent {
            Kind::PersistentWrite
        } else {
            Kind::Write
        };
        let mix = workload.mix;
        let size = workload.request_size as u32;
        while self.remaining_count > 0 && !batch.is_full() {
            self.remaining_count -= 1;
            let choice = rng.f64();
            let mut next_address =
                || workload.base + sequence.next_slot(workload, rng) * workload.request_size;
            let record = if choice < mix.writes {
                let address = next_address();
                unflushed_addresses.truncate(MAX_UNFLUSHED_WRITES - 1);
                unflushed_addresses.push_front(address);
                TraceRecord::new(write_kind, address, size)
            } else if choice < mix.writes + mix.fences {
                TraceRecord::new(Kind::Fence, 0, 0)
            } else if choice < mix.writes + mix.fences + mix.flushes {
                TraceRecord::new(
                    Kind::Flush,
                    unflushed_addresses.pop_front().unwrap_or_else(next_address),
                    size,
                )
            } else {
                TraceRecord::new(Kind::Read, next_address(), size)
                    .with_dependent(workload.dependent)
            };
            batch.push(record.with_issue_time(IssueTime::After(workload.gap)));
        }
        if workload.base == 0 && sequence.slot_count * workload.request_size > context.far_size {
            return Err(TraceError::FarMemoryTooSmall {
                capacity: Size::new(context.far_size),
            });
        }
        Ok(self.remaining_count > 0)
    }

    fn level(&self) -> TraceLevel {
        TraceLevel::Module
    }
}

/// The order in which a pattern visits the footprint's slots, which are each one request long.
#[derive(Clone, Debug)]
struct SlotSequence {
    slot_count: u64,
    /// The footprint holds this many runs.
    run_count: u64,
    zipf: ZipfDistribution,
    /// Scatters Zipf's ranks over the footprint, and orders a chase.
    permutation: RandomPermutation,
    streams: Vec<PatternStream>,
}

#[derive(Clone, Debug)]
struct PatternStream {
    /// The number of runs started, modulo `run_count`.
    step: u64,
    /// The remaining slots of the current run.
    run: std::ops::Range<u64>,
}

impl SlotSequence {
    /// Divides the footprint of `workload` into slots, and groups them into runs of `run_length`
    /// consecutive slots. The default footprint is limited to the part of `far_size` above `base`.
    fn new(workload: &Workload, far_size: u64, rng: &mut fastrand::Rng) -> Self {
        let available_size = far_size
            .checked_sub(workload.base)
            .filter(|&available_size| available_size > 0)
            .unwrap_or(far_size);
        let footprint = workload
            .footprint
            .unwrap_or(DEFAULT_FOOTPRINT.min(available_size));
        let slot_count = (footprint / workload.request_size).max(1);
        let run_count = slot_count.div_ceil(workload.run_length);
        let zipf = ZipfDistribution::new(run_count, workload.skew);
        let permutation = RandomPermutation::new(run_count, rng);
        // Evenly spaced streams would all begin in the same bank.
        let stream = |index| PatternStream {
            step: if index == 0 { 0 } else { rng.u64(..run_count) },
            run: 0..0,
        };
        Self {
            slot_count,
            run_count,
            zipf,
            permutation,
            streams: (0..workload.stream_count).map(stream).collect(),
        }
    }

    /// Returns the index of the next slot of a randomly chosen stream. If that stream has finished
    /// its run of consecutive slots, the access pattern selects its next run.
    #[inline]
    fn next_slot(&mut self, workload: &Workload, rng: &mut fastrand::Rng) -> u64 {
        let index = if workload.stream_count > 1 {
            rng.u64(..workload.stream_count as u64)
        } else {
            0
        };
        let stream = &mut self.streams[index as usize];
        stream.run.next().unwrap_or_else(|| {
            let run = match workload.pattern {
                AccessPattern::Sequential => stream.step,
                AccessPattern::Random => rng.u64(..self.run_count),
                AccessPattern::Zipf => self.permutation.permute(self.zipf.sample_rank(rng)),
                AccessPattern::Chase => self.permutation.permute(stream.step),
            };
            stream.step = if stream.step + 1 < self.run_count {
                stream.step + 1
            } else {
                0
            };
            let first = run * workload.run_length;
            stream.run = first + 1..self.slot_count.min(first + workload.run_length);
            first
        })
    }
}
