//! Tests a second power cut, during the recovery from the first.

use std::ops::ControlFlow;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::CrashTestError;
use super::options::CrashTestOptions;
use super::output_directory::{OutputDirectory, SavedRecording};
use super::plan_runner::PlanRunner;
use super::recorders::record_recoveries;
use crate::{CrashPlan, FailureReport, StoreHistory};

/// Each recovery gets `max_images / IMAGE_DIVISOR` crash images, and at least `MIN_IMAGE_LIMIT`.
const IMAGE_DIVISOR: usize = 8;
const MIN_IMAGE_LIMIT: usize = 8;
/// Recording slows a command, so a recovery's timeout is this multiple of a check's.
const TIMEOUT_FACTOR: u32 = 10;
const MIN_TIMEOUT: Duration = Duration::from_secs(60);

/// The outcome of crash-testing the recoveries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RecoveryFindings {
    /// The number of recoveries that changed far memory, and so had crash images to check.
    #[serde(rename = "cut")]
    pub tested_count: usize,
    /// The number of crash images checked. It excludes one on which the recovery itself failed.
    #[serde(rename = "checked")]
    pub checked_count: usize,
    /// The number of crash images that failed.
    #[serde(rename = "failed")]
    pub failed_count: usize,
    /// The reports of the first recovery that had a failure.
    pub failures: Vec<FailureReport>,
    /// The recording that reproduces `failures`.
    pub recording: Option<SavedRecording>,
}

/// Records recoveries from some states of `plan`, and checks each one's crash images until one
/// fails.
pub(super) fn test_recoveries(
    options: &CrashTestOptions,
    plan: &CrashPlan,
    runner: &mut PlanRunner,
    directory: &OutputDirectory,
) -> Result<RecoveryFindings, CrashTestError> {
    let history = plan.history;
    let states = plan.choose_recovery_states(options.recovery_count, options.seed);
    let images = Vec::from_iter(states.iter().map(|state| history.build_image(state)));
    let timeout = (runner.checkers.get_guest_timeout() * TIMEOUT_FACTOR).max(MIN_TIMEOUT);
    runner.checkers.ensure_not_interrupted()?;
    let mut result = RecoveryFindings::default();
    let recordings = match record_recoveries(options, history.recording, &images, timeout)? {
        Ok(recordings) => recordings,
        Err(failed) => {
            let state = states[failed.image_index].clone();
            result.failed_count = 1;
            result.failures = vec![FailureReport::from_unminimized(
                history,
                state,
                failed.failure,
            )];
            result.recording = directory.save_recording_or_warn(history.recording);
            return Ok(result);
        }
    };

    let image_limit = (options.max_images / IMAGE_DIVISOR).max(MIN_IMAGE_LIMIT);
    for recording in &recordings {
        let history = StoreHistory::new(recording);
        if history.stores.is_empty() {
            continue;
        }
        runner.checkers.start_round(&history)?;
        let plan = CrashPlan::new(&history, image_limit, options.seed);
        // If the check fails after a complete recovery, further crash images add no information.
        let findings =
            runner.check_images(&plan, &Vec::from_iter(0..plan.len()), |_, report| {
                Ok(if report.is_final_state() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            })?;
        result.tested_count += 1;
        result.checked_count += findings.checked_count();
        if findings.failed_count() > 0 {
            result.failed_count = findings.failed_count();
            result.failures = findings.iter_distinct_failures().cloned().collect();
            result.recording = directory.save_recording_or_warn(recording);
            break;
        }
    }
    Ok(result)
}
