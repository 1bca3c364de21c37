//! Selects the crash images to check, and their order.
//!
//! A plan depends only on the recording, the limit and the seed, so all shards compute the same one.

mod compact_state;
mod coverage;
mod priority;
#[cfg(test)]
mod tests;

use fastrand::Rng;
use rustc_hash::FxHashSet;

use crate::{CrashState, StoreHistory};
use compact_state::{CompactState, Loss, count_line_outcomes};
pub use coverage::Coverage;
use coverage::CoverageCounter;

/// Every fifth crash image is random, for bugs that no heuristic exposes.
const SAMPLE_PERIOD: usize = 5;
/// Many states are duplicates, so for each crash image of the limit this many candidates are
/// ranked, and all states are enumerated if there are at most this many.
const RANKED_PER_IMAGE: usize = 8;
const ENUMERATED_PER_IMAGE: usize = 16;
const MAX_ENUMERATED_STATES: usize = 1 << 22;
/// Random sampling stops after this many duplicates in a row.
const MAX_CONSECUTIVE_DUPLICATES: usize = 1000;
/// The number of stores before a crash point that count as recent.
const RECENT_STORE_COUNT: u32 = 16;

/// A list of distinct crash images, with the most likely to fail first.
#[derive(Debug)]
pub struct CrashPlan<'a> {
    pub(crate) history: &'a StoreHistory<'a>,
    states: Vec<CompactState>,
    coverage: Coverage,
}

impl<'a> CrashPlan<'a> {
    /// Selects up to `limit` crash images. `seed` determines the random images, and breaks ties.
    pub fn new(history: &'a StoreHistory<'a>, limit: usize, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut ranked =
            priority::rank_candidates(history, limit.saturating_mul(RANKED_PER_IMAGE), &mut rng);
        let max_count = limit
            .saturating_mul(ENUMERATED_PER_IMAGE)
            .min(MAX_ENUMERATED_STATES);
        let all_states = enumerate_states(history, max_count, &mut rng);
        let is_enumerated = all_states.is_some();
        let mut samples: Box<dyn Iterator<Item = CompactState>> = match all_states {
            Some(states) => Box::new(states.into_iter()),
            None => Box::new(sample_states(history, rng)),
        };

        let mut states = Vec::new();
        let mut digests = FxHashSet::default();
        let mut counter = CoverageCounter::new(history);
        let mut duplicate_count = 0;
        let is_complete = loop {
            let is_sample_due = states.len() % SAMPLE_PERIOD == SAMPLE_PERIOD - 1
                && duplicate_count < SAMPLE_PERIOD;
            let candidate = if is_sample_due { None } else { ranked.next() };
            let Some(compact) = candidate.or_else(|| samples.next()) else {
                break is_enumerated;
            };
            let state = compact.to_state(history);
            if !digests.insert(history.compute_digest(&state)) {
                duplicate_count += usize::from(candidate.is_none());
            } else if states.len() < limit {
                states.push(compact);
                duplicate_count = 0;
            } else {
                break false;
            }
            counter.add_state(&state);
            if duplicate_count > MAX_CONSECUTIVE_DUPLICATES && !is_enumerated {
                break false;
            }
        };
        let coverage = counter.into_coverage(states.len(), is_complete);
        Self {
            history,
            states,
            coverage,
        }
    }

    /// Returns the number of crash images.
    pub fn len(&self) -> usize {
        self.states.len()
    }

    /// Returns whether there are no crash images, which happens only with a limit of 0.
    pub fn is_empty(&self) -> bool {
        self.states.is_empty()
    }

    /// Returns the state of the crash image at `index`. Image 0 is the end of the workload with no
    /// loss.
    ///
    /// # Panics
    ///
    /// If `index` is not below [`len`](Self::len).
    pub fn get_state(&self, index: usize) -> CrashState {
        self.states[index].to_state(self.history)
    }

    /// Returns up to `count` distinct states, with no store missing, from which to crash-test a
    /// recovery. The order is: the program's crash points with distinct signatures, the end, the
    /// program's other crash points, and the kernel's.
    pub(crate) fn choose_recovery_states(&self, count: usize, seed: u64) -> Vec<CrashState> {
        let history = self.history;
        let points = &history.crash_points;
        let end = history.get_final_point();
        let (mut kernel_points, mut user_points): (Vec<u32>, Vec<u32>) =
            (0..end).partition(|&point| points[point as usize].is_kernel);
        let mut rng = Rng::with_seed(seed);
        rng.shuffle(&mut user_points);
        rng.shuffle(&mut kernel_points);
        // After a store of the user's code, a recovery most often has something to undo or finish.
        let follows_user_store = |point: u32| {
            let end = history.count_stores_before(history.get_point_step(point));
            (end.saturating_sub(RECENT_STORE_COUNT)..end).any(|store| history.is_user_store(store))
        };
        user_points.sort_by_cached_key(|&point| !follows_user_store(point));
        let mut signatures = FxHashSet::default();
        let (distinct, repeated): (Vec<u32>, Vec<u32>) = user_points
            .into_iter()
            .partition(|&point| signatures.insert(points[point as usize].signature));
        let mut digests = FxHashSet::default();
        [distinct, vec![end], repeated, kernel_points]
            .into_iter()
            .flatten()
            .map(|point| CrashState::new(point, []))
            .filter(|state| digests.insert(history.compute_digest(state)))
            .take(count)
            .collect()
    }

    /// The fraction of the possible crashes that the plan covers.
    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}

/// Returns every state in a random order, or `None` if there are more than `max_count`.
fn enumerate_states(
    history: &StoreHistory,
    max_count: usize,
    rng: &mut Rng,
) -> Option<Vec<CompactState>> {
    let points = history.crash_points.iter();
    let estimate: f64 = points.map(|point| point.log2_states.exp2().round()).sum();
    if estimate > max_count as f64 {
        return None;
    }
    let mut states = Vec::new();
    for crash_point in 0..=history.get_final_point() {
        let count = history
            .iter_pending_lines(crash_point)
            .map(|stores| count_line_outcomes(history, stores))
            .fold(1, u64::saturating_mul);
        if count > (max_count - states.len()) as u64 {
            return None;
        }
        states.extend(
            (0..count)
                .map(Loss::Numbered)
                .map(|loss| CompactState { crash_point, loss }),
        );
    }
    rng.shuffle(&mut states);
    Some(states)
}

/// Generates random states endlessly. At least half are at crash points outside the kernel.
fn sample_states(history: &StoreHistory, mut rng: Rng) -> impl Iterator<Item = CompactState> {
    let point_count = history.crash_points.len() as u32;
    let user_points: Vec<u32> = (0..point_count)
        .filter(|&point| !history.crash_points[point as usize].is_kernel)
        .collect();
    std::iter::repeat_with(move || {
        let crash_point = if rng.bool() {
            user_points[rng.usize(..user_points.len())]
        } else {
            rng.u32(..point_count)
        };
        CompactState {
            crash_point,
            loss: Loss::Random(rng.u64(..)),
        }
    })
}
