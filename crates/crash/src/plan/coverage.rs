//! Measures how many of the possible crashes a plan covers.

use std::fmt;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::{CrashState, StoreHistory};

/// How many of the possible crashes a [`CrashPlan`](crate::CrashPlan) covers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coverage {
    images: usize,
    /// Whether the plan has every possible crash image.
    complete: bool,
    /// The decimal logarithm of the number of states that keep each line's order, duplicates included.
    log10_states: f64,
    crash_points: CoverageRatio,
    /// The instructions whose stores can be missing; one is covered if some crash image lacks its
    /// store.
    instructions: CoverageRatio,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct CoverageRatio {
    covered: usize,
    total: usize,
}

impl Coverage {
    /// The number of crash images in the plan.
    pub fn image_count(&self) -> usize {
        self.images
    }

    /// Whether the plan holds every crash image that the rules allow.
    pub fn is_complete(&self) -> bool {
        self.complete
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            images,
            crash_points,
            instructions,
            ..
        } = self;
        match (self.complete, images) {
            (true, 1) => write!(f, "the only image")?,
            (true, _) => write!(f, "all {images} distinct images")?,
            (false, 1) => write!(f, "1 image")?,
            (false, _) => write!(f, "{images} images")?,
        }
        write!(
            f,
            ", at {} of {} crash points",
            crash_points.covered, crash_points.total
        )?;
        match instructions {
            CoverageRatio { total: 0, .. } => Ok(()),
            CoverageRatio { covered, total } => {
                write!(f, ", losing stores of {covered} of {total} instructions")
            }
        }
    }
}

/// Accumulates the crash points and store instructions that a plan covers.
pub(super) struct CoverageCounter<'a> {
    history: &'a StoreHistory<'a>,
    crash_points: FxHashSet<u32>,
    sites: FxHashSet<u32>,
}

impl<'a> CoverageCounter<'a> {
    pub(super) fn new(history: &'a StoreHistory<'a>) -> Self {
        Self {
            history,
            crash_points: FxHashSet::default(),
            sites: FxHashSet::default(),
        }
    }

    /// Counts a state that is in the plan, or whose crash image equals that of one in the plan.
    pub(super) fn add_state(&mut self, state: &CrashState) {
        self.crash_points.insert(state.crash_point);
        for store in self.history.iter_missing_stores(state) {
            self.sites.insert(self.history.get_store_step(store).site);
        }
    }

    /// Summarizes a plan of `image_count` crash images. `is_complete` means that it has all
    /// possible ones.
    pub(super) fn into_coverage(self, image_count: usize, is_complete: bool) -> Coverage {
        let history = self.history;
        // The sum is scaled by its largest term, so that it cannot overflow.
        let logarithms = history.crash_points.iter().map(|point| point.log2_states);
        let max_log2 = logarithms.clone().fold(0.0, f64::max);
        let scaled_sum: f64 = logarithms.map(|log2| (log2 - max_log2).exp2()).sum();
        let losable_sites: FxHashSet<u32> = history
            .stores
            .iter()
            .filter(|store| store.step < store.durable_step)
            .map(|store| history.recording.steps[store.step as usize].site)
            .collect();
        Coverage {
            images: image_count,
            complete: is_complete,
            // Rounded, so that machines whose logarithms differ in the last bit agree.
            log10_states: ((max_log2 + scaled_sum.log2()) * 2f64.log10() * 1e7).round() / 1e7,
            crash_points: CoverageRatio {
                covered: self.crash_points.len(),
                total: history.crash_points.len(),
            },
            instructions: CoverageRatio {
                covered: self.sites.len(),
                total: losable_sites.len(),
            },
        }
    }
}
