//! The first lookup: each set's write count and the time of its last write.

use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::Time;

use super::decoder::{ArrayGeometry, SetDecoder};

// The fields of a set's stored entry.
const WRITE_COUNT: usize = 0;
const LAST_WRITE_TICKS: usize = 1;

/// One partition of the lines into sets.
#[derive(Clone, Debug)]
struct Grouping {
    decoder: SetDecoder,
    /// Converts a set's write count to its term in the estimate of one line's writes.
    scale: f64,
    entries: StoredTable<[u64; 2]>,
}

/// The usage of the sets of one decoder setting: one grouping, or a row and a column grouping.
#[derive(Clone, Debug)]
pub(super) struct UsageSets {
    geometry: ArrayGeometry,
    groupings: Vec<Grouping>,
}

impl UsageSets {
    /// Creates a grouping for each of `decoders`, stored in the corresponding one of `spaces`. With
    /// two decoders, `row_weight` is the weight of the first.
    pub(super) fn new(
        decoders: &[SetDecoder],
        row_weight: f64,
        geometry: ArrayGeometry,
        spaces: [Space; 2],
    ) -> Self {
        let weights = if decoders.len() == 2 {
            [row_weight, 1.0 - row_weight]
        } else {
            [1.0; 2]
        };
        let groupings = decoders
            .iter()
            .enumerate()
            .map(|(index, &decoder)| Grouping {
                decoder,
                scale: weights[index] / decoder.lines_per_set(&geometry) as f64,
                entries: StoredTable::new(spaces[index]),
            });
        Self {
            geometry,
            groupings: groupings.collect(),
        }
    }

    fn decoders(&self) -> impl Iterator<Item = SetDecoder> {
        self.groupings.iter().map(|grouping| grouping.decoder)
    }

    /// Returns a length such that each aligned run of that many consecutive lines is in the same
    /// sets.
    pub(super) fn run_length(&self) -> u64 {
        self.decoders()
            .map(|decoder| decoder.run_length(&self.geometry))
            .min()
            .unwrap_or(1)
    }

    pub(super) fn set_count(&self) -> u64 {
        self.decoders()
            .map(|decoder| decoder.set_count(&self.geometry))
            .sum()
    }

    /// The number of bytes that identify the sets of an address.
    pub(super) fn identifier_size(&self) -> u64 {
        let bit_counts = self.decoders().map(|decoder| {
            decoder
                .set_count(&self.geometry)
                .next_power_of_two()
                .ilog2()
        });
        u64::from(bit_counts.sum::<u32>().div_ceil(8))
    }

    /// Records `now` as the last write time of the sets of `line`.
    #[inline(always)]
    pub(super) fn record_write_time(&mut self, storage: &mut dyn Storage, line: u64, now: Time) {
        for grouping in &mut self.groupings {
            let set = grouping.decoder.set_index(line, &self.geometry);
            grouping.entries.get_mut(storage, set)[LAST_WRITE_TICKS] = now.ticks();
        }
    }

    /// Adds `write_count` to the sets of `line`.
    #[inline(always)]
    pub(super) fn count_writes(&mut self, storage: &mut dyn Storage, line: u64, write_count: u64) {
        for grouping in &mut self.groupings {
            let set = grouping.decoder.set_index(line, &self.geometry);
            let count = &mut grouping.entries.get_mut(storage, set)[WRITE_COUNT];
            *count = count.saturating_add(write_count);
        }
    }

    /// Estimates how often `line` was written, from the counts of its sets.
    pub(super) fn estimate_write_count(&mut self, storage: &mut dyn Storage, line: u64) -> f64 {
        let terms = self.groupings.iter_mut().map(|grouping| {
            let set = grouping.decoder.set_index(line, &self.geometry);
            grouping.entries.get(storage, set)[WRITE_COUNT] as f64 * grouping.scale
        });
        terms.sum()
    }

    /// The latest time at which `line` can have been written. A write updates all sets of its line,
    /// so this is the earliest of their times.
    pub(super) fn last_write_time(&mut self, storage: &mut dyn Storage, line: u64) -> Time {
        let ticks = self.groupings.iter_mut().map(|grouping| {
            let set = grouping.decoder.set_index(line, &self.geometry);
            grouping.entries.get(storage, set)[LAST_WRITE_TICKS]
        });
        Time::from_ticks(ticks.min().unwrap_or(0))
    }

    pub(super) fn write_to_storage(&mut self, storage: &mut dyn Storage) {
        for grouping in &mut self.groupings {
            grouping.entries.sync(storage);
        }
    }
}

#[cfg(test)]
mod tests {
    use pcmdimm_media::MemoryStorage;

    use super::*;
    use crate::usage::DecoderKind;

    /// Lines that share only their row set, and only their column set, with line 0.
    const SAME_ROW: u64 = 1;
    const SAME_COLUMN: u64 = 8;

    fn create_row_column_sets() -> UsageSets {
        let geometry = ArrayGeometry {
            line_count: 64,
            lines_per_row: 8,
            bank_count: 1,
        };
        let decoders = SetDecoder::for_kind(DecoderKind::RowColumn, 8, 0, &geometry);
        UsageSets::new(&decoders, 0.75, geometry, [Space(0), Space(1)])
    }

    #[test]
    fn row_and_column_counts_are_weighted() {
        let mut sets = create_row_column_sets();
        let storage = &mut MemoryStorage::new();
        sets.count_writes(storage, SAME_ROW, 80);
        sets.count_writes(storage, SAME_COLUMN, 800);
        assert_eq!(
            sets.estimate_write_count(storage, 0),
            0.75 * 10.0 + 0.25 * 100.0
        );
    }

    #[test]
    fn the_earlier_of_the_row_and_column_write_times_is_used() {
        let mut sets = create_row_column_sets();
        let storage = &mut MemoryStorage::new();
        sets.record_write_time(storage, SAME_ROW, Time::from_ns(1));
        sets.record_write_time(storage, SAME_COLUMN, Time::from_ns(2));
        assert_eq!(sets.last_write_time(storage, 0), Time::from_ns(1));
    }
}
