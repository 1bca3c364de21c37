//! The stored state of each line that is worn, drifting, damaged or written with a non-nominal
//! signal. All other lines, which is nearly all in most runs, have only a write count.

use std::collections::BTreeSet;
use std::ops::Range;

use pcmdimm_media::aging::ProgrammedLevels;
use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::Time;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::error_horizon::ErrorHorizons;

const RECORDS_SPACE: Space = Space(20);
pub(super) const RECORDS_PER_PAGE: u64 = StoredTable::<LineRecord>::ENTRIES_PER_PAGE;
/// The byte mask of a whole line.
pub(super) const ALL_BYTES: u64 = u64::MAX;

const SECOND: Time = Time::from_us(1_000_000);
/// The fixed-point scales of `LineRecord::window` and `LineRecord::spread`.
const WINDOW_SCALE: f32 = 16_384.0;
const SPREAD_SCALE: f32 = 100.0;

/// The state of a line as of its last write. All zeros means that it has had only nominal writes.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct LineRecord {
    /// The mask of the bytes whose data is lost. The line is poisoned if any bit is set.
    pub poisoned_bytes: u64,
    /// The wear of the first `write_count` writes, minus `write_count`.
    extra_wear: f64,
    /// The line's write count before the last write. It also seeds that write's random errors.
    pub write_count: u32,
    /// The wear of each write after the first `write_count`, minus 1.
    extra_wear_per_write: f32,
    /// The module's age in seconds at the last write, plus 1 so that the record is nonzero.
    write_time: u32,
    window: u16,
    /// Zero if the line is blank, and so cannot drift or be misread.
    spread: u8,
    /// The number of bits flipped by error injection.
    pub injected_bits: u8,
}

impl LineRecord {
    /// Returns false for an all-zero record, which is an unused entry of the table.
    fn is_present(&self) -> bool {
        self.as_bytes() != [0; size_of::<Self>()]
    }

    pub(super) fn is_fully_poisoned(&self) -> bool {
        self.poisoned_bytes == ALL_BYTES
    }

    /// Sets the record's count to `write_count`, and adds the wear of the writes since the previous
    /// count. Row buffers coalesce writes, so only that count shows how many reached the cells.
    pub(super) fn update_write_count(&mut self, write_count: u32) {
        let new_writes = write_count.saturating_sub(self.write_count);
        self.extra_wear += f64::from(new_writes) * f64::from(self.extra_wear_per_write);
        self.write_count = write_count;
    }

    pub(super) fn wear_before_last_write(&self) -> f64 {
        f64::from(self.write_count) + self.extra_wear
    }

    /// The line's wear in nominal writes, including the last write.
    pub(super) fn total_wear(&self) -> f64 {
        self.wear_before_last_write() + 1.0 + f64::from(self.extra_wear_per_write)
    }

    /// Sets the `wear`, in nominal writes, of each write from the last one on.
    pub(super) fn set_wear_per_write(&mut self, wear: f64) {
        self.extra_wear_per_write = (wear - 1.0) as f32;
    }

    /// Returns the levels of the last write, or `None` if the line is blank.
    pub(super) fn programmed_levels(&self) -> Option<ProgrammedLevels> {
        (self.spread > 0).then(|| ProgrammedLevels {
            window: f32::from(self.window) / WINDOW_SCALE,
            spread: f32::from(self.spread) / SPREAD_SCALE,
        })
    }

    /// Records a write at `module_age` that produced `levels`, or left the line blank for `None`.
    pub(super) fn set_levels(&mut self, levels: Option<ProgrammedLevels>, module_age: Time) {
        let ProgrammedLevels { window, spread } = levels.unwrap_or_default();
        self.window = (window * WINDOW_SCALE + 0.5) as u16;
        self.spread = (spread * SPREAD_SCALE + 0.5) as u8;
        self.write_time = (module_age.ticks() / SECOND.ticks()) as u32 + 1;
    }

    /// Returns the time from the last write to `module_age`.
    pub(super) fn data_age(&self, module_age: Time) -> Time {
        module_age - SECOND * u64::from(self.write_time.saturating_sub(1))
    }

    /// Clears the levels, the poison and the injected errors, but not the wear.
    pub(super) fn make_blank(&mut self) {
        self.poisoned_bytes = 0;
        self.spread = 0;
        self.injected_bits = 0;
    }
}

/// The table of records, indexed by physical line.
#[derive(Debug)]
pub(super) struct LineRecords {
    table: StoredTable<LineRecord>,
    /// The pages of `table` that hold records.
    used_pages: BTreeSet<u64>,
    /// `None` without a patrol.
    pub horizons: Option<ErrorHorizons>,
}

impl LineRecords {
    /// Opens the records in `storage`, and marks each page that has any as unproven in `horizons`,
    /// which is `None` without a patrol scrub.
    pub(super) fn new(storage: &mut dyn Storage, mut horizons: Option<ErrorHorizons>) -> Self {
        let used_pages = BTreeSet::from_iter(storage.list_pages(RECORDS_SPACE));
        if let Some(horizons) = &mut horizons {
            used_pages
                .iter()
                .for_each(|&page| horizons.invalidate_page(page));
        }
        Self {
            table: StoredTable::new(RECORDS_SPACE),
            used_pages,
            horizons,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.used_pages.is_empty()
    }

    /// Returns false only if no line in the 4 KiB of media that contain `line` has a record.
    #[inline]
    pub(super) fn may_have_record(&self, line: u64) -> bool {
        !self.used_pages.is_empty() && self.used_pages.contains(&(line / RECORDS_PER_PAGE))
    }

    /// Returns the lines among `lines` that may have a record, in ascending order.
    pub(super) fn find_candidate_lines(
        &self,
        lines: Range<u64>,
    ) -> impl Iterator<Item = u64> + use<> {
        let pages = self
            .used_pages
            .range(lines.start / RECORDS_PER_PAGE..lines.end.div_ceil(RECORDS_PER_PAGE));
        let pages: Vec<_> = pages.copied().collect();
        pages.into_iter().flat_map(move |page| {
            (page * RECORDS_PER_PAGE).max(lines.start)
                ..((page + 1) * RECORDS_PER_PAGE).min(lines.end)
        })
    }

    /// Returns the record of the physical `line`, or `None` if it has only a write count.
    pub(super) fn get(&self, storage: &mut dyn Storage, line: u64) -> Option<LineRecord> {
        let record = self
            .may_have_record(line)
            .then(|| self.table.get(storage, line));
        record.filter(LineRecord::is_present)
    }

    /// Returns each line that has a record in `page` of the table, with that record.
    pub(super) fn get_page(&self, storage: &mut dyn Storage, page: u64) -> Vec<(u64, LineRecord)> {
        let records = self.table.read_page(storage, page);
        let entries = (page * RECORDS_PER_PAGE..).zip(records.iter().copied());
        entries.filter(|(_, record)| record.is_present()).collect()
    }

    /// Stores the `record` of `line`, and discards any proof that its page is free of errors.
    pub(super) fn insert(&mut self, storage: &mut dyn Storage, line: u64, record: LineRecord) {
        let page = line / RECORDS_PER_PAGE;
        self.used_pages.insert(page);
        if let Some(horizons) = &mut self.horizons {
            horizons.invalidate_page(page);
        }
        *self.table.get_mut(storage, line) = record;
    }

    /// Discards the proofs of being error-free that expire at or before `module_age`, so that the
    /// patrol scrub examines those pages again.
    pub(super) fn expire_horizons(&mut self, module_age: Time) {
        if let Some(horizons) = &mut self.horizons {
            horizons.expire_proofs(module_age);
        }
    }

    pub(super) fn sync(&mut self, storage: &mut dyn Storage) {
        self.table.sync(storage);
    }
}
