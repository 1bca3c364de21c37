//! The cell array, with its error-correcting code, spare lines and usage-tracked signals.
//!
//! All addresses here are media addresses. A `line` is a home line, as opposed to a `physical_line`
//! (see [`SpareLines`]). Accesses to young, healthy lines take a fast path with the same result as
//! the line-by-line path: no errors, and nominal wear.

mod error_horizon;
mod error_model;
mod history;
mod line_lifetime;
mod planner;
mod read;
mod records;
mod scrub;
mod write;

use std::ops::Range;

use pcmdimm_media::aging::CellModel;
use pcmdimm_media::{PartialWrites, Space, Storage, WearTotals, WriteCounts};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Size, Time};

use error_horizon::ErrorHorizons;
use error_model::ErrorModel;
pub(super) use history::AgingHistory;
use line_lifetime::estimate_writes_until_errors;
use planner::AccessPlanner;
use records::LineRecords;

use crate::Config;
use crate::ecc::{EccCode, ErrorStatistics, SpareLines};
use crate::lifetime::LineLifetime;
use crate::plan::AccessRole;

/// The role of a timed access. `None` is an untimed access from outside the model, which has no
/// cost and counts in no statistic.
pub(super) type TimingRole = Option<AccessRole>;

/// The corrected contents of a line, as they are read or are to be written.
#[derive(Clone, Copy, Debug)]
pub(super) struct DecodedLine {
    bytes: [u8; LINE_LEN],
    /// The mask of the bytes whose data is lost.
    poisoned_bytes: u64,
    /// Whether the line was never written, so that its cells are crystalline and do not drift.
    is_blank: bool,
    /// The mask of the words that writing this changes.
    changed_words: u16,
    /// The subset of `changed_words` whose new data is unknown.
    unknown_words: u16,
}

/// Whole lines of one page that the wear leveler has read and not yet written.
pub(super) enum MovedData {
    /// The data of healthy lines, from the fast path.
    Bytes(Vec<u8>),
    Lines(Vec<DecodedLine>),
}

/// The array's counters since the statistics were reset.
#[derive(Clone, Debug, Default)]
pub(super) struct ArrayCounters {
    pub errors: ErrorStatistics,
    /// The bytes that the patrol scrub has read and written without going through the banks.
    pub untimed_bytes_read: u64,
    pub untimed_bytes_written: u64,
}

pub(crate) struct CellArray {
    pub write_counts: WriteCounts,
    pub history: AgingHistory,
    pub(super) planner: AccessPlanner,
    error_model: ErrorModel,
    code: EccCode,
    pub(super) spares: SpareLines,
    records: LineRecords,
    /// The number of lines, without the spares.
    line_count: u64,
    bits_per_cell: u8,
    writes_by_word: bool,
    /// For the current write, the mask of the lines of its media page whose data is unknown.
    pub(super) unknown_lines: u64,
    /// See [`Controller::damage_generation`](crate::Controller::damage_generation).
    pub damage_count: u64,
    pub(super) counters: ArrayCounters,
}

/// Returns the lines that `len` bytes at `address` overlap.
#[inline(always)]
pub(crate) fn line_range(address: u64, len: usize) -> Range<u64> {
    let first_line = address / LINE_SIZE;
    first_line..first_line + (address % LINE_SIZE + len as u64).div_ceil(LINE_SIZE)
}

/// Returns the stored bytes of `physical_line`.
fn load_line(storage: &mut dyn Storage, physical_line: u64) -> [u8; LINE_LEN] {
    let mut bytes = [0; LINE_LEN];
    storage.read(Space::CELLS, physical_line * LINE_SIZE, &mut bytes);
    bytes
}

impl CellArray {
    /// Opens an array of `line_count` lines, followed by the spares, from the tables in `storage`.
    pub(super) fn new(
        config: &Config,
        line_count: u64,
        history: AgingHistory,
        wear_totals: WearTotals,
        storage: &mut dyn Storage,
    ) -> Self {
        let media = config.media.to_effective();
        let total_line_count = line_count + config.ecc.spares.bytes() / LINE_SIZE;
        let cells = CellModel::new(
            &media.ageing,
            media.endurance,
            media.bits_per_cell,
            config.seed,
        );
        let planner = AccessPlanner::new(config, total_line_count, &cells);
        let mut write_counts = WriteCounts::new(Size::new(total_line_count * LINE_SIZE));
        write_counts.restore_totals(wear_totals);
        let has_patrol = config.ecc.scrub_interval != Time::ZERO;
        let records = LineRecords::new(storage, has_patrol.then(ErrorHorizons::default));
        Self {
            write_counts,
            history,
            error_model: ErrorModel::new(cells, media.ageing.enabled, &planner.tracker),
            planner,
            code: EccCode::new(&config.ecc),
            spares: SpareLines::new(line_count..total_line_count, history.spares_used),
            damage_count: u64::from(history.aged_writes != 0 || !records.is_empty()),
            records,
            line_count,
            bits_per_cell: media.bits_per_cell,
            writes_by_word: media.partial_writes == PartialWrites::Word,
            unknown_lines: 0,
            counters: ArrayCounters::default(),
        }
    }

    /// Converts the controller's time `now` to the module's age.
    pub(crate) fn age_at(&self, now: Time) -> Time {
        self.history.age_at(now)
    }

    /// Ages the array artificially: adds `write_count` writes, and the wear of the signals that
    /// usage tracking would select for them, to every line. Invalidates all proofs that pages are
    /// error-free.
    pub(crate) fn add_aged_writes(&mut self, write_count: u64) {
        let wear_after = |writes: u64| self.planner.tracker.wear_after(writes as f64);
        let total_writes = self.history.aged_writes.saturating_add(write_count);
        self.history.aged_wear += wear_after(total_writes) - wear_after(self.history.aged_writes);
        self.history.aged_writes = total_writes;
        self.records.expire_horizons(Time::MAX);
        self.damage_count += 1;
    }

    /// Returns the index of the signature (a pair of read and write signals) that usage tracking
    /// currently selects for `physical_line`.
    #[inline(always)]
    fn find_signature(&mut self, storage: &mut dyn Storage, physical_line: u64) -> usize {
        self.planner
            .find_signature(storage, physical_line, &self.history)
    }

    /// Returns whether the page of `line` is known to have no `LineRecord`. If so, none of its
    /// lines is poisoned or replaced by a spare; `false` proves nothing.
    #[inline(always)]
    pub(super) fn is_page_unrecorded(&self, line: u64) -> bool {
        !self.records.may_have_record(line)
    }

    /// Flips `bit_count` more bits of `line` until it is next written.
    pub(super) fn inject_errors(&mut self, storage: &mut dyn Storage, line: u64, bit_count: u8) {
        let physical_line = self.spares.resolve_line(storage, line);
        let mut record = self.records.get(storage, physical_line).unwrap_or_default();
        record.injected_bits = record.injected_bits.saturating_add(bit_count);
        self.records.insert(storage, physical_line, record);
        self.damage_count += 1;
    }

    /// Zeroes `lines` and clears their poison, but not their wear.
    pub(super) fn discard_lines(&mut self, storage: &mut dyn Storage, lines: Range<u64>) {
        storage.zero_range(
            Space::CELLS,
            lines.start * LINE_SIZE,
            (lines.end - lines.start) * LINE_SIZE,
        );
        for line in self.records.find_candidate_lines(lines) {
            let physical_line = self.spares.resolve_line(storage, line);
            self.erase_line(storage, physical_line);
        }
    }

    /// Zeroes `physical_line` and marks it blank, if it has a record.
    fn erase_line(&mut self, storage: &mut dyn Storage, physical_line: u64) {
        if let Some(mut record) = self.records.get(storage, physical_line) {
            storage.zero_range(Space::CELLS, physical_line * LINE_SIZE, LINE_SIZE);
            record.make_blank();
            self.records.insert(storage, physical_line, record);
        }
    }

    /// Returns the mean endurance of a line, in nominal writes.
    pub(super) fn endurance(&self) -> f64 {
        self.error_model.cells.endurance()
    }

    /// Estimates the writes until a line of mean endurance is retired, and until it loses data.
    /// Returns `None` if cells do not age. `stuck_spacing` is the setting of that name, and
    /// `set_fraction` is the mean write count of the line's usage-tracking set relative to its own.
    pub(super) fn estimate_line_lifetime(
        &self,
        stuck_spacing: f64,
        set_fraction: f64,
    ) -> Option<LineLifetime> {
        let ErrorModel {
            cells,
            is_aging_enabled,
            ..
        } = &self.error_model;
        let writes_until = |error_count| {
            estimate_writes_until_errors(
                cells,
                &self.planner.tracker,
                stuck_spacing,
                set_fraction,
                error_count,
            )
        };
        is_aging_enabled.then(|| LineLifetime {
            writes_until_retired: writes_until(self.code.retire_threshold),
            writes_until_data_loss: writes_until(self.code.correctable_bits + 1),
        })
    }

    /// Writes the tables to `storage`, and returns the history for a controller that starts at `now`.
    pub(super) fn write_checkpoint(
        &mut self,
        storage: &mut dyn Storage,
        now: Time,
    ) -> AgingHistory {
        self.write_counts.sync(storage);
        self.planner.tracker.write_to_storage(storage);
        self.spares.sync(storage);
        self.records.sync(storage);
        AgingHistory {
            age_ticks: self.age_at(now).ticks(),
            spares_used: self.spares.used_count(),
            ..self.history
        }
    }
}
