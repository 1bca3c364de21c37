//! Filters a CPU's loads and stores down to the misses and write-backs that reach memory.

use std::ops::Range;

use pcmdimm_controller::Kind;
use pcmdimm_cpu::{Cache, Config, iter_line_addresses};
use pcmdimm_device::settings::ClockPeriod;
use pcmdimm_device::statistics::document::CpuCacheCounters;
use pcmdimm_units::{LINE_SIZE, Time};

use super::dependencies::DependencyTracker;
use super::dirty_lines::DirtyLines;
use crate::record::InstructionInfo;
use crate::{IssueTime, RecordBatch, TraceLevel, TraceRecord, TraceSource};

pub(super) struct CacheFilter {
    cache: Cache,
    /// Addresses from here on are not cached.
    far_size: u64,
    /// Each hit in a CPU's trace takes the time of one instruction.
    instruction_time: ClockPeriod,
    /// The number of hits since the last miss.
    hit_count: u64,
    /// The combined issue time of the hits since the last request, which the next must not precede.
    deferred_issue_time: IssueTime,
    /// The total of the trace's own times and delays.
    trace_time: Time,
    dependencies: DependencyTracker,
    /// Tracked only for traces that can flush or have data.
    dirty_lines: Option<DirtyLines>,
    pub counters: CpuCacheCounters,
}

impl CacheFilter {
    /// Creates an empty cache for the addresses below `far_size`. A hit takes `instruction_time` if
    /// `source` is a CPU-level trace, and otherwise no time.
    pub(super) fn new(
        config: &Config,
        instruction_time: ClockPeriod,
        source: &dyn TraceSource,
        far_size: u64,
    ) -> Self {
        let is_cpu = source.level() == TraceLevel::Cpu;
        Self {
            cache: Cache::new(config),
            far_size,
            instruction_time: if is_cpu {
                instruction_time
            } else {
                ClockPeriod::from_ps(0)
            },
            hit_count: 0,
            deferred_issue_time: IssueTime::IMMEDIATE,
            trace_time: Time::ZERO,
            dependencies: DependencyTracker::default(),
            dirty_lines: (!is_cpu || source.may_flush()).then(DirtyLines::default),
            counters: CpuCacheCounters::default(),
        }
    }

    /// Counts the loads and stores in `input`, except those for which `is_uncached` returns true.
    /// Call it before page mapping, which splits records.
    pub(super) fn count_accesses(
        &mut self,
        input: &RecordBatch,
        is_uncached: impl Fn(&TraceRecord) -> bool,
    ) {
        for record in input.records.iter().filter(|record| !is_uncached(record)) {
            self.counters.loads += u64::from(record.kind == Kind::Read);
            self.counters.stores += u64::from(record.kind == Kind::Write);
        }
    }

    /// Passes the far-memory loads and stores of `input` through the cache, and appends their
    /// misses and write-backs to `output`. Any other record is appended after the write-backs of
    /// the tracked dirty lines in its range.
    pub(super) fn filter_batch(&mut self, input: &RecordBatch, output: &mut RecordBatch) {
        for (index, (record, data)) in input.iter().enumerate() {
            self.defer_issue_time(record.issue_time);
            let first_index = output.records.len();
            if matches!(record.kind, Kind::Read | Kind::Write) && record.address < self.far_size {
                self.filter_access(&record, data, input.instructions.get(index), output);
            } else {
                // A flush, persistent write or discard must follow the stores to its range.
                match (record.kind, record.size) {
                    (Kind::Flush, 0) => self.write_back_range(0..self.far_size, output),
                    (_, 0) => {}
                    (_, size) => self.write_back_range(
                        record.address & !(LINE_SIZE - 1)..record.address + u64::from(size),
                        output,
                    ),
                }
                output.push_with_data(record.with_issue_time(IssueTime::IMMEDIATE), data);
            }
            self.apply_deferred_time(first_index, output);
        }
    }

    /// Appends a write-back of every dirty line at the end of the trace; otherwise a program that
    /// fits in the cache would write nothing. Returns the time of the trailing cache hits, or
    /// `None` if it is zero or a write-back carries it.
    pub(super) fn write_back_all(&mut self, output: &mut RecordBatch) -> Option<IssueTime> {
        self.defer_issue_time(IssueTime::After(
            self.instruction_time.duration_of(self.hit_count),
        ));
        let first_index = output.records.len();
        for line in self.cache.take_dirty_lines() {
            self.write_back(line, output);
        }
        self.apply_deferred_time(first_index, output);
        (self.deferred_issue_time != IssueTime::IMMEDIATE).then_some(self.deferred_issue_time)
    }

    /// Looks up each line of a load or store, and appends its misses and write-backs to `output`.
    /// `info` has the access's register dependencies, if the trace records them.
    #[inline]
    fn filter_access(
        &mut self,
        record: &TraceRecord,
        data: &[u8],
        info: Option<&InstructionInfo>,
        output: &mut RecordBatch,
    ) {
        let is_store = record.kind == Kind::Write;
        let producer_miss = info.map_or(0, |info| {
            self.dependencies.find_latest_miss(info.producer_mask)
        });
        let mut last_miss = None;
        for line in iter_line_addresses(record.address, record.size.into()) {
            let access = if is_store {
                self.cache.store(line)
            } else {
                self.cache.load(line)
            };
            if access.is_miss {
                self.counters.misses += 1;
                let hit_count = std::mem::take(&mut self.hit_count);
                let delay = IssueTime::After(self.instruction_time.duration_of(hit_count));
                let producer_distance = if producer_miss == 0 {
                    0
                } else {
                    self.counters.misses - producer_miss
                };
                let read =
                    TraceRecord::new(Kind::Read, line, LINE_SIZE as u32).with_issue_time(delay);
                last_miss = Some(output.records.len());
                output.push(TraceRecord {
                    producer_distance: producer_distance.try_into().unwrap_or(0),
                    ..read
                });
                self.dependencies.record_miss(line, self.counters.misses);
            } else {
                self.hit_count += u64::from(info.is_none_or(|info| info.is_first_access));
            }
            if let Some(victim) = access.write_back_address {
                self.write_back(victim, output);
            }
            if is_store && let Some(dirty_lines) = &mut self.dirty_lines {
                dirty_lines.record_store(line, record.address, data);
            } else if !is_store && info.is_some() {
                self.dependencies.record_load(line, producer_miss);
            }
        }
        if let Some(index) = last_miss {
            output.records[index].is_dependent = record.is_dependent;
        }
    }

    /// Merges `issue_time` into `deferred_issue_time`, so that the next emitted request includes
    /// the time of records that hit in the cache. Also advances `trace_time`.
    #[inline]
    fn defer_issue_time(&mut self, issue_time: IssueTime) {
        self.trace_time = match issue_time {
            IssueTime::At(time) => self.trace_time.max(time),
            IssueTime::After(delay) => self.trace_time + delay,
        };
        self.deferred_issue_time = match (self.deferred_issue_time, issue_time) {
            // A delay after an out-of-order timestamp starts at the latest time of the trace.
            (IssueTime::At(_), IssueTime::After(_)) => IssueTime::At(self.trace_time),
            (deferred, _) => combine_issue_times(deferred, issue_time),
        };
    }

    /// Merges `deferred_issue_time` into the issue time of the record of `output` at `first_index`,
    /// and resets it. Does nothing if there is no such record.
    #[inline]
    fn apply_deferred_time(&mut self, first_index: usize, output: &mut RecordBatch) {
        if let Some(first) = output.records.get_mut(first_index) {
            let deferred_issue_time =
                std::mem::replace(&mut self.deferred_issue_time, IssueTime::IMMEDIATE);
            first.issue_time = combine_issue_times(first.issue_time, deferred_issue_time);
        }
    }

    /// Writes back the dirty lines that start in `range`. Does nothing unless `dirty_lines` is
    /// tracked.
    fn write_back_range(&mut self, range: Range<u64>, output: &mut RecordBatch) {
        while let Some(line) = self
            .dirty_lines
            .as_ref()
            .and_then(|dirty_lines| dirty_lines.find_first_in(range.clone()))
        {
            self.write_back(line, output);
        }
    }

    /// Appends and counts the writes for the line at address `line`. If `dirty_lines` is tracked, a
    /// clean line causes none, and a partly known line can cause several.
    fn write_back(&mut self, line: u64, output: &mut RecordBatch) {
        let record_count = output.records.len();
        match &mut self.dirty_lines {
            Some(dirty_lines) => dirty_lines.write_back(line, output),
            None => output.push(TraceRecord::new(Kind::Write, line, LINE_SIZE as u32)),
        }
        self.counters.write_backs += (output.records.len() - record_count) as u64;
    }
}

/// Returns the issue time of a request with time `second` that follows a hit with time `first`.
#[inline]
fn combine_issue_times(first: IssueTime, second: IssueTime) -> IssueTime {
    match (first, second) {
        (IssueTime::After(first), IssueTime::After(second)) => IssueTime::After(first + second),
        (IssueTime::At(first), IssueTime::After(second)) => IssueTime::At(first + second),
        (IssueTime::At(first), IssueTime::At(second)) => IssueTime::At(first.max(second)),
        (IssueTime::After(_), IssueTime::At(_)) => second,
    }
}
