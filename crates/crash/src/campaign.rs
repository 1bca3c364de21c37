//! Checks the crash images of a plan, and merges the findings of shards.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

use crate::failure::is_final_state;
use crate::history::StateDigest;
use crate::minimize::{MinimizedFailure, minimize_failure};
use crate::{
    CheckFailure, CheckResult, Checker, Coverage, CrashPlan, CrashState, Error, FailureReport,
    StoreHistory,
};

const MAX_MINIMIZED_FAILURES: usize = 32;
/// The limit for failures with the same [fingerprint](CheckFailure::get_fingerprint).
const MAX_MINIMIZED_PER_KIND: usize = 12;

/// Runs a checker on the crash images of a plan, and collects the findings.
#[derive(Debug)]
pub struct Campaign<'a> {
    pub(crate) plan: &'a CrashPlan<'a>,
    pub(crate) findings: Findings,
    /// Results and estimates. Different failures often minimize to the same crash image.
    result_cache: FxHashMap<StateDigest, CheckResult>,
}

impl<'a> Campaign<'a> {
    /// Creates a campaign in which no crash image has been checked.
    pub fn new(plan: &'a CrashPlan<'a>) -> Self {
        let findings = Findings {
            coverage: plan.coverage().clone(),
            checked: 0,
            failed: Vec::new(),
            failures: Vec::new(),
        };
        Self {
            plan,
            findings,
            result_cache: FxHashMap::default(),
        }
    }

    /// Checks the plan's crash image at `index`, which must increase from call to call. Returns a
    /// report if the image is the first to fail with its cause.
    pub fn check_image(
        &mut self,
        index: usize,
        checker: &mut impl Checker,
    ) -> Result<Option<&FailureReport>, Error> {
        let history = self.plan.history;
        let state = self.plan.get_state(index);
        let result = self.get_confirmed_result(&state, checker)?;
        self.findings.checked += 1;
        let CheckResult::Failed(failure) = result else {
            return Ok(None);
        };
        if self.findings.checked == 1 && failure.get_exec_error_status().is_some() {
            return Err(Error::CheckerCannotRun(failure));
        }
        let image_number = index + 1;
        self.findings.failed.push(image_number);
        let signature = compute_signature(history, &state, &failure);
        if !self.findings.should_minimize(signature) {
            return Ok(None);
        }
        let minimized = self.minimize_and_confirm(&state, failure, checker)?;
        let mut report = FailureReport::new(history, image_number, minimized);
        report.is_final_state = is_final_state(history, &state);
        report.signature = signature;
        self.findings.failures.push(report);
        Ok(self
            .findings
            .iter_distinct_failures()
            .find(|report| report.image_number == image_number))
    }

    /// Minimizes `state`, which fails with `failure`, using the checker's fast estimates, and then
    /// confirms the result. If the minimized state passes that check, returns `state` itself,
    /// marked as not minimal.
    fn minimize_and_confirm(
        &mut self,
        state: &CrashState,
        failure: CheckFailure,
        checker: &mut impl Checker,
    ) -> Result<MinimizedFailure, Error> {
        let history = self.plan.history;
        let original = MinimizedFailure::new(state.clone(), failure);
        let minimized = minimize_failure(history, original.clone(), |candidate| {
            let digest = history.compute_digest(candidate);
            if let Some(result) = self.result_cache.get(&digest) {
                return Ok(result.clone());
            }
            let result = checker.estimate(&history.build_image(candidate))?;
            self.result_cache.insert(digest, result.clone());
            Ok(result)
        })?;
        Ok(
            match self.get_confirmed_result(&minimized.state, checker)? {
                CheckResult::Failed(failure) => MinimizedFailure {
                    failure,
                    ..minimized
                },
                CheckResult::Passed => MinimizedFailure {
                    is_minimal: false,
                    ..original
                },
            },
        )
    }

    /// Stores a prefetched `estimate` for the plan's crash image at `index`.
    pub(crate) fn cache_estimate(&mut self, index: usize, estimate: CheckResult) {
        let digest = self
            .plan
            .history
            .compute_digest(&self.plan.get_state(index));
        self.result_cache.entry(digest).or_insert(estimate);
    }

    /// Returns the result for `state`, running `checker` unless a final result is cached.
    fn get_confirmed_result(
        &mut self,
        state: &CrashState,
        checker: &mut impl Checker,
    ) -> Result<CheckResult, Error> {
        let history = self.plan.history;
        let digest = history.compute_digest(state);
        let result = match self.result_cache.get(&digest).cloned() {
            None => checker.check(&history.build_image(state))?,
            Some(CheckResult::Failed(failure)) if failure.is_estimate => {
                checker.confirm(&history.build_image(state), failure)?
            }
            Some(result) => result,
        };
        self.result_cache.insert(digest, result.clone());
        Ok(result)
    }

    /// Ends the campaign.
    pub fn into_findings(self) -> Findings {
        self.findings
    }
}

/// Returns two hashes that are equal for similar failures: one of the fingerprint, and one of the
/// user's source lines at the crash point and, if only one store is missing, at that store.
fn compute_signature(
    history: &StoreHistory,
    state: &CrashState,
    failure: &CheckFailure,
) -> [u64; 2] {
    let crash_step = history
        .recording
        .steps
        .get(history.get_crash_step(state) as usize);
    let only_loss = state
        .iter_losses()
        .next()
        .filter(|_| state.iter_losses().count() == 1);
    let steps = [
        crash_step,
        only_loss.map(|store| history.get_store_step(store)),
    ];
    let sites = steps.map(|step| history.origins.get(step?).user_site);
    let sources = sites.map(|site| Some(history.recording.get_site(site?).format_source()));
    let hashes = [
        FxBuildHasher.hash_one(failure.get_fingerprint()),
        FxBuildHasher.hash_one(sources),
    ];
    // Scripts read JSON numbers as doubles, which hold 52 bits exactly.
    hashes.map(|hash| hash >> 12)
}

/// The outcome of a campaign, or of one shard of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    coverage: Coverage,
    checked: usize,
    /// The 1-based positions in the plan of the crash images that failed.
    failed: Vec<usize>,
    /// Reports for some of those crash images, with distinct signatures.
    failures: Vec<FailureReport>,
}

impl Findings {
    /// The coverage of the whole plan.
    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// The number of crash images that were checked.
    pub fn checked_count(&self) -> usize {
        self.checked
    }

    /// The number of crash images that failed.
    pub fn failed_count(&self) -> usize {
        self.failed.len()
    }

    /// The number of failures that were minimized and have a report.
    pub fn minimized_count(&self) -> usize {
        self.failures.len()
    }

    /// Iterates over the first report of each cause.
    pub fn iter_distinct_failures(&self) -> impl Iterator<Item = &FailureReport> {
        self.failures
            .iter()
            .enumerate()
            .filter_map(|(index, report)| {
                let is_repeat = self.failures[..index]
                    .iter()
                    .any(|earlier| report.has_same_cause(earlier));
                (!is_repeat).then_some(report)
            })
    }

    /// Adds another shard of the same plan. All shards together equal an unsharded run.
    pub(crate) fn merge(&mut self, other: Self) {
        self.checked = self.checked.saturating_add(other.checked);
        self.failed.extend(other.failed);
        self.failed.sort_unstable();
        let mut reports = [std::mem::take(&mut self.failures), other.failures].concat();
        reports.sort_by_key(|report| report.image_number);
        for report in reports {
            if self.should_minimize(report.signature) {
                self.failures.push(report);
            }
        }
    }

    /// Returns whether a failure with `signature` should be minimized: no report has that signature
    /// yet, and neither the total limit on reports nor the limit for its fingerprint is reached.
    fn should_minimize(&self, signature: [u64; 2]) -> bool {
        let same_kind = self
            .failures
            .iter()
            .filter(|report| report.signature[0] == signature[0]);
        self.failures.len() < MAX_MINIMIZED_FAILURES
            && same_kind.count() < MAX_MINIMIZED_PER_KIND
            && self
                .failures
                .iter()
                .all(|report| report.signature != signature)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{CrashImage, Issuer, Recording};

    /// Records twenty acknowledged updates: the even ones are never flushed, the odd ones too late.
    fn record_two_bugs() -> Result<Recording, Error> {
        let mut recording = Recording::new(4096);
        let cpu = Issuer::new(0);
        for record in 0..20 {
            recording.record_store(cpu.at_instruction(0x100 + record % 2), 64 * record, &[1])?;
            recording.record_output(b"\n")?;
            if record % 2 == 1 {
                recording.record_ordered_flush(cpu.at_instruction(0x200), 64 * record)?;
            }
        }
        Ok(recording)
    }

    fn run_shard(plan: &CrashPlan, shard: usize, shard_count: usize) -> Findings {
        let mut checker = |image: &CrashImage| {
            let lost = (0..image.progress().len() as u64)
                .any(|record| image.get_line(64 * record)[0] == 0);
            Ok(CheckResult::from_exit_status(lost.into(), b"lost\x1b[2J"))
        };
        let mut campaign = Campaign::new(plan);
        for index in (shard..plan.len()).step_by(shard_count) {
            campaign.check_image(index, &mut checker).unwrap();
        }
        campaign.into_findings()
    }

    #[test]
    fn shards_merge_to_the_findings_of_one_run() {
        let recording = record_two_bugs().unwrap();
        let history = StoreHistory::new(&recording);
        let plan = CrashPlan::new(&history, 60, 3);
        for shard_count in [2, 7, 100] {
            let mut merged = run_shard(&plan, shard_count - 1, shard_count);
            (0..shard_count - 1)
                .for_each(|shard| merged.merge(run_shard(&plan, shard, shard_count)));
            assert_eq!(merged, run_shard(&plan, 0, 1));
        }
    }

    #[test]
    fn a_checker_that_is_not_found_ends_the_campaign_but_only_on_the_first_image() {
        let recording = record_two_bugs().unwrap();
        let history = StoreHistory::new(&recording);
        let plan = CrashPlan::new(&history, 60, 3);
        let mut missing =
            |_: &CrashImage| Ok(CheckResult::from_exit_status(127, b"./chek: not found"));
        let error = Campaign::new(&plan)
            .check_image(0, &mut missing)
            .unwrap_err();
        assert!(error.to_string().contains("./chek: not found"), "{error}");

        let mut campaign = Campaign::new(&plan);
        campaign
            .check_image(0, &mut |_: &CrashImage| Ok(CheckResult::Passed))
            .unwrap();
        assert!(campaign.check_image(1, &mut missing).unwrap().is_some());
    }

    #[test]
    fn each_bug_is_reported_once_with_its_instruction() {
        let recording = record_two_bugs().unwrap();
        let history = StoreHistory::new(&recording);
        let findings = run_shard(&CrashPlan::new(&history, 60, 3), 0, 1);
        let reports: Vec<String> = findings
            .iter_distinct_failures()
            .map(FailureReport::to_string)
            .collect();
        assert!(
            findings.failed_count() > findings.minimized_count() && reports.len() == 2,
            "{reports:#?}"
        );
        for (reason, instruction) in [("never flushed", 0x100), ("until later, at 0x200", 0x101)] {
            let report = reports
                .iter()
                .find(|report| report.contains(reason))
                .unwrap();
            assert!(
                report.ends_with(&format!("stored by {instruction:#x}")),
                "{report}"
            );
            assert!(!report.contains('\x1b'));
        }
    }
}
