//! Issues each request of one trace as early as the trace and the module allow.

use pcmdimm_controller::SubmitError;
use pcmdimm_units::Time;

use super::core_state::{CoreState, Readiness, make_idle_record};
use super::target::ReplayTarget;
use crate::{IssueTime, TraceError, TraceRecord};

pub(super) struct SingleCoreDriver<'a, T> {
    pub target: &'a mut T,
    pub core: CoreState,
    pub now: Time,
}

impl<'a, T: ReplayTarget> SingleCoreDriver<'a, T> {
    pub(super) fn new(target: &'a mut T, core: CoreState) -> Self {
        Self {
            now: target.now(),
            target,
            core,
        }
    }

    /// Advances modelled time until `record` is ready and the target has a credit, and submits it
    /// with its `data`. Does not wait for its completion.
    #[inline(always)]
    pub(super) fn issue_record(
        &mut self,
        record: &TraceRecord,
        data: &[u8],
    ) -> Result<(), TraceError> {
        if !self.core.can_issue_immediately(record) {
            self.wait_until_ready(record)?;
        }
        let request = self.core.build_request(record, data);
        while let Err(cause) = self.target.submit(self.now, request) {
            if cause != SubmitError::Busy {
                return Err(TraceError::RequestRejected {
                    request: self.core.issued_count() + 1,
                    cause,
                });
            }
            self.wait_for_target()?;
            self.collect_completions();
        }
        self.core.record_acceptance(record);
        self.collect_completions();
        Ok(())
    }

    /// Advances the target until the core may issue `record`.
    #[inline(never)]
    fn wait_until_ready(&mut self, record: &TraceRecord) -> Result<(), TraceError> {
        loop {
            match self.core.poll_readiness(record, self.now)? {
                Readiness::Now => return Ok(()),
                Readiness::At(time) => self.advance_to(time),
                Readiness::AfterCompletion => self.wait_for_target()?,
            }
            self.collect_completions();
        }
    }

    /// Advances the target through the idle time after the last request.
    pub(super) fn idle_until(&mut self, end_time: IssueTime) -> Result<(), TraceError> {
        self.wait_until_ready(&make_idle_record(end_time))
    }

    /// Waits for `reset_time`, for all outstanding requests and for the module to be idle, and then
    /// resets the statistics.
    #[cold]
    pub(super) fn reset_statistics(&mut self, reset_time: IssueTime) -> Result<(), TraceError> {
        self.wait_while(CoreState::has_pending_dependent)?;
        let due_time = self.core.advance_trace_time(reset_time, self.now);
        if due_time > self.now {
            self.advance_to(self.core.check_time_limit(due_time)?);
            self.collect_completions();
        }
        self.drain_outstanding_requests()?;
        self.target.run_until_quiescent();
        self.now = self.target.now();
        self.target.reset_statistics();
        self.core.reset_statistics();
        Ok(())
    }

    /// Advances the target until every issued request has completed.
    pub(super) fn drain_outstanding_requests(&mut self) -> Result<(), TraceError> {
        self.wait_while(|core| core.outstanding_count > 0)
    }

    /// Advances the target and collects its completions until `condition` returns false.
    fn wait_while(&mut self, condition: fn(&CoreState) -> bool) -> Result<(), TraceError> {
        while condition(&self.core) {
            self.wait_for_target()?;
            self.collect_completions();
        }
        Ok(())
    }

    /// Advances the target to its next completion or free credit. Fails with `TraceError::Stalled`
    /// if there is neither.
    #[inline(always)]
    fn wait_for_target(&mut self) -> Result<(), TraceError> {
        if !self.target.wait() {
            return Err(TraceError::Stalled {
                request: self.core.issued_count() + 1,
            });
        }
        self.now = self.target.now();
        Ok(())
    }

    #[inline]
    fn advance_to(&mut self, time: Time) {
        self.now = time;
        self.target.advance(time);
    }

    /// Passes each available completion to the core. Does not advance time.
    #[inline(always)]
    fn collect_completions(&mut self) {
        while let Some(completion) = self.target.take_completion() {
            self.core.record_completion(&completion);
        }
    }
}
