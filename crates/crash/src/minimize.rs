//! Minimizes a failure to its earliest crash point, and to the stores that are necessary for it.
//!
//! Delta debugging (Zeller and Hildebrandt, 2002) reduces the set of cache lines with missing
//! stores, and bisection reduces the missing stores of each remaining line.

use crate::check::FailureKind;
use crate::{CheckFailure, CheckResult, CrashState, Error, StoreHistory};

/// The maximum number of checks for one failure.
const CHECK_BUDGET: u32 = 128;
/// The budget that a check consumes if it ends in a timeout or a reboot.
const SLOW_CHECK_COST: u32 = 32;
/// The search moves back this many crash points one at a time. A longer stride could reach the
/// failure of another bug.
const LINEAR_SEARCH_DISTANCE: u32 = 8;
/// The number of the user's older stores that are tested as the one that arrived too early.
const MAX_OLDER_STORES: usize = 8;

#[derive(Clone)]
pub(crate) struct MinimizedFailure {
    pub state: CrashState,
    pub failure: CheckFailure,
    /// The first store whose presence in the crash state makes the check fail.
    pub early_store: Option<u32>,
    /// False if the budget ran out.
    pub is_minimal: bool,
}

impl MinimizedFailure {
    pub(crate) fn new(state: CrashState, failure: CheckFailure) -> Self {
        Self {
            state,
            failure,
            early_store: None,
            is_minimal: true,
        }
    }
}

struct Minimizer<'a, F> {
    history: &'a StoreHistory<'a>,
    /// The smallest failing state so far.
    best: MinimizedFailure,
    budget: u32,
    check: F,
}

/// Minimizes `initial`, calling `check` on each candidate state.
pub(crate) fn minimize_failure(
    history: &StoreHistory,
    initial: MinimizedFailure,
    check: impl FnMut(&CrashState) -> Result<CheckResult, Error>,
) -> Result<MinimizedFailure, Error> {
    let mut minimizer = Minimizer {
        history,
        best: initial,
        budget: CHECK_BUDGET,
        check,
    };
    minimizer.minimize_losses()?;
    while minimizer.move_to_earlier_crash_point()? {
        minimizer.minimize_losses()?;
    }
    let early_store = minimizer.find_early_store()?;
    minimizer.best.early_store = early_store.filter(|_| minimizer.best.is_minimal);
    Ok(minimizer.best)
}

impl<F: FnMut(&CrashState) -> Result<CheckResult, Error>> Minimizer<'_, F> {
    /// Checks `state`, charges the check to the budget, and returns its failure, or `None` if it
    /// passes. Once the budget is spent, it returns `None` unchecked and clears `best.is_minimal`.
    fn check_state(&mut self, state: &CrashState) -> Result<Option<CheckFailure>, Error> {
        if self.budget == 0 {
            self.best.is_minimal = false;
            return Ok(None);
        }
        self.budget -= 1;
        let CheckResult::Failed(failure) = (self.check)(state)? else {
            return Ok(None);
        };
        if !matches!(failure.kind, FailureKind::Exited(_)) {
            self.budget = self.budget.saturating_sub(SLOW_CHECK_COST - 1);
        }
        Ok(Some(failure))
    }

    /// Stores `state` in `self.best` if it fails in any way. Returns whether it did.
    fn adopt_if_failing(&mut self, state: CrashState) -> Result<bool, Error> {
        self.adopt_if(state, |_| true)
    }

    /// Stores `state` in `self.best` if it has a failure that `accept` accepts. Returns whether it
    /// did.
    fn adopt_if(
        &mut self,
        state: CrashState,
        accept: impl FnOnce(&CheckFailure) -> bool,
    ) -> Result<bool, Error> {
        let Some(failure) = self.check_state(&state)?.filter(accept) else {
            return Ok(false);
        };
        self.best.state = state;
        self.best.failure = failure;
        Ok(true)
    }

    /// Returns the state of `self.best` at `crash_point`, with only the losses that `retain`
    /// accepts.
    fn filter_losses(&self, crash_point: u32, retain: impl Fn(&u32) -> bool + Copy) -> CrashState {
        let state = &self.best.state;
        CrashState::new(crash_point, state.missing.iter().copied().filter(retain))
            .with_skipped(state.skipped.iter().copied().filter(retain))
    }

    /// Shrinks the set of stores that `self.best` lacks as far as the check still fails, without
    /// changing the crash point.
    fn minimize_losses(&mut self) -> Result<(), Error> {
        let history = self.history;
        let point = self.best.state.crash_point;
        if self.best.state.iter_losses().next().is_none()
            || self.adopt_if_failing(CrashState::new(point, []))?
        {
            return Ok(());
        }
        self.restore_lines()?;
        for skipped in self.best.state.skipped.clone() {
            self.adopt_if_failing(self.filter_losses(point, |&store| store != skipped))?;
        }
        for first in self.best.state.missing.clone() {
            let line = history.get_store(first).line;
            let is_in_line = |&store: &u32| history.get_store(store).line == line;
            if !self.best.state.skipped.iter().any(is_in_line) {
                self.restore_stores(history.get_line_suffix(first, history.get_point_step(point)))?;
            }
        }
        Ok(())
    }

    /// Reduces the cache lines with missing stores in `self.best` by delta debugging: restores
    /// chunks of lines of decreasing size, and retains each change with which the check still
    /// fails.
    fn restore_lines(&mut self) -> Result<(), Error> {
        let history = self.history;
        let point = self.best.state.crash_point;
        let get_line = |store| history.get_store(store).line;
        let mut lines: Vec<_> = self.best.state.iter_losses().map(get_line).collect();
        lines.sort_unstable();
        lines.dedup();
        let mut chunk_len = lines.len();
        while lines.len() > 1 && self.best.is_minimal {
            let previous_len = lines.len();
            chunk_len = chunk_len.min(previous_len).div_ceil(2);
            let mut start = 0;
            while start < lines.len() && self.best.is_minimal {
                let mut remaining = lines.clone();
                remaining.drain(start..lines.len().min(start + chunk_len));
                let state = self.filter_losses(point, |&store| {
                    remaining.binary_search(&get_line(store)).is_ok()
                });
                if !remaining.is_empty() && self.adopt_if_failing(state)? {
                    lines = remaining;
                } else {
                    start += chunk_len;
                }
            }
            if chunk_len == 1 && lines.len() == previous_len {
                break;
            }
        }
        Ok(())
    }

    /// Restores the longest prefix of one line's missing `stores` with which the check still fails.
    fn restore_stores(&mut self, stores: &[u32]) -> Result<(), Error> {
        let mut failing = 0_usize;
        let mut passing = stores.len();
        while passing - failing > 1 && self.best.is_minimal {
            let middle = failing.midpoint(passing);
            let state = self.best.state.clone();
            let missing = state.missing.into_iter().map(|first| {
                if first == stores[failing] {
                    stores[middle]
                } else {
                    first
                }
            });
            let candidate = CrashState::new(state.crash_point, missing).with_skipped(state.skipped);
            if self.adopt_if_failing(candidate)? {
                failing = middle;
            } else {
                passing = middle;
            }
        }
        Ok(())
    }

    /// Moves to earlier crash points with the same losses, until the preceding one passes. A
    /// stride above 1 must reproduce the same failure. Returns whether the crash point changed.
    fn move_to_earlier_crash_point(&mut self) -> Result<bool, Error> {
        let start = self.best.state.crash_point;
        let mut stride = 1;
        while self.best.state.crash_point > 0 {
            let point = self.best.state.crash_point.saturating_sub(stride);
            let store_count = self
                .history
                .count_stores_before(self.history.get_point_step(point));
            let state = self.filter_losses(point, |&store| store < store_count);
            let fingerprint = self.best.failure.get_fingerprint();
            if self.adopt_if(state, |failure| {
                stride == 1 || failure.get_fingerprint() == fingerprint
            })? {
                stride = if start - point < LINEAR_SEARCH_DISTANCE {
                    1
                } else {
                    stride.saturating_mul(2)
                };
            } else if stride == 1 {
                break;
            } else {
                stride = (stride / 4).max(1);
            }
        }
        Ok(self.best.state.crash_point != start)
    }

    /// Returns whether the state of `self.best` passes without `stores` and all later stores to
    /// their lines.
    fn passes_without(&mut self, stores: &[u32]) -> Result<bool, Error> {
        let history = self.history;
        let state = &self.best.state;
        let mut first_missing = history.map_first_missing(state);
        history.add_missing_stores(&mut first_missing, stores);
        let mut skipped = state.skipped.clone();
        skipped.retain(|&store| {
            first_missing
                .get(&history.get_store(store).line)
                .is_none_or(|&first| store < first)
        });
        let candidate =
            CrashState::new(state.crash_point, first_missing.into_values()).with_skipped(skipped);
        Ok(self.check_state(&candidate)?.is_none())
    }

    /// Returns the index of the first store whose presence in `self.best` makes the check fail: the
    /// store that reached the module too early.
    fn find_early_store(&mut self) -> Result<Option<u32>, Error> {
        let history = self.history;
        let state = self.best.state.clone();
        let previous = state
            .crash_point
            .checked_sub(1)
            .map(|point| &history.crash_points[point as usize]);
        let first_recent = previous.map_or(0, |point| history.count_stores_before(point.step));
        if history.recording.eadr {
            // Exactly one store lies between this crash point and the previous one, which passed.
            let output_len = history.get_crash_point(&state).output_len;
            let is_only_change = previous.is_some_and(|point| point.output_len == output_len);
            return Ok(
                (is_only_change && (first_recent as usize) < history.stores.len())
                    .then_some(first_recent),
            );
        }
        let first_missing = history.map_first_missing(&state);
        let (older, recent): (Vec<u32>, Vec<u32>) = history
            .iter_pending_stores(state.crash_point)
            .filter(|&store| state.contains_store(&first_missing, store, history.get_store(store)))
            .partition(|&store| store < first_recent);
        let early_store = self.bisect_arrivals(&recent)?;
        // A library's store may only have exposed the effect of an older store of the user's.
        let is_user_store = |&store: &u32| history.is_user_store(store);
        if !state
            .iter_losses()
            .chain(early_store)
            .any(|store| is_user_store(&store))
        {
            for store in older
                .into_iter()
                .rev()
                .filter(is_user_store)
                .take(MAX_OLDER_STORES)
            {
                if self.passes_without(&[store])? {
                    return Ok(Some(store));
                }
            }
        }
        Ok(early_store)
    }

    /// Returns the first of the arrived `stores` that makes the check fail, if it passes without them.
    fn bisect_arrivals(&mut self, stores: &[u32]) -> Result<Option<u32>, Error> {
        if stores.is_empty() || !self.passes_without(stores)? {
            return Ok(None);
        }
        let mut passing = 0_usize;
        let mut failing = stores.len();
        while failing - passing > 1 {
            let middle = passing.midpoint(failing);
            if self.passes_without(&stores[middle..])? {
                passing = middle;
            } else {
                failing = middle;
            }
        }
        Ok(Some(stores[passing]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{CrashImage, Issuer, Recording};

    /// Minimizes the state `name`, and counts the checks.
    fn minimize_state(
        history: &StoreHistory,
        name: &str,
        check_image: impl Fn(&CrashImage) -> CheckResult,
    ) -> (MinimizedFailure, u32) {
        let state = history.parse_state(name).unwrap();
        let CheckResult::Failed(failure) = check_image(&history.build_image(&state)) else {
            panic!("it passes")
        };
        let mut check_count = 0;
        let check = |state: &CrashState| {
            check_count += 1;
            Ok(check_image(&history.build_image(state)))
        };
        (
            minimize_failure(history, MinimizedFailure::new(state, failure), check).unwrap(),
            check_count,
        )
    }

    /// Minimizes a state in which 500 lines each lack all 4 stores. Returns the addresses of the
    /// stores that stay missing, whether that set is minimal, and the number of checks.
    fn minimize_lines(check_image: impl Fn(&CrashImage) -> CheckResult) -> (Vec<u64>, bool, u32) {
        let mut recording = Recording::new(1 << 20);
        for address in (0..500 * 64).step_by(16) {
            recording
                .record_store(Issuer::new(0), address, &[1])
                .unwrap();
        }
        let history = StoreHistory::new(&recording);
        let (minimized, check_count) = minimize_state(&history, "1:0-1999", check_image);
        let addresses = minimized
            .state
            .missing
            .iter()
            .map(|&store| history.get_store(store).address);
        (addresses.collect(), minimized.is_minimal, check_count)
    }

    fn is_missing(image: &CrashImage, address: u64) -> bool {
        image.get_line(address)[address as usize % 64] == 0
    }

    #[test]
    fn only_the_necessary_losses_remain() {
        for needed in [vec![], vec![64 * 321 + 32], vec![16, 64 * 499 + 48]] {
            let fails =
                |image: &CrashImage| needed.iter().all(|&address| is_missing(image, address));
            let (remaining, is_minimal, _) =
                minimize_lines(|image| CheckResult::from_exit_status(fails(image).into(), b""));
            assert_eq!((remaining, is_minimal), (needed, true));
        }
    }

    #[test]
    fn a_checker_that_hangs_is_run_only_a_few_times() {
        let (remaining, is_minimal, check_count) = minimize_lines(|image| {
            if is_missing(image, 64 * 499) {
                CheckResult::from_failure(FailureKind::Hung, b"")
            } else {
                CheckResult::Passed
            }
        });
        assert!(
            remaining.contains(&(64 * 499)) && !is_minimal && check_count < 10,
            "{check_count}"
        );
    }

    #[test]
    fn a_late_failure_is_traced_to_the_store_whose_arrival_causes_it() {
        let mut recording = Recording::new(1 << 20);
        let cpu = Issuer::new(0);
        for line in 0..5000 {
            recording
                .record_non_temporal_store(cpu, 64 * line, &[1])
                .unwrap();
            if line % 5 == 4 {
                recording.record_fence(cpu).unwrap();
            }
        }
        let history = StoreHistory::new(&recording);
        let (minimized, _) = minimize_state(&history, "900:4497", |image| {
            CheckResult::from_exit_status((!is_missing(image, 64 * 1232)).into(), b"")
        });
        assert_eq!(
            (
                &*history.format_state(&minimized.state),
                minimized.early_store
            ),
            ("247", Some(1232))
        );
    }
}
