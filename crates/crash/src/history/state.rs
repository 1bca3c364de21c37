//! One possible outcome of a crash, and its textual name.

use rustc_hash::FxHashMap;

use super::{Store, StoreHistory};
use crate::Error;

/// The index of the first missing store, by line index.
type FirstMissing = FxHashMap<u32, u32>;

/// A crash point and the stores that are missing there. It is valid only for its [`StoreHistory`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CrashState {
    pub(crate) crash_point: u32,
    /// The first store of each line's missing suffix, in ascending order.
    pub(crate) missing: Vec<u32>,
    /// Missing stores before that suffix, which later stores of the same group have overtaken.
    pub(crate) skipped: Vec<u32>,
}

impl CrashState {
    pub(crate) fn new(crash_point: u32, missing: impl IntoIterator<Item = u32>) -> Self {
        let mut missing = Vec::from_iter(missing);
        missing.sort_unstable();
        Self {
            crash_point,
            missing,
            skipped: Vec::new(),
        }
    }

    pub(crate) fn with_skipped(self, skipped: impl IntoIterator<Item = u32>) -> Self {
        let mut skipped = Vec::from_iter(skipped);
        skipped.sort_unstable();
        skipped.dedup();
        Self { skipped, ..self }
    }

    /// Iterates over `missing` and then `skipped`.
    pub(crate) fn iter_losses(&self) -> impl Iterator<Item = u32> {
        self.missing.iter().chain(&self.skipped).copied()
    }

    /// Returns whether `store`, which has `index` and precedes the crash point, has arrived.
    /// `first_missing` must come from [`StoreHistory::map_first_missing`].
    pub(crate) fn contains_store(
        &self,
        first_missing: &FirstMissing,
        index: u32,
        store: &Store,
    ) -> bool {
        first_missing
            .get(&store.line)
            .is_none_or(|&first| index < first)
            && self.skipped.binary_search(&index).is_err()
    }
}

impl StoreHistory<'_> {
    /// Returns a name such as `7` or `7:12,40-90/9`: the 1-based crash point, then ranges of
    /// missing stores, then stores that later stores have overtaken.
    pub fn format_state(&self, state: &CrashState) -> String {
        let first_missing = self.map_first_missing(state);
        let mut ranges = Vec::<(u32, u32)>::new();
        let mut can_extend = false;
        for store in self.iter_pending_stores(state.crash_point) {
            match first_missing.get(&self.get_store(store).line) {
                Some(&first) if first == store => {
                    match ranges.last_mut() {
                        Some((_, last)) if can_extend => *last = store,
                        _ => ranges.push((store, store)),
                    }
                    can_extend = true;
                }
                Some(&first) if first < store => {}
                _ => can_extend = false,
            }
        }
        let mut name = (state.crash_point + 1).to_string();
        for (index, (first, last)) in ranges.into_iter().enumerate() {
            name += &format!("{}{first}", if index == 0 { ':' } else { ',' });
            if first != last {
                name += &format!("-{last}");
            }
        }
        for (index, store) in state.skipped.iter().enumerate() {
            name += &format!("{}{store}", if index == 0 { '/' } else { ',' });
        }
        name
    }

    /// Parses a `name` that [`format_state`](Self::format_state) returned.
    pub fn parse_state(&self, name: &str) -> Result<CrashState, Error> {
        let state = match name.trim().split_once('/') {
            Some((missing, skipped)) => self
                .parse_missing(missing)
                .and_then(|state| self.parse_skipped(state, skipped)),
            None => self.parse_missing(name.trim()),
        };
        state.ok_or_else(|| Error::InvalidStateName(name.into()))
    }

    /// Adds the comma-separated store indices in `list` to the `skipped` stores of `state`. Returns
    /// `None` unless each is pending, is not already missing, and belongs to the last group of its
    /// line that has arrived.
    fn parse_skipped(&self, state: CrashState, list: &str) -> Option<CrashState> {
        let step = self.get_crash_step(&state);
        let first_missing = self.map_first_missing(&state);
        let mut skipped = Vec::new();
        for text in list.split(',') {
            let index: u32 = text.parse().ok()?;
            let store = self
                .stores
                .get(index as usize)
                .filter(|store| store.is_pending_at(step))?;
            let has_arrived = |&index: &u32| state.contains_store(&first_missing, index, store);
            let (_, after_group) = self.split_at_group_end(index, step);
            if !has_arrived(&index) || after_group.first().is_some_and(has_arrived) {
                return None;
            }
            skipped.push(index);
        }
        Some(state.with_skipped(skipped))
    }

    /// Parses the part of a state's name before any `/`, such as `7:12,40-90`. Returns `None` if it
    /// is malformed, or names an unknown crash point or a store that is not pending there.
    fn parse_missing(&self, name: &str) -> Option<CrashState> {
        let (number, ranges) = match name.split_once(':') {
            Some((number, ranges)) => (number, ranges.split(',').collect()),
            None => (name, Vec::new()),
        };
        let crash_point = number.parse::<u32>().ok()?.checked_sub(1)?;
        if crash_point > self.get_final_point() {
            return None;
        }
        let pending: Vec<u32> = self.iter_pending_stores(crash_point).collect();
        let find_position = |text: &str| pending.binary_search(&text.parse().ok()?).ok();
        let mut first_missing = FirstMissing::default();
        for range in ranges {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let stores = pending.get(find_position(first)?..=find_position(last)?)?;
            if stores.is_empty() {
                return None;
            }
            self.add_missing_stores(&mut first_missing, stores);
        }
        Some(CrashState::new(crash_point, first_missing.into_values()))
    }

    /// Indexes the `missing` stores of `state` by line.
    pub(crate) fn map_first_missing(&self, state: &CrashState) -> FirstMissing {
        let missing = state.missing.iter();
        missing
            .map(|&first| (self.get_store(first).line, first))
            .collect()
    }

    /// Extends each line's missing suffix in `first_missing` so that it includes `stores`.
    pub(crate) fn add_missing_stores(&self, first_missing: &mut FirstMissing, stores: &[u32]) {
        for &store in stores {
            let first = first_missing
                .entry(self.get_store(store).line)
                .or_insert(store);
            *first = store.min(*first);
        }
    }
}
