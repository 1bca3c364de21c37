//! Ranks crash states by how likely they are to expose a bug.
//!
//! Nearly every bug shows when one cache line is missing, or all, or all but one. These candidates
//! are classified by the code that produced them, because a loop's iterations seldom differ. A
//! candidate's cost is its class's weight times its rank in the class, and the cheapest come first.

use std::collections::BinaryHeap;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::compact_state::{CompactState, Loss};
use crate::StoreHistory;
use crate::history::NONE;
use crate::recording::WriteKind;

/// A prime above any class's size. Stepping by it spreads a class's ranks over the whole run.
const RANK_STRIDE: u64 = 2_654_435_761;
/// Every this many candidates at one crash point add the base cost to later candidates there.
const CROWDING_SCALE: u64 = 8;
/// How many times less likely this code is to have a bug than the user's.
const KERNEL_COST_FACTOR: u64 = 6;
const LIBRARY_COST_FACTOR: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Heuristic {
    /// A store is missing at its last chance, after a later fence of the program: a missing flush.
    UnflushedLate,
    /// The store is missing soon after that fence, in case a later update hides the loss.
    UnflushedEarly,
    /// The store is missing at a random crash point between those two.
    UnflushedRandom,
    /// One line is missing just before its own fence: a missing fence.
    MissingLine,
    /// A line has one instruction's store and lacks the next one's: stores in the wrong order.
    StoreOrder,
    /// A line has only the start of a copy.
    TornCopy,
    /// A line has the rest of a copy or wide store, and lacks an earlier part.
    GapInCopy,
    /// Every store has arrived: an update that is not atomic.
    NothingLost,
    EverythingLost,
    /// Only one line's pending stores have arrived.
    OnlyOneLine,
}

impl Heuristic {
    /// The factor of a candidate's cost. A lower weight is checked earlier.
    fn get_weight(self) -> u64 {
        match self {
            Self::UnflushedLate => 1,
            Self::MissingLine | Self::UnflushedEarly => 2,
            Self::StoreOrder | Self::NothingLost => 3,
            Self::EverythingLost | Self::UnflushedRandom => 4,
            Self::OnlyOneLine => 6,
            Self::TornCopy | Self::GapInCopy => 8,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct CandidateClass {
    heuristic: Heuristic,
    site: u32,
    /// The crash point's signature, or a small number that separates a heuristic's cases.
    variant: u64,
}

struct ClassRanks {
    size: u64,
    last_rank: u64,
}

/// Returns the final crash point with no store missing and with every pending store missing, and
/// then the `limit` candidate states that are most likely to expose a bug, best first.
pub(super) fn rank_candidates(
    history: &StoreHistory,
    limit: usize,
    rng: &mut Rng,
) -> impl Iterator<Item = CompactState> + use<> {
    let mut classes = FxHashMap::default();
    let seed = rng.u64(..);
    visit_candidates(history, seed, |class, _, _| {
        let ranks = classes.entry(class).or_insert_with(|| ClassRanks {
            size: 0,
            last_rank: rng.u32(..).into(),
        });
        ranks.size += 1;
    });

    let mut cheapest = BinaryHeap::new();
    let mut count_by_point = vec![0; history.crash_points.len()];
    visit_candidates(history, seed, |class, cost_factor, state| {
        let ranks = classes
            .get_mut(&class)
            .expect("both passes visit the same classes");
        ranks.last_rank = (ranks.last_rank + RANK_STRIDE) % ranks.size;
        let mut crowding = CROWDING_SCALE;
        if let Heuristic::MissingLine | Heuristic::StoreOrder | Heuristic::OnlyOneLine =
            class.heuristic
        {
            // An unrolled copy has many instructions, and should not fill the plan by itself.
            crowding += count_by_point[state.crash_point as usize];
            count_by_point[state.crash_point as usize] += 1;
        }
        let cost = class.heuristic.get_weight() * cost_factor * (ranks.last_rank + 1) * crowding;
        let entry = (cost, rng.u32(..), state);
        if cheapest.len() < limit {
            cheapest.push(entry);
        } else if let Some(mut costliest) = cheapest.peek_mut()
            && entry < *costliest
        {
            *costliest = entry;
        }
    });

    let crash_point = history.get_final_point();
    let extremes = [Loss::Nothing, Loss::Everything].map(|loss| CompactState { crash_point, loss });
    let ranked = cheapest.into_sorted_vec().into_iter();
    extremes.into_iter().chain(ranked.map(|(.., state)| state))
}

/// Generates the crash states that each `Heuristic` proposes, and calls `visit` with each one's
/// class, cost factor (higher for kernel and library code) and state. The same `seed` gives the
/// same sequence.
fn visit_candidates(
    history: &StoreHistory,
    seed: u64,
    mut visit: impl FnMut(CandidateClass, u64, CompactState),
) {
    use Heuristic::*;
    let recording = history.recording;
    for (crash_point, point) in (0..).zip(&history.crash_points) {
        let cost_factor = if point.is_kernel {
            KERNEL_COST_FACTOR
        } else {
            1
        };
        for (heuristic, loss) in [
            (NothingLost, Loss::Nothing),
            (EverythingLost, Loss::Everything),
        ] {
            let class = CandidateClass {
                heuristic,
                site: 0,
                variant: point.signature,
            };
            visit(class, cost_factor, CompactState { crash_point, loss });
        }
    }

    let user_points = history.crash_points.iter().filter(|point| !point.is_kernel);
    let user_steps: Vec<u32> = user_points.map(|point| point.step).collect();
    let mut rng = Rng::with_seed(seed);
    for (index, store) in (0..).zip(&history.stores) {
        if store.step >= store.durable_step {
            continue;
        }
        let step = history.get_store_step(index);
        let cost_factor = if recording.get_site(step.site).is_kernel() {
            KERNEL_COST_FACTOR
        } else if history.is_user_store(index) {
            1
        } else {
            LIBRARY_COST_FACTOR
        };
        let site = history.origins.get_attributed_site(recording, step);
        let mut add_candidate = |heuristic, variant, crash_point, loss| {
            let class = CandidateClass {
                heuristic,
                site,
                variant,
            };
            visit(class, cost_factor, CompactState { crash_point, loss });
        };
        let loss = Loss::Suffix(index);
        // The last crash point at which the store is pending.
        let last = history.find_crash_point(store.durable_step);
        let point = &history.crash_points[last as usize];
        let (rest_of_group, _) = history.split_at_group_end(index, point.step);
        if rest_of_group.len() > 1 {
            add_candidate(GapInCopy, 0, last, Loss::Skip(index));
        }
        let next_fence = user_steps[user_steps.partition_point(|&step| step <= store.step)];
        if next_fence < store.durable_step {
            let first = history.find_crash_point(next_fence);
            add_candidate(UnflushedLate, (store.flush_step == NONE).into(), last, loss);
            add_candidate(UnflushedEarly, 0, first, loss);
            add_candidate(UnflushedEarly, 1, last.min(first + 1), loss);
            add_candidate(UnflushedRandom, 0, rng.u32(first..=last), loss);
        } else if history.is_first_pending(store, point.step) {
            add_candidate(MissingLine, point.signature, last, loss);
            add_candidate(OnlyOneLine, point.signature, last, Loss::AllBut(store.line));
        } else if store.kind == WriteKind::Cached
            && step.site != history.get_store_step(store.previous).site
        {
            add_candidate(StoreOrder, point.signature, last, loss);
        } else {
            add_candidate(TornCopy, 0, last, loss);
        }
    }
}
