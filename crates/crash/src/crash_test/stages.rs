//! The stages of a crash test, in order: recording, checking crash images, and testing recoveries.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::device::save_image;
use super::error::CrashTestError;
use super::observer::{CrashTestEvent, CrashTestObserver};
use super::options::CrashTestOptions;
use super::output_directory::{OutputDirectory, SavedRecording, load_recording};
use super::plan_runner::PlanRunner;
use super::recorders::record_workload;
use super::recovery::{RecoveryFindings, test_recoveries};
use super::shards::{ShardFiles, ShardResult};
use crate::guest::{CheckLocation, CheckerConfig, CheckerPool};
use crate::{
    Audit, CheckResult, Checker, CrashPlan, FailureReport, Findings, Recording, StoreHistory,
};

/// The result of a crash test.
pub enum CrashTestOutcome {
    /// `max_images` was 0, so the recording was only saved.
    Recorded(SavedRecording),
    /// The report on the crash image that `only_state` names, or `None` if it passed.
    SingleImage(Option<Box<FailureReport>>),
    /// There was no checker.
    Audited(Audit),
    /// The findings of the whole campaign, of one shard, or of a merge.
    Finished(Findings, RecoveryFindings),
}

/// The state that the stages share.
struct CrashTest<'a> {
    options: &'a CrashTestOptions,
    observer: &'a mut dyn CrashTestObserver,
    shards: ShardFiles<'a>,
    /// The workload's recording on disk, once it has been loaded or saved.
    saved: Option<SavedRecording>,
}

/// Runs the crash test that `options` describe, and reports its progress to `observer`.
pub fn run(
    options: &CrashTestOptions,
    observer: &mut dyn CrashTestObserver,
) -> Result<CrashTestOutcome, CrashTestError> {
    let directory = OutputDirectory::new(&options.output_directory);
    let loaded = options.recording_path.as_deref().map(load_recording);
    let (saved, loaded) = loaded.transpose()?.unzip();
    let shards = ShardFiles::new(&directory, &options.campaign_id, saved.as_ref());
    if options.merge {
        let merged = shards.merge_results()?;
        for report in merged.findings.iter_distinct_failures() {
            observer.on_failure(report, Some(&merged.recording))?;
        }
        return Ok(CrashTestOutcome::Finished(
            merged.findings,
            merged.recoveries,
        ));
    }

    let mut test = CrashTest {
        options,
        observer,
        shards,
        saved,
    };
    let script = options.check_script.as_deref();
    let mut checkers = script
        .map(|script| create_checker_pool(options, script))
        .transpose()?;
    let recording = test.obtain_recording(loaded, checkers.as_mut())?;
    if options.max_images == 0 {
        let saved = test
            .saved
            .map_or_else(|| directory.save_recording(&recording), Ok)?;
        return Ok(CrashTestOutcome::Recorded(saved));
    }
    let history = StoreHistory::new(&recording);
    match (&mut checkers, &options.only_state) {
        (Some(checkers), Some(name)) => test.check_single_image(&history, name, checkers),
        _ if history.stores.is_empty() => Err(CrashTestError::NoStores),
        (Some(checkers), None) => test.run_campaign(&history, checkers),
        (None, _) => Ok(CrashTestOutcome::Audited(history.audit())),
    }
}

/// Creates the pool that runs the checker `script` in the current directory. With `only_state` set,
/// the location `Auto` becomes `Guest`.
fn create_checker_pool(
    options: &CrashTestOptions,
    script: &OsStr,
) -> Result<CheckerPool, CrashTestError> {
    Ok(CheckerPool::new(CheckerConfig {
        script: script.into(),
        directory: std::env::current_dir()?,
        machine_factory: options.machine_factory.clone(),
        location: match options.check_location {
            CheckLocation::Auto if options.only_state.is_some() => CheckLocation::Guest,
            location => location,
        },
        job_count: options.job_count,
        timeout: options.timeout,
    })?)
}

impl CrashTest<'_> {
    /// Returns `loaded`, or else the recording that the shards share, or else a new recording. A
    /// new recording also boots the first guest of `checkers`. With `loaded`, this shard's earlier
    /// result file is deleted.
    fn obtain_recording(
        &mut self,
        loaded: Option<Recording>,
        checkers: Option<&mut CheckerPool>,
    ) -> Result<Recording, CrashTestError> {
        let options = self.options;
        if let Some(recording) = loaded {
            if let Some(shard) = &options.shard {
                self.shards.discard_result(shard)?;
            }
            if let Some(program) = recording.find_changed_program() {
                log::warn!(
                    "{program} has changed since the recording, which shows its old behaviour"
                );
            }
            return Ok(recording);
        }
        let record =
            |observer: &mut dyn CrashTestObserver| record_workload(options, checkers, observer);
        let Some(shard) = &options.shard else {
            return record(self.observer);
        };
        let (saved, recording) = self.shards.load_or_record(shard, self.observer, record)?;
        self.saved = Some(saved);
        Ok(recording)
    }

    /// Checks the state `name` without minimizing it, and saves its crash image if that was
    /// requested.
    fn check_single_image(
        self,
        history: &StoreHistory,
        name: &str,
        checkers: &mut CheckerPool,
    ) -> Result<CrashTestOutcome, CrashTestError> {
        let state = history.parse_state(name)?;
        let image = history.build_image(&state);
        checkers.interrupt_flag = self.observer.install_interrupt_flag()?;
        if let Some(path) = &self.options.saved_image_path {
            let size = history.recording.size;
            save_image(&self.options.device, path, size, &image, self.observer)?;
        }
        checkers.start_round(history)?;
        let report = match checkers.check(&image)? {
            CheckResult::Passed => None,
            CheckResult::Failed(failure) => {
                Some(FailureReport::from_unminimized(history, state, failure))
            }
        };
        Ok(CrashTestOutcome::SingleImage(report.map(Box::new)))
    }

    /// Checks this shard's crash images, or all of them in an unsharded run. If all pass, the shard
    /// with image 0 also tests the recoveries. A shard then saves its result file for the merge.
    fn run_campaign(
        self,
        history: &StoreHistory,
        checkers: &mut CheckerPool,
    ) -> Result<CrashTestOutcome, CrashTestError> {
        let Self {
            options,
            observer,
            shards,
            mut saved,
        } = self;
        checkers.prepare_guests(history.recording)?;
        let plan = CrashPlan::new(history, options.max_images, options.seed);
        let indices = Vec::from_iter((0..plan.len()).filter(|&index| options.is_in_shard(index)));
        checkers.interrupt_flag = observer.install_interrupt_flag()?;
        let start = Instant::now();
        checkers.start_round(history)?;
        let mut runner = PlanRunner {
            checkers,
            observer,
            fail_fast: options.fail_fast,
        };
        let findings = runner.check_images(&plan, &indices, |observer, report| {
            if saved.is_none() {
                saved = shards.directory.save_recording_or_warn(history.recording);
            }
            observer.on_failure(report, saved.as_ref())?;
            Ok(ControlFlow::Continue(()))
        })?;
        runner.observer.on_event(CrashTestEvent::Throughput {
            image_count: findings.checked_count(),
            elapsed: start.elapsed(),
            host_run_count: runner.checkers.host_run_count.load(Relaxed),
            guest_run_count: runner.checkers.guest_run_count.load(Relaxed),
        });

        let mut recoveries = RecoveryFindings::default();
        if findings.failed_count() == 0 && options.is_in_shard(0) {
            recoveries = test_recoveries(options, &plan, &mut runner, shards.directory)?;
        }
        if let (Some(shard), Some(recording)) = (&options.shard, saved) {
            let result = ShardResult {
                recording,
                findings: findings.clone(),
                recoveries: recoveries.clone(),
            };
            shards.save_result(shard, &result)?;
        }
        Ok(CrashTestOutcome::Finished(findings, recoveries))
    }
}
