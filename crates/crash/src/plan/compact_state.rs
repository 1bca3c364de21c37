//! A fixed-size encoding of a crash state, however many stores it lacks.

use fastrand::Rng;

use crate::{CrashState, StoreHistory};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CompactState {
    pub crash_point: u32,
    pub loss: Loss,
}

/// Which of the pending stores at a crash point are missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    Nothing,
    Everything,
    /// This store, and the later stores to its line.
    Suffix(u32),
    /// This store, and the stores to its line after its group.
    Skip(u32),
    /// The stores of every line except this one.
    AllBut(u32),
    /// A mixed-radix number with one digit for each line, which selects that line's outcome.
    Numbered(u64),
    /// A pseudorandom selection from this seed.
    Random(u64),
}

/// Splits one line's `stores` into groups: runs of stores that may arrive in any order.
fn iter_groups<'a>(history: &StoreHistory, stores: &'a [u32]) -> impl Iterator<Item = &'a [u32]> {
    stores.chunk_by(|&left, &right| history.get_store(left).group == history.get_store(right).group)
}

/// Returns `2^group.len() - 1`, saturating: the number of subsets of `group` that lack a store.
fn count_proper_subsets(group: &[u32]) -> u64 {
    u64::MAX >> (64 - group.len().min(64))
}

/// Returns how many subsets of one line's pending `stores` can have arrived, saturating.
pub(super) fn count_line_outcomes(history: &StoreHistory, stores: &[u32]) -> u64 {
    iter_groups(history, stores)
        .map(count_proper_subsets)
        .fold(1, u64::saturating_add)
}

/// The unsorted fields of a [`CrashState`].
#[derive(Default)]
struct Losses {
    missing: Vec<u32>,
    skipped: Vec<u32>,
}

impl Losses {
    /// Adds the losses of one line's pending `stores`. `outcome` is below [`count_line_outcomes`],
    /// and its highest value loses nothing.
    fn add_line_outcome(&mut self, history: &StoreHistory, stores: &[u32], mut outcome: u64) {
        let mut rest = stores;
        for group in iter_groups(history, stores) {
            if outcome < count_proper_subsets(group) {
                // `outcome` is now a mask of the stores of this group that have arrived.
                let len = (u64::BITS - outcome.leading_zeros()) as usize;
                let clear_bits = (0..len).filter(|bit| outcome >> bit & 1 == 0);
                self.skipped.extend(clear_bits.map(|bit| rest[bit]));
                self.missing.extend(rest.get(len));
                return;
            }
            outcome -= count_proper_subsets(group);
            rest = &rest[group.len()..];
        }
    }
}

impl CompactState {
    /// Expands `self.loss` into the explicit lists of missing stores at this crash point of
    /// `history`.
    pub(super) fn to_state(self, history: &StoreHistory) -> CrashState {
        let lines = history.iter_pending_lines(self.crash_point);
        let mut losses = Losses::default();
        match self.loss {
            Loss::Nothing => {}
            Loss::Suffix(store) => losses.missing.push(store),
            Loss::Skip(store) => {
                let (_, after_group) =
                    history.split_at_group_end(store, history.get_point_step(self.crash_point));
                losses.skipped.push(store);
                losses.missing.extend(after_group.first());
            }
            Loss::Everything => losses.missing.extend(lines.map(|stores| stores[0])),
            Loss::AllBut(line) => {
                losses.missing.extend(lines.map(|stores| stores[0]));
                losses
                    .missing
                    .retain(|&store| history.get_store(store).line != line);
            }
            Loss::Numbered(mut number) => {
                for stores in lines {
                    let radix = count_line_outcomes(history, stores);
                    losses.add_line_outcome(history, stores, number % radix);
                    number /= radix;
                }
            }
            Loss::Random(seed) => {
                // With a fixed probability of 1/2, a state would never lose few lines or nearly all.
                let mut rng = Rng::with_seed(seed);
                let loss_sixteenths = rng.u32(1..16);
                for stores in lines {
                    let has_loss = rng.u32(..16) < loss_sixteenths;
                    let may_reorder = rng.u8(..4) == 0;
                    if has_loss && may_reorder {
                        let outcome = rng.u64(..count_line_outcomes(history, stores));
                        losses.add_line_outcome(history, stores, outcome);
                    } else if has_loss {
                        losses.missing.push(stores[rng.usize(..stores.len())]);
                    }
                }
            }
        }
        CrashState::new(self.crash_point, losses.missing).with_skipped(losses.skipped)
    }
}
