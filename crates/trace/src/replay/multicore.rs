//! Replays several traces concurrently, one on each core.

use std::ops::ControlFlow;

use pcmdimm_controller::{Region, SubmitError};
use pcmdimm_device::statistics::document::ReplayOutcome;
use pcmdimm_units::{PAGE_SIZE, Time};

use super::builder::{REPORT_INTERVAL, Replay, build_outcome, check_warmup};
use super::core_state::{CoreState, Readiness, make_idle_record, split_tag};
use super::feed::{BatchFeed, PreparedBatch};
use super::target::ReplayTarget;
use crate::{IssueTime, TraceError};

/// The maximum number of scheduling iterations between two progress reports.
const REPORT_ITERATIONS: u64 = 4096;

/// Replays that share a module, each as a program on a separate core.
///
/// Each core has its own partition of far memory and its own CPU caches. The block region is
/// shared. A core that has finished stays idle. Of the ready requests that have a credit, the
/// module accepts the oldest.
///
/// ```
/// use pcmdimm_controller::{Config, Controller};
/// use pcmdimm_media::NullStorage;
/// use pcmdimm_trace::{MultiprogrammedReplay, Replay, WorkloadGenerator};
///
/// let workload = "random,count=1000".parse()?;
/// let make_replay = |seed| Replay::new(WorkloadGenerator::new(&workload, seed));
/// let make_pair = || MultiprogrammedReplay::new([make_replay(1), make_replay(2)]);
/// let make_module = || Controller::new(Config::default(), NullStorage);
/// let shared = make_pair().run(&mut make_module()?)?;
/// let alone = make_pair().only_core(0).run(&mut make_module()?)?;
/// assert!(shared[0].elapsed > alone[0].elapsed);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct MultiprogrammedReplay {
    replays: Vec<Replay>,
    only_core: Option<usize>,
}

/// The result of one core in a [`MultiprogrammedReplay`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreOutcome {
    /// The same counters as for a single replay.
    pub outcome: ReplayOutcome,
    /// The time from the end of the warm-up until the trace ended and its last request completed.
    pub elapsed: Time,
}

impl MultiprogrammedReplay {
    /// Assigns `replays` to cores 0, 1 and so on. The statistics start when every core has finished
    /// its warm-up. A trace's statistics resets (`B` lines) are ignored.
    pub fn new(replays: impl IntoIterator<Item = Replay>) -> Self {
        Self {
            replays: replays.into_iter().collect(),
            only_core: None,
        }
    }

    /// Runs only `core`, in the same partition as when all cores run.
    pub fn only_core(self, core: usize) -> Self {
        Self {
            only_core: Some(core),
            ..self
        }
    }

    /// Runs the replays on `target`, and returns the outcome of each core that ran.
    pub fn run(self, target: &mut impl ReplayTarget) -> Result<Vec<CoreOutcome>, TraceError> {
        self.run_with_progress(target, |_, _| ControlFlow::Continue(()))
    }

    /// Like `run`, but calls `progress` as [`Replay::run_with_progress`] does, with the number of
    /// requests that all cores have issued. `Break` stops the replay cleanly.
    pub fn run_with_progress<T: ReplayTarget>(
        self,
        target: &mut T,
        progress: impl FnMut(&mut T, u64) -> ControlFlow<()>,
    ) -> Result<Vec<CoreOutcome>, TraceError> {
        let count = self.replays.len();
        if count > CoreState::MAX_COUNT {
            return Err(TraceError::TooManyCores {
                count,
                max: CoreState::MAX_COUNT,
            });
        }
        let partition_size = get_partition_size(target.region_range(Region::Far).end, count);
        if partition_size == 0 {
            return Err(TraceError::TooFewPages { count });
        }
        let should_drain = self
            .replays
            .iter()
            .any(|replay| !replay.stops_at_last_issue);
        let mut cores = Vec::new();
        for (index, replay) in self.replays.into_iter().enumerate() {
            if self.only_core.is_none_or(|only_core| only_core == index) {
                cores.push(CoreReplay::new(replay, index, partition_size, target)?);
            }
        }
        let mut driver = MulticoreDriver {
            cores,
            target,
            progress,
            is_interrupted: false,
        };
        if driver.cores.iter().any(|core| core.warmup > 0) {
            driver.run_warmup()?;
        }
        let start_time = driver.target.now();
        driver.issue_while(|_| true)?;
        if should_drain {
            driver.drain_outstanding_requests()?;
        }
        driver
            .cores
            .into_iter()
            .map(|core| core.into_outcome(start_time, driver.is_interrupted))
            .collect()
    }
}

/// Returns the number of bytes of far memory for each of `core_count` cores.
///
/// Equal parts of a power of two would map the same address of every core to one set of near
/// memory and to one bank. So a partition is slightly smaller, and has an odd number of pages.
fn get_partition_size(far_size: u64, core_count: usize) -> u64 {
    let pages = far_size / PAGE_SIZE / core_count.max(1) as u64;
    ((pages - pages / 32).saturating_sub(1) | 1).min(pages) * PAGE_SIZE
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CoreStatus {
    /// The next request is not ready, or has not been polled yet.
    Waiting(Readiness),
    /// The next request has been ready since this time.
    Ready(Time),
    Stopped,
}

/// One core and its position in its trace.
struct CoreReplay {
    state: CoreState,
    index: usize,
    warmup: u64,
    feed: BatchFeed,
    prepared: PreparedBatch,
    /// The position of the next record, and of its data, in `prepared`.
    record_index: usize,
    data_offset: usize,
    data_bytes: u64,
    /// Whether the trace has a `B` line, which is ignored.
    has_reset_marker: bool,
    partition_size: u64,
    status: CoreStatus,
    finish_time: Time,
}

impl CoreReplay {
    fn new(
        replay: Replay,
        index: usize,
        partition_size: u64,
        target: &impl ReplayTarget,
    ) -> Result<Self, TraceError> {
        Ok(Self {
            state: replay.create_core(index, target.now()),
            index,
            warmup: replay.warmup,
            feed: replay.into_feed(partition_size, target)?,
            prepared: PreparedBatch::default(),
            record_index: 0,
            data_offset: 0,
            data_bytes: 0,
            has_reset_marker: false,
            partition_size,
            status: CoreStatus::Waiting(Readiness::Now),
            finish_time: target.now(),
        })
    }

    /// Adds this core's index to `cause`.
    fn wrap_error(&self, cause: TraceError) -> TraceError {
        TraceError::CoreFailed {
            core: self.index,
            cause: Box::new(cause),
        }
    }

    /// Sets `status` from the readiness of the next request at `now`, and first receives a batch if
    /// the current one is exhausted, which can block. Returns false if the feed has no request yet.
    fn update_status(&mut self, now: Time) -> Result<bool, TraceError> {
        if self.record_index == self.prepared.batch.records.len() && !self.prepared.is_last {
            self.feed.receive_batch(&mut self.prepared)?;
            self.record_index = 0;
            self.data_offset = 0;
            self.data_bytes += self.prepared.batch.data.len() as u64;
            self.has_reset_marker |= self.prepared.statistics_reset.take().is_some();
        }
        self.status = match self.prepared.batch.records.get(self.record_index) {
            Some(record) => match self.state.poll_readiness(record, now)? {
                Readiness::Now => CoreStatus::Ready(now),
                readiness => CoreStatus::Waiting(readiness),
            },
            None if self.prepared.is_last => self.poll_trace_end(now)?,
            None => return Ok(false),
        };
        Ok(true)
    }

    /// Returns the status after the last request: `Waiting` during the trace's trailing idle time,
    /// and then `Stopped`. The end of that idle time becomes `finish_time`.
    fn poll_trace_end(&mut self, now: Time) -> Result<CoreStatus, TraceError> {
        if let Some(end_time) = self.prepared.end_time {
            let readiness = self
                .state
                .poll_readiness(&make_idle_record(end_time), now)?;
            if readiness != Readiness::Now {
                return Ok(CoreStatus::Waiting(readiness));
            }
            self.prepared.end_time = None;
            self.finish_time = now;
        }
        Ok(CoreStatus::Stopped)
    }

    /// Submits the next request, which became ready at `ready_time`, with a far-memory address
    /// offset into this core's partition. Returns false, and keeps the request, if `target` is
    /// busy.
    fn try_submit(
        &mut self,
        target: &mut impl ReplayTarget,
        ready_time: Time,
    ) -> Result<bool, TraceError> {
        let mut record = self.prepared.batch.records[self.record_index];
        if record.size > 0 && record.address < self.partition_size {
            record.address += self.index as u64 * self.partition_size;
        }
        let mut data_offset = self.data_offset;
        let data = self.prepared.batch.next_data(&record, &mut data_offset);
        let mut request = self.state.build_request(&record, data);
        if let IssueTime::After(_) = record.issue_time {
            request = request.due_at(ready_time);
        }
        match target.submit(target.now(), request) {
            Ok(_) => self.state.record_acceptance(&record),
            Err(SubmitError::Busy) => return Ok(false),
            Err(cause) => {
                return Err(TraceError::RequestRejected {
                    request: self.state.issued_count() + 1,
                    cause,
                });
            }
        }
        self.record_index += 1;
        self.data_offset = data_offset;
        self.status = CoreStatus::Waiting(Readiness::Now);
        Ok(true)
    }

    /// Returns the outcome of a replay whose measurement started at `start_time`. Fails if the
    /// warm-up covered all requests, unless `is_interrupted`.
    fn into_outcome(
        mut self,
        start_time: Time,
        is_interrupted: bool,
    ) -> Result<CoreOutcome, TraceError> {
        let mut outcome = build_outcome(&self.state, std::mem::take(&mut self.prepared));
        outcome.data_bytes = self.data_bytes;
        outcome.interrupted = is_interrupted;
        if self.has_reset_marker {
            outcome.notes.push(
                "its B line is ignored when several traces run; use a warm-up instead".into(),
            );
        }
        let outcome = check_warmup(outcome, self.warmup).map_err(|cause| self.wrap_error(cause))?;
        Ok(CoreOutcome {
            outcome,
            elapsed: self.finish_time - start_time,
        })
    }
}

/// Interleaves the requests of several cores on one target.
struct MulticoreDriver<'a, T, P> {
    cores: Vec<CoreReplay>,
    target: &'a mut T,
    progress: P,
    is_interrupted: bool,
}

impl<T: ReplayTarget, P: FnMut(&mut T, u64) -> ControlFlow<()>> MulticoreDriver<'_, T, P> {
    /// Completes the warm-up requests of every core, and then resets the statistics.
    fn run_warmup(&mut self) -> Result<(), TraceError> {
        self.issue_while(|core| core.state.issued_count() < core.warmup)?;
        self.drain_outstanding_requests()?;
        self.target.run_until_quiescent();
        self.target.reset_statistics();
        for core in &mut self.cores {
            core.state.reset_statistics();
            core.state.resume_trace_clock(self.target.now());
        }
        Ok(())
    }

    /// Issues the requests of each core until its trace ends or `should_continue` returns false.
    /// Advances the target's time, and stops early if `progress` returns `Break`.
    fn issue_while(
        &mut self,
        should_continue: impl Fn(&CoreReplay) -> bool,
    ) -> Result<(), TraceError> {
        for core in &mut self.cores {
            core.status = CoreStatus::Waiting(Readiness::Now);
        }
        // The index and ready time of each core whose request is ready, oldest first.
        let mut ready_queue: Vec<(usize, Time)> = Vec::new();
        let mut iteration_count = 0u64;
        let mut next_report_time = self.target.now() + REPORT_INTERVAL;
        while !self.is_interrupted {
            let now = self.target.now();
            let mut is_starved = false;
            for (index, core) in self.cores.iter_mut().enumerate() {
                if !matches!(core.status, CoreStatus::Waiting(_)) {
                    continue;
                }
                if !should_continue(core) {
                    core.status = CoreStatus::Stopped;
                } else if !core
                    .update_status(now)
                    .map_err(|cause| core.wrap_error(cause))?
                {
                    is_starved = true;
                    break;
                } else if let CoreStatus::Ready(ready_time) = core.status {
                    ready_queue.push((index, ready_time));
                }
            }
            if !is_starved
                && !self.try_submit_oldest(&mut ready_queue)?
                && !self.wait_for_any_core()?
            {
                break;
            }
            self.collect_completions();
            iteration_count += 1;
            if is_starved
                || iteration_count.is_multiple_of(REPORT_ITERATIONS)
                || now > next_report_time
            {
                next_report_time = now + REPORT_INTERVAL;
                let issued_count = self.count_issued_requests();
                self.is_interrupted = (self.progress)(self.target, issued_count).is_break();
            }
        }
        Ok(())
    }

    /// Submits the oldest request in `ready_queue` that has a credit, and returns whether one had.
    fn try_submit_oldest(
        &mut self,
        ready_queue: &mut Vec<(usize, Time)>,
    ) -> Result<bool, TraceError> {
        for (queue_index, &(core_index, ready_time)) in ready_queue.iter().enumerate() {
            let core = &mut self.cores[core_index];
            if core
                .try_submit(self.target, ready_time)
                .map_err(|cause| core.wrap_error(cause))?
            {
                ready_queue.remove(queue_index);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Advances the target until a core may be able to continue. Returns false if all have stopped.
    fn wait_for_any_core(&mut self) -> Result<bool, TraceError> {
        let mut deadline = None;
        let mut is_blocked_on_target = false;
        for core in &self.cores {
            match core.status {
                CoreStatus::Waiting(Readiness::At(time)) => {
                    deadline = Some(time.min(deadline.unwrap_or(time)))
                }
                CoreStatus::Waiting(_) | CoreStatus::Ready(_) => is_blocked_on_target = true,
                CoreStatus::Stopped => {}
            }
        }
        match deadline {
            Some(deadline) if is_blocked_on_target => self.target.wait_until(deadline),
            Some(deadline) => self.target.advance(deadline),
            None if is_blocked_on_target => self.wait_for_target()?,
            None => return Ok(false),
        }
        Ok(true)
    }

    /// Advances the target to its next completion or free credit. Fails with `TraceError::Stalled`
    /// if there is neither.
    fn wait_for_target(&mut self) -> Result<(), TraceError> {
        if !self.target.wait() {
            return Err(TraceError::Stalled {
                request: self.count_issued_requests(),
            });
        }
        Ok(())
    }

    fn count_issued_requests(&self) -> u64 {
        self.cores
            .iter()
            .map(|core| core.state.issued_count())
            .sum()
    }

    /// Advances the target until every core's requests have completed.
    fn drain_outstanding_requests(&mut self) -> Result<(), TraceError> {
        while self
            .cores
            .iter()
            .any(|core| core.state.outstanding_count > 0)
        {
            self.wait_for_target()?;
            self.collect_completions();
        }
        Ok(())
    }

    /// Passes each available completion to the core that issued it, and updates that core's
    /// `finish_time`. Does not advance time.
    fn collect_completions(&mut self) {
        while let Some(completion) = self.target.take_completion() {
            let (core_index, _) = split_tag(completion.tag);
            if let Some(core) = self.cores.iter_mut().find(|core| core.index == core_index) {
                core.state.record_completion(&completion);
                core.finish_time = core.finish_time.max(completion.completed);
            }
        }
    }
}
