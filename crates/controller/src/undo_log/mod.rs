//! The undo log of in-flight writes: those whose bytes have moved, but that a power cut would lose.
//!
//! Bytes move when a request is accepted, long before they are durable in modelled time. So each
//! write leaves an entry with the bytes that it replaced. The media reports which writes have not
//! reached the persistence domain: a flush waits for their rows, and a power cut rolls them back.

mod compaction;
mod entry;
mod lines;

use std::cmp::Reverse;
use std::ops::Range;

use pcmdimm_media::aging::mix_hash;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_media::{InFlightRowWrites, MediaAddress, Space};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, LINES_PER_PAGE};

use crate::Config;
use crate::plan::{AccessRole, Plan};
use compaction::Compaction;
pub(crate) use entry::{InFlightRows, WriteDestination};
use entry::{UndoEntry, WriteStage};
use lines::{LineSet, PageIndex};

/// The log is compacted when it has this many entries more than twice those that the last
/// compaction retained.
const COMPACTION_SLACK: usize = 96;

/// For each request ID, a copy of the page of near memory that the request has overwritten.
pub(crate) const UNDO_PAGES: Space = Space(11);

/// A line whose write a power cut rolls back.
pub(crate) struct LostLine {
    pub line: u64,
    pub destination: WriteDestination,
    /// The line's previous contents. Empty if the storage retains no data, or if `destination` says
    /// where they are.
    pub old_bytes: Vec<u8>,
    pub was_poisoned: bool,
    /// Whether the write had reached the module and passed any fence.
    pub was_delivered: bool,
}

pub(crate) struct UndoLog {
    /// Sorted by version.
    entries: Vec<UndoEntry>,
    /// An index of `entries`, which is built only when a flush finds the log long.
    entries_by_page: PageIndex,
    /// The replaced bytes of all entries, in their order.
    old_bytes: Vec<u8>,
    next_version: u64,
    /// The number of entries above which the log should be compacted.
    max_len: usize,
    row_size: u64,
    has_backup_energy: bool,
}

impl UndoLog {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            entries: Vec::new(),
            entries_by_page: PageIndex::default(),
            old_bytes: Vec::new(),
            next_version: 0,
            max_len: COMPACTION_SLACK,
            row_size: config.media.buffer_width.bytes(),
            has_backup_energy: config.backup.has_energy(),
        }
    }

    /// Whether a write with `role` can be lost, and so needs an entry. Backup energy completes near
    /// memory's background writes, whose data was already durable.
    #[inline(always)]
    pub(crate) fn tracks_role(&self, role: AccessRole) -> bool {
        role.is_awaited() || !self.has_backup_energy
    }

    #[inline(always)]
    pub(crate) fn has_backup_energy(&self) -> bool {
        self.has_backup_energy
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.entries.len()
    }

    /// Whether the log should be compacted.
    #[inline(always)]
    pub(crate) fn is_full(&self) -> bool {
        self.entries.len() > self.max_len
    }

    /// Returns whether the log has more than `2 * COMPACTION_SLACK` entries.
    fn is_long(&self) -> bool {
        self.entries.len() > 2 * COMPACTION_SLACK
    }

    /// Records a write to `lines` that was just added to `plan`. `old_bytes` is the lines' previous
    /// contents, or empty.
    #[inline(always)]
    pub(crate) fn record_write(
        &mut self,
        plan: &mut Plan,
        lines: Range<u64>,
        destination: WriteDestination,
        old_bytes: &[u8],
    ) {
        let first_version = if plan.undo_versions.is_empty() {
            self.next_version
        } else {
            plan.undo_versions.start
        };
        let step_index = plan.media_steps.len().saturating_sub(1);
        self.push_entry(lines, destination, step_index, old_bytes);
        plan.undo_versions = first_version..self.next_version;
    }

    /// Records a change to `lines` that is durable at once, so that older writes to them are not
    /// rolled back.
    pub(crate) fn record_durable_write(&mut self, lines: Range<u64>) {
        if !self.entries.is_empty() {
            self.push_entry(lines, WriteDestination::Durable, 0, &[]);
        }
    }

    /// Appends an entry for a write to `lines` with the next version, and saves the replaced
    /// `old_bytes`. `step_index` is the write's index among the media steps of its plan.
    #[inline(always)]
    fn push_entry(
        &mut self,
        lines: Range<u64>,
        destination: WriteDestination,
        step_index: usize,
        old_bytes: &[u8],
    ) {
        let version = self.next_version;
        if !old_bytes.is_empty() {
            self.old_bytes.extend_from_slice(old_bytes);
        }
        self.entries.push(UndoEntry {
            version,
            lines,
            destination,
            stage: WriteStage::Planned { step_index },
            old_range: self.old_bytes.len() - old_bytes.len()..self.old_bytes.len(),
        });
        self.next_version += 1;
    }

    /// Records that `plan` has started: its writes to the media are queued, with the numbers that
    /// `access_number` gives for their step indexes, and its other writes are durable.
    #[inline(always)]
    pub(crate) fn record_plan_start(&mut self, plan: &Plan, access_number: impl Fn(usize) -> u64) {
        let versions = &plan.undo_versions;
        if versions.is_empty() {
            return;
        }
        // Unless compaction has removed later entries, the versions at the end are consecutive.
        let mut first = self
            .entries
            .len()
            .wrapping_sub((self.next_version - versions.start) as usize);
        if self
            .entries
            .get(first)
            .is_none_or(|entry| entry.version != versions.start)
        {
            first = self
                .entries
                .partition_point(|entry| entry.version < versions.start);
        }
        let entries = self.entries[first..].iter_mut();
        for entry in entries.take_while(|entry| entry.version < versions.end) {
            match (entry.destination, entry.stage) {
                (WriteDestination::Media { .. }, WriteStage::Planned { step_index }) => {
                    entry.stage = WriteStage::Queued {
                        number: access_number(step_index),
                    };
                }
                _ => entry.destination = WriteDestination::Durable,
            }
        }
    }

    /// Groups the media's in-flight `writes` by row.
    pub(crate) fn index_rows(&self, writes: Vec<InFlightRowWrites>) -> InFlightRows {
        InFlightRows::new(writes, self.row_size)
    }

    /// Whether the log is long and `lines` spans at least as many pages as it has entries, so that
    /// `find_rows` scans all entries instead of using the page index.
    pub(crate) fn needs_long_scan(&self, lines: &Range<u64>) -> bool {
        self.is_long() && (lines.end - lines.start) / LINES_PER_PAGE >= self.entries.len() as u64
    }

    /// Returns the media's rows that may hold in-flight writes to `lines`, in order, each with the
    /// access number of its latest such write.
    pub(crate) fn find_rows(&mut self, lines: Range<u64>) -> Vec<(MediaAddress, u64)> {
        let row_size = self.row_size;
        let mut rows = Vec::new();
        let mut add_rows = |entry: &UndoEntry| {
            let start = entry.lines.start.max(lines.start);
            let end = entry.lines.end.min(lines.end);
            if let Some(write) = entry.queued_write()
                && start < end
            {
                let address = write.media_address + (start - entry.lines.start) * LINE_SIZE;
                let chunks = split_chunks(address, ((end - start) * LINE_SIZE) as usize, row_size);
                rows.extend(
                    chunks.map(|(address, _)| {
                        (MediaAddress(address & !(row_size - 1)), write.number)
                    }),
                );
            }
        };
        if self.is_long() && !self.needs_long_scan(&lines) {
            for entry in &self.entries[self.entries_by_page.len()..] {
                self.entries_by_page
                    .push(entry.lines.start / LINES_PER_PAGE);
            }
            let pages = lines.start / LINES_PER_PAGE..lines.end.div_ceil(LINES_PER_PAGE);
            for index in pages.flat_map(|page| self.entries_by_page.indexes_of(page)) {
                add_rows(&self.entries[index]);
            }
        } else {
            self.entries.iter().for_each(add_rows);
        }
        rows.sort_by_key(|&(row, number)| (row, Reverse(number)));
        rows.dedup_by_key(|&mut (row, _)| row);
        rows
    }

    /// The fast way to compact: removes the durable entries at the front, if they are at least half
    /// of the log, and returns whether they were. `oldest_number` is the access number of the
    /// media's oldest in-flight write.
    pub(crate) fn try_remove_durable_prefix(&mut self, oldest_number: u64) -> bool {
        let is_durable = |entry: &&UndoEntry| match entry.queued_write() {
            Some(write) => write.number < oldest_number,
            None => entry.destination == WriteDestination::Durable,
        };
        let count = self.entries.iter().take_while(is_durable).count();
        if count * 2 < self.entries.len() {
            return false;
        }
        self.entries.drain(..count);
        let byte_count = self
            .entries
            .first()
            .map_or(self.old_bytes.len(), |entry| entry.old_range.start);
        if byte_count > 0 {
            self.old_bytes.drain(..byte_count);
            for entry in &mut self.entries {
                entry.old_range.start -= byte_count;
                entry.old_range.end -= byte_count;
            }
        }
        self.finish_compaction();
        true
    }

    /// Removes every entry that a power cut cannot need, given the media's in-flight `rows`. This
    /// keeps the log's length proportional to the writes in flight and the row buffers.
    #[inline(never)]
    pub(crate) fn compact_entries(&mut self, rows: &InFlightRows) {
        let mut compaction = Compaction::new(rows);
        let previous_bytes = std::mem::take(&mut self.old_bytes);
        self.entries.retain_mut(|entry| {
            let is_needed = compaction.visit_entry(entry);
            if is_needed {
                let start = self.old_bytes.len();
                self.old_bytes
                    .extend_from_slice(&previous_bytes[entry.old_range.clone()]);
                entry.old_range = start..self.old_bytes.len();
            }
            is_needed
        });
        self.finish_compaction();
    }

    /// Discards the page index, which removing entries has made stale, and sets the length at which
    /// the log is next compacted.
    fn finish_compaction(&mut self) {
        self.entries_by_page = PageIndex::default();
        self.max_len = 2 * self.entries.len() + COMPACTION_SLACK;
    }

    /// Empties the log, and returns the lines that a power cut rolls back, the latest write first.
    ///
    /// In a row that is being programmed, each line survives with a probability equal to the
    /// elapsed fraction of the write time. `seed` decides which do.
    pub(crate) fn take_lost_lines(&mut self, rows: &InFlightRows, seed: u64) -> Vec<LostLine> {
        let mut lost_lines = Vec::new();
        // The lines that a later write has made durable.
        let mut durable_lines = LineSet::default();
        for entry in self.entries.iter().rev() {
            if entry.destination == WriteDestination::Durable {
                durable_lines.insert(entry.lines.clone());
                continue;
            }
            for (index, line) in entry.lines.clone().enumerate() {
                let is_lost = entry.queued_write().is_none_or(|write| {
                    let address = write.media_address + index as u64 * LINE_SIZE;
                    rows.find_writes(address, write.number)
                        .is_some_and(|writes| sample_uniform(seed, line) >= writes.progress)
                });
                if !is_lost {
                    durable_lines.insert(line..line + 1);
                } else if !durable_lines.contains(line) {
                    let mut old_lines = self.old_bytes[entry.old_range.clone()].chunks(LINE_LEN);
                    lost_lines.push(LostLine {
                        line,
                        destination: entry.destination,
                        old_bytes: old_lines.nth(index).unwrap_or_default().to_vec(),
                        was_poisoned: entry.was_poisoned(index),
                        was_delivered: matches!(entry.stage, WriteStage::Queued { .. }),
                    });
                }
            }
        }
        self.clear();
        lost_lines
    }

    pub(crate) fn clear(&mut self) {
        self.entries.clear();
        self.entries_by_page = PageIndex::default();
        self.old_bytes.clear();
    }
}

/// A pseudorandom number in `0.0..1.0` that depends only on `seed` and `line`.
fn sample_uniform(seed: u64, line: u64) -> f64 {
    let mantissa = mix_hash(seed, line) >> (u64::BITS - f64::MANTISSA_DIGITS);
    mantissa as f64 / (1u64 << f64::MANTISSA_DIGITS) as f64
}
