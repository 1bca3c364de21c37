//! Configures and runs the replay of one trace.

use std::ops::ControlFlow;

use pcmdimm_controller::Region;
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_device::statistics::document::ReplayOutcome;
use pcmdimm_units::Time;

use super::cache_filter::CacheFilter;
use super::core_state::CoreState;
use super::feed::{BatchFeed, PreparedBatch, Preprocessor};
use super::page_mapper::PageMapper;
use super::reorder_window::ReorderWindow;
use super::single_core::SingleCoreDriver;
use super::target::ReplayTarget;
use crate::{
    IssueTime, RecordBatch, SourceContext, TraceError, TraceLevel, TraceRecord, TraceSource,
};

/// The number of upcoming addresses that are prefetched at once, so that the host's cache misses
/// overlap.
const PREFETCH_DISTANCE: usize = 16;

/// The maximum virtual time between progress reports. Idle time can be slow to simulate, for
/// example while scrubbing.
pub(super) const REPORT_INTERVAL: Time = Time::from_us(100_000);

/// The replay of one source. Its results are the target's statistics.
///
/// When it ends, every request has completed, unless
/// [`stop_at_last_issue`](Self::stop_at_last_issue) is set. Its memory use does not grow with the
/// length of the trace.
#[must_use]
pub struct Replay {
    source: Box<dyn TraceSource>,
    settings: TraceSettings,
    cpu: pcmdimm_cpu::Config,
    pub(super) warmup: u64,
    read_ahead: bool,
    pub(super) stops_at_last_issue: bool,
}

/// Builds the outcome from the counters of `core` and those that came with `last_batch`.
pub(super) fn build_outcome(core: &CoreState, last_batch: PreparedBatch) -> ReplayOutcome {
    ReplayOutcome {
        requests: core.issued_count(),
        warmup: core.warmup_count,
        poisoned: core.poisoned,
        own_ns: core.measured_trace_time().as_ns(),
        moved_pages: last_batch.moved_pages,
        cpu_cache: last_batch.cpu_cache,
        notes: last_batch.warnings,
        ..ReplayOutcome::default()
    }
}

/// Returns `outcome`, or `WarmupTooLong` if a nonzero `warmup` covers all of its requests. An
/// interrupted replay always passes.
pub(super) fn check_warmup(
    outcome: ReplayOutcome,
    warmup: u64,
) -> Result<ReplayOutcome, TraceError> {
    if warmup > 0 && outcome.requests <= warmup && !outcome.interrupted {
        return Err(TraceError::WarmupTooLong {
            requests: outcome.requests,
            warmup,
        });
    }
    Ok(outcome)
}

impl Replay {
    /// Creates a replay of `source` with the default settings.
    pub fn new(source: impl TraceSource + 'static) -> Self {
        Self {
            source: Box::new(source),
            settings: TraceSettings::default(),
            cpu: pcmdimm_cpu::Config::default(),
            warmup: 0,
            read_ahead: true,
            stops_at_last_issue: false,
        }
    }

    /// Sets the `trace.*` settings.
    pub fn settings(self, settings: &TraceSettings) -> Self {
        Self {
            settings: settings.clone(),
            ..self
        }
    }

    /// Sets the `cpu.*` settings: the core and the cache that a CPU's trace is replayed on.
    pub fn cpu(self, cpu: &pcmdimm_cpu::Config) -> Self {
        Self {
            cpu: cpu.clone(),
            ..self
        }
    }

    /// Excludes the first `requests` from the statistics, which are reset once those have
    /// completed.
    pub fn warmup(self, requests: u64) -> Self {
        Self {
            warmup: requests,
            ..self
        }
    }

    /// Sets whether the source runs on a second thread, as by default. The result is the same.
    pub fn read_ahead(self, read_ahead: bool) -> Self {
        Self { read_ahead, ..self }
    }

    /// Sets whether the replay ends as soon as its last request is accepted, as before a power cut.
    pub fn stop_at_last_issue(self, stops_at_last_issue: bool) -> Self {
        Self {
            stops_at_last_issue,
            ..self
        }
    }

    /// Replays all of the source on `target`, which must have no request in flight.
    pub fn run(self, target: &mut impl ReplayTarget) -> Result<ReplayOutcome, TraceError> {
        self.run_with_progress(target, |_, _| ControlFlow::Continue(()))
    }

    /// Like [`run`](Self::run), but calls `progress` with the number of issued requests: after each
    /// batch, after a long idle time, and while a pipe has no data. `Break` stops the replay
    /// cleanly.
    pub fn run_with_progress<T: ReplayTarget>(
        self,
        target: &mut T,
        mut progress: impl FnMut(&mut T, u64) -> ControlFlow<()>,
    ) -> Result<ReplayOutcome, TraceError> {
        let warmup = self.warmup;
        let should_drain = !self.stops_at_last_issue;
        let core = self.create_core(0, target.now());
        let mut feed = self.into_feed(target.region_range(Region::Far).end, target)?;
        let mut driver = SingleCoreDriver::new(target, core);
        let mut prepared = PreparedBatch::default();
        let mut data_bytes = 0;
        let mut interrupted = false;
        while !prepared.is_last && !interrupted {
            feed.receive_batch(&mut prepared)?;
            data_bytes += prepared.batch.data.len() as u64;
            interrupted =
                issue_batch(&mut driver, &prepared.batch, warmup, &mut progress)?.is_break();
            if interrupted {
                break;
            }
            if let Some(reset_time) = prepared.statistics_reset.take() {
                driver.reset_statistics(reset_time)?;
            }
            interrupted =
                progress(driver.target, driver.core.issued_count()).is_break() && !prepared.is_last;
        }
        if let Some(end_time) = prepared.end_time.filter(|_| !interrupted) {
            driver.idle_until(end_time)?;
        }
        if should_drain {
            driver.drain_outstanding_requests()?;
        }
        let outcome = ReplayOutcome {
            data_bytes,
            interrupted,
            ..build_outcome(&driver.core, prepared)
        };
        check_warmup(outcome, warmup)
    }

    /// Creates the issue state for core `core_index`, whose trace starts at time `start`. It has a
    /// reorder window only if `trace.wait_for_loads` is set and the source counts instructions or
    /// is a cached CPU trace.
    pub(super) fn create_core(&self, core_index: usize, start: Time) -> CoreState {
        let has_core_model = self.source.has_instruction_timing()
            || self.source.level() == TraceLevel::Cpu && self.is_cached();
        let window = ReorderWindow::new(&self.settings, &self.cpu).filter(|_| has_core_model);
        CoreState::new(core_index, start, self.settings.max_outstanding, window)
    }

    /// Returns whether the records pass through the CPU cache model.
    fn is_cached(&self) -> bool {
        self.settings.cpu_cache
            && (self.source.level() == TraceLevel::Cpu || self.settings.force_cpu_cache)
    }

    /// Builds the pipeline that reads the source, maps its pages into the first `far_size` bytes
    /// and applies the CPU cache, on a new thread if `read_ahead` is set. A module-level source's
    /// addresses in the block region of `target` are not mapped.
    pub(super) fn into_feed(
        self,
        far_size: u64,
        target: &impl ReplayTarget,
    ) -> Result<BatchFeed, TraceError> {
        let level = self.source.level();
        let exempt_range = if level == TraceLevel::Module {
            target.region_range(Region::Block)
        } else {
            0..0
        };
        let cpu_cache = self.is_cached().then(|| {
            CacheFilter::new(
                &self.cpu,
                self.settings.instruction,
                &*self.source,
                far_size,
            )
        });
        let preprocessor = Preprocessor {
            source: self.source,
            context: SourceContext {
                block_region: target.region_range(Region::Block),
                ..SourceContext::new(self.settings, far_size)
            },
            page_mapper: PageMapper::new(far_size, exempt_range),
            cpu_cache,
            writes_back_at_end: !self.stops_at_last_issue,
            scratch: RecordBatch::default(),
            deferred_error: None,
        };
        if self.read_ahead {
            BatchFeed::spawn(preprocessor)
        } else {
            Ok(BatchFeed::Inline(Box::new(preprocessor)))
        }
    }
}

/// Issues the records of `batch`, which advances modelled time, and resets the statistics after
/// request number `warmup`. Calls `progress` every `REPORT_INTERVAL`, and stops early if it returns
/// `Break`.
#[inline(never)]
fn issue_batch<T: ReplayTarget>(
    driver: &mut SingleCoreDriver<T>,
    batch: &RecordBatch,
    warmup: u64,
    progress: &mut dyn FnMut(&mut T, u64) -> ControlFlow<()>,
) -> Result<ControlFlow<()>, TraceError> {
    let mut next_report_time = driver.now + REPORT_INTERVAL;
    // It wraps to an index beyond the batch if the warm-up is over.
    let last_warmup_index = warmup.wrapping_sub(driver.core.issued_count() + 1);
    let mut data_offset = 0;
    for (index, record) in batch.records.iter().enumerate() {
        if index % PREFETCH_DISTANCE == 0 {
            prefetch_records(driver.target, &batch.records[index..]);
        }
        if driver.now > next_report_time {
            next_report_time = driver.now + REPORT_INTERVAL;
            if progress(driver.target, driver.core.issued_count()).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        driver.issue_record(record, batch.next_data(record, &mut data_offset))?;
        if index as u64 == last_warmup_index {
            driver.reset_statistics(IssueTime::IMMEDIATE)?;
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// Skips the first [`PREFETCH_DISTANCE`] `records`, and prefetches the model's state for as many
/// following ones into the host's cache. It does not affect any result.
#[inline(never)]
fn prefetch_records(target: &impl ReplayTarget, records: &[TraceRecord]) {
    records
        .iter()
        .skip(PREFETCH_DISTANCE)
        .take(PREFETCH_DISTANCE)
        .for_each(|record| target.prefetch_line_state(record.address));
}
