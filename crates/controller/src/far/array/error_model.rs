//! Computes the bit errors of a line from its record, and bounds the wear at which none can occur.

use std::ops::Range;

use pcmdimm_media::aging::{BitFlips, CellModel, ReadSignal, Thresholds, WriteSignal};
use pcmdimm_units::Time;

use super::history::AgingHistory;
use super::records::LineRecord;
use crate::usage::UsageTracker;

/// The resolution of the search for the safe wear, in steps per endurance.
const SAFE_WEAR_STEP_COUNT: u32 = 16;

pub(super) struct ErrorModel {
    pub cells: CellModel,
    /// Whether wear and drift cause errors.
    pub is_aging_enabled: bool,
    /// The wear up to which a nominally written line cannot have errors, and so needs no record.
    /// Negative if even a new line can be misread, as with 2-bit cells.
    safe_wear: f64,
}

/// Returns the highest wear at which a line written with the nominal signal has no stuck cell and
/// cannot be misread, at any age and with any read signal and thresholds of `tracker`. Returns
/// `None` if even a new line can be misread.
fn find_safe_wear(cells: &CellModel, tracker: &UsageTracker) -> Option<f64> {
    let is_safe = |&relative_wear: &f64| {
        let levels = cells.program_at_relative_wear(relative_wear, &WriteSignal::NOMINAL);
        tracker.read_signals().iter().all(|signal| {
            tracker.all_thresholds().iter().all(|&thresholds| {
                // The levels change monotonically with age, so the extremes are the worst cases.
                let error_rate = |age| cells.error_rate(levels, age, signal, thresholds);
                error_rate(Time::ZERO) == 0.0 && error_rate(Time::MAX) == 0.0
            })
        })
    };
    let steps =
        (0..=SAFE_WEAR_STEP_COUNT).map(|step| f64::from(step) / f64::from(SAFE_WEAR_STEP_COUNT));
    Some(steps.take_while(is_safe).last()? * cells.min_endurance())
}

impl ErrorModel {
    pub(super) fn new(cells: CellModel, is_aging_enabled: bool, tracker: &UsageTracker) -> Self {
        let safe_wear = if is_aging_enabled {
            find_safe_wear(&cells, tracker).unwrap_or(-1.0)
        } else {
            f64::INFINITY
        };
        Self {
            cells,
            is_aging_enabled,
            safe_wear,
        }
    }

    /// Returns whether drift can corrupt even a new line. Every written line then has a record.
    pub(super) fn can_drift(&self) -> bool {
        self.safe_wear < 0.0
    }

    /// Returns whether a line with `write_count` writes still cannot have errors after another
    /// nominal write, and so needs no `LineRecord`.
    #[inline(always)]
    pub(super) fn is_next_write_safe(&self, write_count: u32, history: &AgingHistory) -> bool {
        history.aged_wear + f64::from(write_count) + 1.0 <= self.safe_wear
    }

    /// Returns the wear, as of its last write, of a line with `write_count` and no record.
    #[inline(always)]
    fn unrecorded_wear(&self, write_count: u32, history: &AgingHistory) -> f64 {
        history.aged_wear + f64::from(write_count).min(self.safe_wear.max(0.0))
    }

    /// Returns whether a line with no record and up to `max_write_count` can have a stuck cell.
    #[inline(always)]
    pub(super) fn can_unrecorded_line_fail(
        &self,
        max_write_count: u32,
        history: &AgingHistory,
    ) -> bool {
        self.is_aging_enabled
            && self.unrecorded_wear(max_write_count, history) > self.cells.min_endurance()
    }

    /// Returns the bits that stuck cells corrupt in a physical `line` that has `write_count` writes
    /// and no `LineRecord`. Aging must be enabled.
    pub(super) fn unrecorded_flips(
        &self,
        line: u64,
        write_count: u32,
        history: &AgingHistory,
    ) -> BitFlips {
        self.cells.stuck_flips(
            line,
            write_count.into(),
            self.unrecorded_wear(write_count, history),
        )
    }

    /// Returns the errors from wear and drift in the physical `line`, `data_age` after its write.
    pub(super) fn aging_flips(
        &self,
        line: u64,
        record: &LineRecord,
        history: &AgingHistory,
        data_age: Time,
        signal: &ReadSignal,
        thresholds: Thresholds,
    ) -> BitFlips {
        if !self.is_aging_enabled {
            return BitFlips::NONE;
        }
        let error_rate = record.programmed_levels().map_or(0.0, |levels| {
            self.cells.error_rate(levels, data_age, signal, thresholds)
        });
        self.stuck_flips(line, record, history)
            | self
                .cells
                .misread_flips(line, record.write_count.into(), error_rate)
    }

    /// Returns the bits of `line` that read wrong because their cells are stuck.
    fn stuck_flips(&self, line: u64, record: &LineRecord, history: &AgingHistory) -> BitFlips {
        self.cells.stuck_flips(
            line,
            record.write_count.into(),
            history.aged_wear + record.total_wear(),
        )
    }

    /// Returns whether reads of the physical `line` find no new error while the module's age is in
    /// `period`, with any signal and thresholds that `tracker` can select.
    pub(super) fn is_error_free(
        &self,
        line: u64,
        record: &LineRecord,
        history: &AgingHistory,
        tracker: &UsageTracker,
        period: Range<Time>,
    ) -> bool {
        if record.is_fully_poisoned() {
            return true;
        }
        if record.injected_bits > 0 {
            return false;
        }
        if !self.is_aging_enabled {
            return true;
        }
        if self.stuck_flips(line, record, history) != BitFlips::NONE {
            return false;
        }
        let Some(levels) = record.programmed_levels() else {
            return true;
        };
        let min_age = record.data_age(period.start);
        let max_age = record.data_age(period.end);
        tracker.read_signals().iter().all(|signal| {
            tracker.thresholds_up_to(max_age).iter().all(|&thresholds| {
                // Each level's tail is largest at one end of the period, so the sum is a bound.
                let error_rate = |age| self.cells.error_rate(levels, age, signal, thresholds);
                let max_rate = (error_rate(min_age) + error_rate(max_age)).min(1.0);
                self.cells
                    .misread_flips(line, record.write_count.into(), max_rate)
                    == BitFlips::NONE
            })
        })
    }
}
