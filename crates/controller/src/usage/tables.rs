//! The second lookup: range tables from usage to signals, either configured or derived from the
//! cell model.

use pcmdimm_media::aging::{CellModel, ReadSignal, Thresholds, WriteSignal};
use pcmdimm_units::Time;

use super::{SignatureRow, ThresholdRow};

/// The derived signature table divides the life of a line into this many ranges of equal wear.
const WEAR_BAND_COUNT: u32 = 12;
/// It uses the nominal signal while at most this fraction of freshly written cells is misread.
const MAX_NOMINAL_ERROR_RATE: f64 = 1e-6;
/// The derived thresholds change twice in each decade of time, from one second to 30 years.
const TIME_BAND_COUNT: u32 = 19;

/// The signals with which a set is written and read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Signature {
    pub write: WriteSignal,
    pub read: ReadSignal,
    /// The wear of one write, relative to a nominal write.
    pub wear_per_write: f64,
}

/// Values for consecutive ranges of a key. The first range starts at zero.
#[derive(Clone, Debug)]
pub(super) struct RangeTable<K, V> {
    starts: Vec<K>,
    pub values: Vec<V>,
}

impl<K: PartialOrd, V> RangeTable<K, V> {
    /// The index of the row whose range contains `key`.
    pub(super) fn find_row(&self, key: K) -> usize {
        self.starts
            .partition_point(|start| *start <= key)
            .saturating_sub(1)
    }
}

impl<V> RangeTable<f64, V> {
    /// Each row's value, with the length of the part of `0.0..key` that is in the row's range.
    pub(super) fn spans_up_to(&self, key: f64) -> impl Iterator<Item = (f64, &V)> {
        let ends = self.starts.iter().skip(1).copied().chain([f64::INFINITY]);
        let ranges = self.starts.iter().zip(ends);
        ranges
            .map(move |(start, end)| (end.min(key) - start).max(0.0))
            .zip(&self.values)
    }
}

impl<K, V> FromIterator<(K, V)> for RangeTable<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(rows: I) -> Self {
        let (starts, values) = rows.into_iter().unzip();
        Self { starts, values }
    }
}

/// Builds the table from write counts to the signals of `rows`, with the wear that each write
/// signal causes in `cells`.
pub(super) fn build_signature_table(
    rows: &[SignatureRow],
    cells: &CellModel,
) -> RangeTable<f64, Signature> {
    let to_signature = |row: &SignatureRow| Signature {
        write: row.write,
        read: row.read,
        wear_per_write: cells.wear_per_write(&row.write),
    };
    rows.iter()
        .map(|row| (row.from_writes, to_signature(row)))
        .collect()
}

/// Builds the table of `rows`. Thresholds that cells of one bit do not use are infinite.
pub(super) fn build_threshold_table(rows: &[ThresholdRow]) -> RangeTable<Time, Thresholds> {
    let to_thresholds = |row: &ThresholdRow| {
        std::array::from_fn(|index| row.log_ohms.get(index).copied().unwrap_or(f64::INFINITY))
    };
    rows.iter()
        .map(|row| (row.after, to_thresholds(row)))
        .collect()
}

/// Derives the default table of signals by write count from `cells`. Each range of wear has the
/// nominal signal while that misreads few enough cells, and after that a stronger pulse that
/// restores the resistance window.
pub(super) fn derive_signature_rows(cells: &CellModel) -> Vec<SignatureRow> {
    let band_width = 1.0 / f64::from(WEAR_BAND_COUNT);
    let read = ReadSignal::NOMINAL;
    let mut rows = vec![SignatureRow::default()];
    let mut from_writes = 0.0;
    for band in 0..WEAR_BAND_COUNT {
        let start_wear = f64::from(band) * band_width;
        let mut write = WriteSignal::NOMINAL;
        let end_levels = cells.program_at_relative_wear(start_wear + band_width, &write);
        let error_rate =
            cells.error_rate(end_levels, Time::ZERO, &read, cells.nominal_thresholds());
        if band > 0 && error_rate > MAX_NOMINAL_ERROR_RATE {
            write = WriteSignal::with_drive(cells.restoring_drive(start_wear + band_width / 2.0));
            rows.push(SignatureRow {
                from_writes,
                write,
                read,
            });
        }
        from_writes += band_width * cells.endurance() / cells.wear_per_write(&write);
    }
    rows
}

/// Derives, for each range of data age, the thresholds that are best in the middle of that range.
pub(super) fn derive_threshold_table(cells: &CellModel) -> RangeTable<Time, Thresholds> {
    let age_at = |band: f64| Time::from_ns_f64(1e9 * libm::pow(10.0, band / 2.0));
    let drifted_rows = (0..TIME_BAND_COUNT)
        .map(f64::from)
        .map(|band| (age_at(band), cells.best_thresholds(age_at(band + 0.5))));
    std::iter::once((Time::ZERO, cells.nominal_thresholds()))
        .chain(drifted_rows)
        .collect()
}

#[cfg(test)]
mod tests {
    use pcmdimm_media::aging::AgingConfig;

    use super::*;

    fn derive_rows(bits_per_cell: u8) -> Vec<SignatureRow> {
        derive_signature_rows(&CellModel::new(
            &AgingConfig::default(),
            1e8,
            bits_per_cell,
            0,
        ))
    }

    #[test]
    fn a_key_selects_the_row_whose_range_contains_it() {
        let table = RangeTable::from_iter([(0, ()), (1001, ()), (10_001, ())]);
        assert_eq!(
            [0, 1000, 1001, 10_000, u64::MAX].map(|key| table.find_row(key)),
            [0, 0, 1, 1, 2]
        );
    }

    #[test]
    fn cells_of_one_bit_need_only_the_nominal_signal() {
        assert_eq!(derive_rows(1), [SignatureRow::default()]);
    }

    #[test]
    fn the_drive_for_cells_of_two_bits_rises_with_wear() {
        let drives: Vec<_> = derive_rows(2)
            .iter()
            .map(|row| row.write.compute_drive())
            .collect();
        assert!(
            drives.len() > 5 && drives[0] == 1.0 && drives.is_sorted(),
            "{drives:?}"
        );
    }
}
