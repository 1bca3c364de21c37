//! Checks the crash images of a plan, and reports progress.

use std::ops::ControlFlow;

use super::error::CrashTestError;
use super::observer::{CrashTestEvent, CrashTestObserver};
use crate::guest::CheckerPool;
use crate::{Campaign, CrashPlan, FailureReport, Findings};

pub(super) struct PlanRunner<'a> {
    pub checkers: &'a mut CheckerPool,
    pub observer: &'a mut dyn CrashTestObserver,
    pub fail_fast: bool,
}

impl PlanRunner<'_> {
    /// Checks the crash images of `plan` at `indices`, and calls `on_failure` for the first failure
    /// of each cause. Stops after that call if it returns `Break`, or if `fail_fast` is set.
    pub(super) fn check_images(
        &mut self,
        plan: &CrashPlan,
        indices: &[usize],
        mut on_failure: impl FnMut(
            &mut dyn CrashTestObserver,
            &FailureReport,
        ) -> Result<ControlFlow<()>, CrashTestError>,
    ) -> Result<Findings, CrashTestError> {
        let image_count = indices.len();
        self.observer
            .on_event(CrashTestEvent::RoundStarted { image_count });
        let mut campaign = Campaign::new(plan);
        // The first crash image is checked alone, to detect a checker that cannot run.
        let mut prefetch_end = 1;
        for (position, &index) in indices.iter().enumerate() {
            if position == prefetch_end {
                prefetch_end = image_count.min(position + self.checkers.get_batch_size());
                self.checkers
                    .prefetch_results(&mut campaign, &indices[position..prefetch_end])?;
            }
            if let Some(report) = campaign.check_image(index, self.checkers)?
                && (on_failure(self.observer, report)?.is_break() || self.fail_fast)
            {
                break;
            }
            self.observer.on_event(CrashTestEvent::ImageChecked {
                checked_count: position + 1,
                image_count,
                failed_count: campaign.findings.failed_count(),
            });
        }
        self.observer.on_event(CrashTestEvent::RoundFinished);
        Ok(campaign.into_findings())
    }
}
