//! Decides which entries of the undo log a power cut can still need.

use std::collections::BTreeMap;
use std::ops::Range;

use pcmdimm_media::storage::split_chunks;
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE};
use rustc_hash::FxHashMap;

use super::entry::{InFlightRows, UndoEntry, WriteDestination};

/// Identifies the writes to one page of the module that a row buffer has merged.
#[derive(PartialEq, Eq, Hash)]
struct MergeKey {
    row: u64,
    first_number: u64,
    page: u64,
}

/// The state of one pass over the log, from the oldest entry. A mask has a bit for each line of a
/// page.
pub(super) struct Compaction<'a> {
    rows: &'a InFlightRows,
    /// By page, the mask of the lines whose latest write so far is in flight.
    in_flight_masks: BTreeMap<u64, u64>,
    /// The masks of the lines that earlier entries have dirtied in each row buffer.
    merged_masks: FxHashMap<MergeKey, u64>,
}

impl<'a> Compaction<'a> {
    pub(super) fn new(rows: &'a InFlightRows) -> Self {
        Self {
            rows,
            in_flight_masks: BTreeMap::new(),
            merged_masks: FxHashMap::default(),
        }
    }

    /// Processes `entry`, the next oldest in the log, and returns whether it must be retained: as
    /// the oldest write that can be lost with its row, or as a durable write that supersedes one.
    pub(super) fn visit_entry(&mut self, entry: &UndoEntry) -> bool {
        let first_page = entry.lines.start / LINES_PER_PAGE;
        let (in_flight, mut is_needed) = self.find_in_flight_lines(entry, first_page);
        let pages = first_page..entry.lines.end.div_ceil(LINES_PER_PAGE);
        let remove_durable_lines = |&page: &u64, mask: &mut u64| {
            let superseded = *mask & line_mask(page, &entry.lines) & !in_flight;
            is_needed |= superseded != 0;
            *mask &= !superseded;
            *mask == 0
        };
        self.in_flight_masks
            .extract_if(pages, remove_durable_lines)
            .for_each(drop);
        if in_flight != 0 {
            let mask = self.in_flight_masks.entry(first_page).or_default();
            is_needed |= *mask & in_flight != in_flight;
            *mask |= in_flight;
        }
        is_needed
    }

    /// Returns the mask of the lines of `entry` in `page` that are not durable yet, and whether any
    /// of them can be lost independently of an earlier entry. Records in `merged_masks` those that
    /// share a row buffer with other writes.
    fn find_in_flight_lines(&mut self, entry: &UndoEntry, page: u64) -> (u64, bool) {
        if entry.destination == WriteDestination::Durable {
            return (0, false);
        }
        let Some(write) = entry.queued_write() else {
            return (line_mask(page, &entry.lines), true);
        };
        let len = ((entry.lines.end - entry.lines.start) * LINE_SIZE) as usize;
        let line_at = |offset: usize| entry.lines.start + offset as u64 / LINE_SIZE;
        let mut in_flight = 0;
        let mut is_independent = false;
        for (address, chunk) in split_chunks(write.media_address, len, self.rows.row_size) {
            let Some(group) = self.rows.find_writes(address, write.number) else {
                continue;
            };
            let mask = line_mask(page, &(line_at(chunk.start)..line_at(chunk.end)));
            in_flight |= mask;
            let first_number = *group.sequence_numbers.start();
            if first_number == *group.sequence_numbers.end() {
                is_independent = true;
            } else {
                let key = MergeKey {
                    row: group.row.0,
                    first_number,
                    page,
                };
                let merged = self.merged_masks.entry(key).or_default();
                is_independent |= *merged & mask != mask;
                *merged |= mask;
            }
        }
        (in_flight, is_independent)
    }
}

/// A bit for each line of `page` that is in `lines`.
fn line_mask(page: u64, lines: &Range<u64>) -> u64 {
    let start = lines.start.max(page * LINES_PER_PAGE);
    let end = lines.end.min((page + 1) * LINES_PER_PAGE);
    match end.saturating_sub(start) {
        0 => 0,
        count => u64::MAX >> (64 - count) << (start % LINES_PER_PAGE),
    }
}
