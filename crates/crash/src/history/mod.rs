//! Determines a recording's crash points, and the stores that may be missing at each.
//!
//! Nothing becomes durable between two fences, so the moment just before a fence allows every crash
//! image that any moment since the previous fence allows. Those moments and the end are the crash
//! points.
//!
//! A store is *pending* from its execution until it is durable, and has *arrived* in a crash image
//! that contains it. Steps, stores, cache lines and crash points are identified by `u32` indices.

mod rules;
mod state;
#[cfg(test)]
pub(crate) mod tests;

use crate::recording::{Origins, Stack, Step, WriteKind, to_range};
use crate::{CrashImage, Recording};
pub use state::CrashState;

/// The index of a step or store that does not exist. It compares greater than any other index.
pub(crate) const NONE: u32 = u32::MAX;
/// The search for pending stores skips chunks of this many stores that are all durable.
const CHUNK_LEN: usize = 256;

/// A store that changed its cache line. Stores are indexed in execution order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Store {
    pub address: u64,
    /// The offset of its bytes in [`Recording::data`].
    data_offset: u32,
    pub len: u8,
    pub kind: WriteKind,
    /// The step that executed it.
    pub step: u32,
    /// The first step that flushed it, or [`NONE`].
    pub flush_step: u32,
    /// The step that made it durable, or [`NONE`].
    pub durable_step: u32,
    /// An index into [`StoreHistory::stores_by_line`].
    pub line: u32,
    /// The previous store to the same line, or [`NONE`].
    pub previous: u32,
    /// The first store of its group: consecutive stores to its line that may arrive in any order.
    pub group: u32,
    /// The digests of its line before and after it.
    digest_before: u64,
    digest_after: u64,
}

impl Store {
    /// Returns whether it may be missing if the power fails just before `step`.
    pub(crate) fn is_pending_at(&self, step: u32) -> bool {
        self.step < step && step <= self.durable_step
    }
}

/// A moment at which the power is cut.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CrashPoint {
    /// The first step that is not executed.
    pub step: u32,
    /// The number of bytes of the workload's output that the checker sees.
    pub output_len: u32,
    /// The digest of the memory if every store has arrived: the sum of its lines' digests.
    digest: u64,
    /// A hash of the set of sites that have stored since the previous crash point.
    pub signature: u64,
    /// The base-2 logarithm of its number of states.
    pub log2_states: f64,
    pub is_kernel: bool,
}

/// Equal for states that a checker cannot distinguish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct StateDigest {
    memory: u64,
    output_len: u32,
}

/// A recording, analyzed under x86's persistence rules.
#[derive(Debug)]
pub struct StoreHistory<'a> {
    pub(crate) recording: &'a Recording,
    pub(crate) origins: Origins,
    pub(crate) stores: Vec<Store>,
    stores_by_line: Vec<Vec<u32>>,
    /// The last one is the end of the workload.
    pub(crate) crash_points: Vec<CrashPoint>,
    /// For each chunk of [`CHUNK_LEN`] stores, the last step at which one of them is pending.
    chunk_durable_steps: Vec<u32>,
}

impl<'a> StoreHistory<'a> {
    /// Determines when each store of `recording` became durable.
    pub fn new(recording: &'a Recording) -> Self {
        let origins = Origins::new(recording);
        let analysis = rules::analyze_recording(recording, &origins);
        let chunks = analysis.stores.chunks(CHUNK_LEN);
        let chunk_durable_steps = chunks
            .filter_map(|chunk| chunk.iter().map(|store| store.durable_step).max())
            .collect();
        Self {
            recording,
            origins,
            stores: analysis.stores,
            stores_by_line: analysis.stores_by_line,
            crash_points: analysis.crash_points,
            chunk_durable_steps,
        }
    }

    /// Builds the contents of memory in `state`.
    pub fn build_image(&self, state: &CrashState) -> CrashImage<'a> {
        let recording = self.recording;
        let point = self.get_crash_point(state);
        let mut image = CrashImage::new(
            &recording.base,
            &recording.output[..point.output_len as usize],
        );
        let first_missing = self.map_first_missing(state);
        for (index, store) in (0..self.count_stores_before(point.step)).zip(&self.stores) {
            if state.contains_store(&first_missing, index, store) {
                image.write(
                    store.address,
                    &recording.data[to_range(store.data_offset, store.len)],
                );
            }
        }
        image
    }

    /// Computes the digest of `state` without building its crash image.
    pub(crate) fn compute_digest(&self, state: &CrashState) -> StateDigest {
        let point = self.get_crash_point(state);
        let mut memory = point.digest;
        let mut undo_stores = |first: u32, last: u32| {
            memory = memory.wrapping_sub(self.get_store(last).digest_after);
            memory = memory.wrapping_add(self.get_store(first).digest_before);
        };
        for &first in &state.missing {
            undo_stores(
                first,
                *self
                    .get_line_suffix(first, point.step)
                    .last()
                    .unwrap_or(&first),
            );
        }
        for &store in &state.skipped {
            undo_stores(store, store);
        }
        StateDigest {
            memory,
            output_len: point.output_len,
        }
    }

    pub(crate) fn get_store(&self, index: u32) -> &Store {
        &self.stores[index as usize]
    }

    /// Returns the step that executed the store.
    pub(crate) fn get_store_step(&self, store_index: u32) -> &Step {
        &self.recording.steps[self.get_store(store_index).step as usize]
    }

    pub(crate) fn describe_stack(&self, step_index: u32) -> Stack {
        Stack::new(
            self.recording,
            &self.origins,
            &self.recording.steps[step_index as usize],
        )
    }

    /// Returns whether the user's code made the store, directly or through a routine such as `memcpy`.
    pub(crate) fn is_user_store(&self, store_index: u32) -> bool {
        self.origins
            .is_user_step(self.recording, self.get_store_step(store_index))
    }

    /// Splits the store `first` and the later stores to its line that precede `step` into two
    /// slices: those in the group of `first`, which may arrive in any order, and those after that
    /// group.
    pub(crate) fn split_at_group_end(&self, first: u32, step: u32) -> (&[u32], &[u32]) {
        let suffix = self.get_line_suffix(first, step);
        let group = self.get_store(first).group;
        suffix.split_at(suffix.partition_point(|&store| self.get_store(store).group == group))
    }

    pub(crate) fn get_crash_point(&self, state: &CrashState) -> &CrashPoint {
        &self.crash_points[state.crash_point as usize]
    }

    /// Returns the first step that is not executed in `state`.
    pub(crate) fn get_crash_step(&self, state: &CrashState) -> u32 {
        self.get_point_step(state.crash_point)
    }

    /// Returns the first step that is not executed at `crash_point`.
    pub(crate) fn get_point_step(&self, crash_point: u32) -> u32 {
        self.crash_points[crash_point as usize].step
    }

    /// Returns the index of the crash point at the end of the workload.
    pub(crate) fn get_final_point(&self) -> u32 {
        self.crash_points.len() as u32 - 1
    }

    /// Returns the index of the first crash point at or after `step`, or else of the final one.
    pub(crate) fn find_crash_point(&self, step: u32) -> u32 {
        let index = self.crash_points.partition_point(|point| point.step < step);
        self.get_final_point().min(index as u32)
    }

    pub(crate) fn count_stores_before(&self, step: u32) -> u32 {
        self.stores.partition_point(|store| store.step < step) as u32
    }

    /// Returns the store `first` and the later stores to its line that precede `step`.
    pub(crate) fn get_line_suffix(&self, first: u32, step: u32) -> &[u32] {
        let line = &self.stores_by_line[self.get_store(first).line as usize];
        let suffix = &line[line.partition_point(|&store| store < first)..];
        &suffix[..suffix.partition_point(|&store| self.get_store(store).step < step)]
    }

    /// Returns whether no earlier store to the line of `store` is pending at `step`.
    pub(crate) fn is_first_pending(&self, store: &Store, step: u32) -> bool {
        store.previous == NONE || !self.get_store(store.previous).is_pending_at(step)
    }

    /// Iterates over the stores that may be missing at `crash_point`, in order.
    pub(crate) fn iter_pending_stores(&self, crash_point: u32) -> impl Iterator<Item = u32> {
        let step = self.get_point_step(crash_point);
        let store_count = self.count_stores_before(step) as usize;
        (0..store_count.div_ceil(CHUNK_LEN))
            .filter(move |&chunk| step <= self.chunk_durable_steps[chunk])
            .flat_map(move |chunk| chunk * CHUNK_LEN..store_count.min((chunk + 1) * CHUNK_LEN))
            .map(|store| store as u32)
            .filter(move |&store| self.get_store(store).is_pending_at(step))
    }

    /// Iterates over the pending stores of each cache line that has any at `crash_point`.
    pub(crate) fn iter_pending_lines(&self, crash_point: u32) -> impl Iterator<Item = &[u32]> {
        let step = self.get_point_step(crash_point);
        self.iter_pending_stores(crash_point)
            .filter(move |&store| self.is_first_pending(self.get_store(store), step))
            .map(move |first| self.get_line_suffix(first, step))
    }

    /// Iterates over every store that was executed in `state` and has not arrived.
    pub(crate) fn iter_missing_stores<'s>(
        &'s self,
        state: &'s CrashState,
    ) -> impl Iterator<Item = u32> {
        let step = self.get_crash_step(state);
        let suffixes = state
            .missing
            .iter()
            .flat_map(move |&first| self.get_line_suffix(first, step));
        suffixes.chain(&state.skipped).copied()
    }
}
