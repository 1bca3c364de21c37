//! The issue logic of one trace: when its next request is ready, and which are outstanding.

use pcmdimm_controller::{Completion, Kind, Request, Status};
use pcmdimm_units::Time;

use super::reorder_window::ReorderWindow;
use crate::{IssueTime, TraceError, TraceRecord};

/// When the next request can be submitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Readiness {
    Now,
    At(Time),
    AfterCompletion,
}

/// The condition that the next request is waiting for. They are checked in this order.
#[derive(Clone, Copy)]
enum IssueStage {
    /// The completion of the preceding dependent read.
    DependentRead,
    /// A free entry in the reorder window, and then this time.
    Window(Time),
    Time(Time),
    OutstandingLimit,
}

/// The position of the core index in a request's tag. The lower bits hold the request number.
const CORE_SHIFT: u32 = 56;

/// Returns the core index and the request number, from 1, in `tag`.
pub(crate) fn split_tag(tag: u64) -> (usize, u64) {
    ((tag >> CORE_SHIFT) as usize, tag % (1 << CORE_SHIFT))
}

/// Creates a record that is only waited for, and never submitted, to model idle time.
pub(super) fn make_idle_record(issue_time: IssueTime) -> TraceRecord {
    TraceRecord::new(Kind::Fence, 0, 0).with_issue_time(issue_time)
}

pub(super) struct CoreState {
    start_time: Time,
    max_outstanding: u64,
    pub outstanding_count: u64,
    window: Option<ReorderWindow>,
    stage: IssueStage,
    /// The tag of the most recently accepted request.
    last_tag: u64,
    /// The tag of a dependent read that is in flight, or 0.
    dependent_tag: u64,
    /// The time that the trace would have reached if every request took no time.
    trace_time: Time,
    trace_time_at_reset: Time,
    pub warmup_count: u64,
    pub poisoned: u64,
}

impl CoreState {
    pub(super) const MAX_COUNT: usize = 1 << (u64::BITS - CORE_SHIFT);

    /// Creates the state of core `core_index`, whose absolute times count from `start_time`. A
    /// `max_outstanding` of 0 sets no limit, and without a `window` no reorder buffer is modelled.
    pub(super) fn new(
        core_index: usize,
        start_time: Time,
        max_outstanding: u32,
        window: Option<ReorderWindow>,
    ) -> Self {
        Self {
            start_time,
            max_outstanding: if max_outstanding == 0 {
                u64::MAX
            } else {
                max_outstanding.into()
            },
            outstanding_count: 0,
            window,
            stage: IssueStage::DependentRead,
            last_tag: (core_index as u64) << CORE_SHIFT,
            dependent_tag: 0,
            trace_time: Time::ZERO,
            trace_time_at_reset: Time::ZERO,
            warmup_count: 0,
            poisoned: 0,
        }
    }

    /// Returns the number of requests that the module has accepted.
    #[inline(always)]
    pub(super) fn issued_count(&self) -> u64 {
        let (_, request_number) = split_tag(self.last_tag);
        request_number
    }

    /// Returns the total of the trace's own times and delays since the statistics were reset.
    pub(super) fn measured_trace_time(&self) -> Time {
        self.trace_time - self.trace_time_at_reset
    }

    /// Returns true if `record` has no delay and nothing to wait for. This is a fast path: after
    /// false, call [`poll_readiness`](Self::poll_readiness).
    #[inline(always)]
    pub(super) fn can_issue_immediately(&self, record: &TraceRecord) -> bool {
        record.issue_time == IssueTime::IMMEDIATE
            && self.dependent_tag == 0
            && self.window.is_none()
            && self.outstanding_count < self.max_outstanding
    }

    /// Returns whether a request is in flight that the next request must wait for.
    pub(super) fn has_pending_dependent(&self) -> bool {
        self.dependent_tag != 0
    }

    /// Returns when `record` can be submitted; call it again at that time, or after a completion.
    /// Advances `trace_time` and the reorder window once for each record. Fails if `record` is due
    /// more than `IssueTime::MAX_TIME` after the start.
    #[inline]
    pub(super) fn poll_readiness(
        &mut self,
        record: &TraceRecord,
        now: Time,
    ) -> Result<Readiness, TraceError> {
        if let IssueStage::DependentRead = self.stage {
            if self.has_pending_dependent() {
                return Ok(Readiness::AfterCompletion);
            }
            let due_time = self.advance_trace_time(record.issue_time, now);
            self.stage = match (&mut self.window, record.issue_time) {
                // A store that follows instructions is in the window too, unlike a write-back.
                (Some(window), IssueTime::After(delay))
                    if record.kind == Kind::Read || delay > Time::ZERO =>
                {
                    window.advance_position(delay);
                    IssueStage::Window(due_time)
                }
                _ => IssueStage::Time(due_time),
            };
        }
        if let (IssueStage::Window(earliest), Some(window)) = (&mut self.stage, &mut self.window) {
            if !window.try_admit(earliest, record.producer_distance) {
                return Ok(Readiness::AfterCompletion);
            }
            self.stage = IssueStage::Time(*earliest);
        }
        if let IssueStage::Time(due_time) = self.stage {
            if due_time > now {
                return self.check_time_limit(due_time).map(Readiness::At);
            }
            self.stage = IssueStage::OutstandingLimit;
        }
        Ok(if self.outstanding_count < self.max_outstanding {
            Readiness::Now
        } else {
            Readiness::AfterCompletion
        })
    }

    /// Advances `trace_time` by `issue_time`, and returns the model time at which that is due.
    #[inline]
    pub(super) fn advance_trace_time(&mut self, issue_time: IssueTime, now: Time) -> Time {
        match issue_time {
            IssueTime::At(time) => {
                self.trace_time = self.trace_time.max(time);
                self.start_time + time
            }
            IssueTime::After(delay) => {
                self.trace_time += delay;
                now + delay
            }
        }
    }

    /// Returns `due_time`, unless it is more than [`IssueTime::MAX_TIME`] after the start.
    pub(super) fn check_time_limit(&self, due_time: Time) -> Result<Time, TraceError> {
        if due_time > self.start_time + IssueTime::MAX_TIME {
            return Err(TraceError::TimeLimitExceeded {
                request: self.issued_count() + 1,
            });
        }
        Ok(due_time)
    }

    /// Builds the next request, with its tag and, if `record` has an absolute time, its due time.
    #[inline(always)]
    pub(super) fn build_request<'a>(&self, record: &TraceRecord, data: &'a [u8]) -> Request<'a> {
        let request = if data.is_empty() {
            Request::without_data(record.kind, record.address, record.size.into())
        } else {
            record.to_request(data)
        };
        let request = request.with_tag(self.last_tag + 1);
        match record.issue_time {
            IssueTime::At(time) => request.due_at(self.start_time + time),
            IssueTime::After(_) => request,
        }
    }

    /// Counts `record` as issued and outstanding, and restarts the readiness checks for the next
    /// request. A read also enters the reorder window.
    #[inline(always)]
    pub(super) fn record_acceptance(&mut self, record: &TraceRecord) {
        self.last_tag += 1;
        self.outstanding_count += 1;
        self.stage = IssueStage::DependentRead;
        if record.is_dependent {
            self.dependent_tag = self.last_tag;
        }
        if let Some(window) = self.window.as_mut().filter(|_| record.kind == Kind::Read) {
            window.record_issue(self.last_tag);
        }
    }

    /// Removes the request of `completion` from the outstanding ones, and unblocks what waits for
    /// it. Any status other than `Ok` counts as poisoned.
    #[inline(always)]
    pub(super) fn record_completion(&mut self, completion: &Completion) {
        self.outstanding_count = self.outstanding_count.saturating_sub(1);
        if completion.tag == self.dependent_tag {
            self.dependent_tag = 0;
        }
        if let Some(window) = &mut self.window {
            window.record_completion(completion.tag, completion.completed);
        }
        self.poisoned += u64::from(completion.status != Status::Ok);
    }

    /// Shifts the trace's remaining absolute times, so that it continues at `now` after a pause.
    pub(super) fn resume_trace_clock(&mut self, now: Time) {
        self.start_time = now - self.trace_time;
    }

    /// Marks all requests so far as warm-up, and restarts `measured_trace_time` at zero.
    pub(super) fn reset_statistics(&mut self) {
        self.trace_time_at_reset = self.trace_time;
        self.warmup_count = self.issued_count();
    }
}
