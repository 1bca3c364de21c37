//! The array's write path: the pre-read, the programming of each line, the verify, the replacement
//! of a failed line by a spare, and the counting of wear.

use std::ops::Range;

use pcmdimm_media::aging::BitFlips;
use pcmdimm_media::bits::{bit_range_mask, count_set_bits, is_bit_set, iter_set_bits};
use pcmdimm_media::line::{ALL_WORDS, WORD_SIZE, split_line_chunks, word_mask};
use pcmdimm_media::storage::{is_zero, split_chunks};
use pcmdimm_media::{LineChange, MediaAddress, RowWrite, Space, Storage};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, LINES_PER_PAGE, PAGE_LEN, PAGE_SIZE};

use super::records::ALL_BYTES;
use super::{CellArray, DecodedLine, MovedData, TimingRole, line_range, load_line};
use crate::ecc::EccResult;
use crate::plan::AccessRole;
use crate::transfer::{AccessContext, PoisonedLine, WriteTransfer, slice_or_empty};

/// The number of spares that one write tries, so that worn-out spares cannot stall it for long.
const MAX_SPARES_PER_WRITE: u32 = 8;

/// Stores `data` in the cells at `address`. If `role` is maintenance, all-zero data is stored with
/// `zero_range`, so that the storage does not grow.
#[inline(always)]
fn store_bytes(storage: &mut dyn Storage, address: u64, data: &[u8], role: TimingRole) {
    if data.is_empty() {
        return;
    }
    if role == Some(AccessRole::Maintenance) && is_zero(data) {
        storage.zero_range(Space::CELLS, address, data.len() as u64);
    } else {
        storage.write(Space::CELLS, address, data);
    }
}

impl CellArray {
    /// Writes a range within one page. Fails with the first line that is poisoned afterwards.
    #[inline(always)]
    pub(in crate::far) fn write(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        let mut result = Ok(());
        for (address, chunk) in split_line_chunks(
            transfer.address,
            transfer.len,
            self.planner.signal_run_size(),
        ) {
            let run = transfer.slice_at(address, chunk);
            if !self.try_write_fast(cx, run) {
                result = result.and(self.write_by_line(cx, run));
            }
        }
        result
    }

    /// Performs `transfer`, whose lines share their signals, without per-line error modeling.
    /// Returns false, having written nothing, if the signal is not nominal, a pre-read is needed,
    /// or a line could have errors.
    #[inline(always)]
    fn try_write_fast(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer<TimingRole>,
    ) -> bool {
        let WriteTransfer {
            address,
            len,
            bytes,
            role,
        } = transfer;
        let signature_index = self.find_signature(cx.storage, address / LINE_SIZE);
        let is_exact = self.planner.costs[signature_index].is_nominal_write
            && !(self.planner.is_pre_read_enabled && role.is_some())
            && self.is_nominal_write_safe(cx.storage, line_range(address, len));
        if is_exact {
            self.planner
                .record_write_time(cx, address / LINE_SIZE, &self.history);
            if let Some(role) = role {
                self.planner
                    .plan_write(cx, address, len, signature_index, cx.word_mask, role);
            }
            store_bytes(cx.storage, address, bytes, role);
        }
        is_exact
    }

    /// Returns whether a timed write of the whole page at `address` would take the fast path.
    pub(in crate::far) fn can_write_page_fast(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
    ) -> bool {
        let signature_index = self.find_signature(storage, address / LINE_SIZE);
        self.planner.signal_run_size() == PAGE_SIZE
            && self.planner.costs[signature_index].is_nominal_write
            && !self.planner.is_pre_read_enabled
            && self.is_nominal_write_safe(storage, line_range(address, PAGE_LEN))
    }

    /// Returns whether `lines`, within one page, have no records and still cannot have errors after
    /// another write with the nominal signal.
    #[inline(always)]
    fn is_nominal_write_safe(&self, storage: &mut dyn Storage, mut lines: Range<u64>) -> bool {
        let is_safe = |write_count| {
            self.error_model
                .is_next_write_safe(write_count, &self.history)
        };
        self.is_page_unrecorded(lines.start)
            && (is_safe(self.write_counts.max_count())
                || lines.all(|line| is_safe(self.write_counts.get(storage, line))))
    }

    /// The slow path of `write`: merges `transfer` into whole lines, then programs and verifies
    /// each. Fails with the first line that is poisoned afterwards.
    #[inline(never)]
    fn write_by_line(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        let lines: Vec<_> = split_chunks(transfer.address, transfer.len, LINE_SIZE)
            .map(|(address, chunk)| {
                self.merge_line(
                    cx,
                    address,
                    chunk.len(),
                    slice_or_empty(transfer.bytes, chunk),
                )
            })
            .collect();
        match self.write_lines(cx, transfer.address / LINE_SIZE, &lines, transfer.role) {
            Some(line) => Err(PoisonedLine(transfer.address.max(line * LINE_SIZE))),
            None => Ok(()),
        }
    }

    /// Returns the new contents of a line after a write of `len` bytes at `address`. A partial
    /// write reads the rest of the line, untimed. The `data` is empty if the storage retains none.
    fn merge_line(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        len: usize,
        data: &[u8],
    ) -> DecodedLine {
        let line = address / LINE_SIZE;
        let offset = address % LINE_SIZE;
        let changed_words = word_mask(offset, len as u64) & cx.word_mask;
        let is_unknown = is_bit_set(self.unknown_lines, (line % LINES_PER_PAGE) as usize);
        let mut contents = DecodedLine {
            bytes: [0; LINE_LEN],
            poisoned_bytes: 0,
            is_blank: false,
            changed_words,
            unknown_words: if is_unknown { changed_words } else { 0 },
        };
        if len < LINE_LEN {
            // The code covers whole lines, so a partial write is a read-modify-write.
            let old = self.read_line(cx, line, None).contents;
            contents.bytes = old.bytes;
            contents.poisoned_bytes = old.poisoned_bytes & !bit_range_mask(offset, len as u64);
        }
        contents.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        contents
    }

    /// Writes `data`, which `read_for_move` returned, at `address` as part of a wear-leveling move.
    /// No request waits for this, so a line that fails is only poisoned for its next reader.
    pub(in crate::far) fn write_for_move(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        data: MovedData,
    ) {
        let role = Some(AccessRole::Maintenance);
        let saved_word_mask = std::mem::replace(&mut cx.word_mask, ALL_WORDS);
        match data {
            MovedData::Bytes(bytes) => {
                _ = self.write(cx, WriteTransfer::new(address, bytes.len(), &bytes, role))
            }
            MovedData::Lines(mut lines) => {
                if self.unknown_lines != 0 {
                    lines
                        .iter_mut()
                        .for_each(|line| line.unknown_words = ALL_WORDS);
                }
                self.write_lines(cx, address / LINE_SIZE, &lines, role);
            }
        }
        cx.word_mask = saved_word_mask;
    }

    /// Writes consecutive `lines` from `first_line`, after all their pre-reads. Returns the first
    /// line that is poisoned afterwards.
    pub(super) fn write_lines(
        &mut self,
        cx: &mut AccessContext,
        first_line: u64,
        lines: &[DecodedLine],
        role: TimingRole,
    ) -> Option<u64> {
        let lines = (first_line..).zip(lines);
        let changes: Vec<_> = lines
            .clone()
            .map(|(line, contents)| self.pre_read_line(cx, line, contents, role))
            .collect();
        let mut first_poisoned = None;
        for ((line, contents), change) in lines.zip(changes) {
            if !self.write_and_verify_line(cx, line, *contents, change, role) {
                first_poisoned.get_or_insert(line);
            }
        }
        first_poisoned
    }

    /// Plans the pre-read of `line`, and returns how `contents` differs from the stored data.
    /// Returns `None` if pre-reads are disabled or the write is untimed.
    fn pre_read_line(
        &mut self,
        cx: &mut AccessContext,
        line: u64,
        contents: &DecodedLine,
        role: TimingRole,
    ) -> Option<LineChange> {
        let role = role
            .filter(|_| self.planner.is_pre_read_enabled)?
            .to_fill_role();
        let physical_line = self.spares.resolve_line(cx.storage, line);
        let signature_index = self.find_signature(cx.storage, physical_line);
        let signal = self.planner.costs[signature_index].read;
        let metadata = self.planner.build_metadata(ALL_WORDS);
        let address = MediaAddress(physical_line * LINE_SIZE);
        cx.plan
            .push_media_step(false, address, LINE_LEN, signal, role, metadata);

        let old_bytes = load_line(cx.storage, physical_line);
        let (old_chunks, _) = old_bytes.as_chunks();
        let (new_chunks, _) = contents.bytes.as_chunks();
        let drifted_fraction = match self.records.get(cx.storage, physical_line) {
            Some(record) if record.programmed_levels().is_some() => self
                .error_model
                .cells
                .drifted_fraction(record.data_age(self.age_at(cx.now))),
            _ => 0.0,
        };
        Some(LineChange {
            flipped_bits: std::array::from_fn(|index| {
                u64::from_le_bytes(old_chunks[index]) ^ u64::from_le_bytes(new_chunks[index])
            }),
            unknown_words: contents.unknown_words,
            drifted_fraction: drifted_fraction as f32,
        })
    }

    /// Programs `line` with `contents`, and replaces it by spares while the verify finds too many
    /// errors; if they stay uncorrectable, poisons it. `change` is the result of any pre-read.
    /// Returns whether the line is readable afterwards.
    fn write_and_verify_line(
        &mut self,
        cx: &mut AccessContext,
        line: u64,
        mut contents: DecodedLine,
        mut change: Option<LineChange>,
        role: TimingRole,
    ) -> bool {
        let mut physical_line = self.spares.resolve_line(cx.storage, line);
        let mut flips = self.program_line(cx, physical_line, &contents, change, role);
        for _ in 0..MAX_SPARES_PER_WRITE {
            if flips.bit_count() < self.code.retire_threshold {
                break;
            }
            let Some(spare) = self.spares.assign_spare(cx.storage, line) else {
                break;
            };
            self.erase_line(cx.storage, physical_line);
            physical_line = spare;
            // Every cell of the spare must be programmed.
            contents.changed_words = ALL_WORDS;
            if let Some(change) = &mut change {
                change.drifted_fraction = 1.0;
            }
            flips = self.program_line(cx, physical_line, &contents, change, role);
        }
        let is_uncorrectable =
            self.code.classify_errors(flips.bit_count()) == EccResult::Uncorrectable;
        if is_uncorrectable && contents.poisoned_bytes != ALL_BYTES {
            self.poison_line(cx.storage, physical_line, flips);
        }
        !is_uncorrectable && contents.poisoned_bytes == 0
    }

    /// Stores `contents` in `physical_line` with its current write signal, updates its record, and
    /// plans the write unless `role` is `None`. `change` is the result of any pre-read. Returns the
    /// bit errors that a read finds directly afterwards.
    fn program_line(
        &mut self,
        cx: &mut AccessContext,
        physical_line: u64,
        contents: &DecodedLine,
        change: Option<LineChange>,
        role: TimingRole,
    ) -> BitFlips {
        let address = physical_line * LINE_SIZE;
        let signature_index = self.find_signature(cx.storage, physical_line);
        let signature = self.planner.tracker.signatures()[signature_index];
        let words = if self.writes_by_word {
            contents.changed_words
        } else {
            ALL_WORDS
        };

        let mut record = self
            .records
            .get(cx.storage, physical_line)
            .unwrap_or_default();
        record.update_write_count(self.write_counts.get(cx.storage, physical_line));
        if role.is_some() {
            let fraction = change.map_or(1.0, |change| {
                change.programmed_fraction(words, self.bits_per_cell)
            });
            record.set_wear_per_write(signature.wear_per_write * fraction);
        }
        let wear = self.history.aged_wear + record.wear_before_last_write();
        let levels = self
            .error_model
            .cells
            .program_line(physical_line, wear, &signature.write);
        record.set_levels((!contents.is_blank).then_some(levels), self.age_at(cx.now));
        record.poisoned_bytes = contents.poisoned_bytes;
        record.injected_bits = 0;
        self.records.insert(cx.storage, physical_line, record);

        self.planner
            .record_write_time(cx, physical_line, &self.history);
        if let Some(role) = role {
            self.planner
                .plan_write(cx, address, LINE_LEN, signature_index, words, role);
        }
        if let Some(change) = change {
            let step_index = cx.plan.media_steps.len() - 1;
            cx.plan
                .pre_read_changes
                .push((step_index, physical_line, change));
        }
        store_bytes(cx.storage, address, &contents.bytes, role);
        self.verify_line(physical_line, &record, signature_index)
    }

    /// Counts the wear and usage of an array `write`, which the banks report after coalescing.
    /// Returns the mean wear of its signals per programmed line, in nominal writes.
    #[inline]
    pub(in crate::far) fn record_row_write(
        &mut self,
        storage: &mut dyn Storage,
        write: &mut RowWrite,
    ) -> f64 {
        self.write_counts.record_row_write(storage, write);
        let first_line = write.row.0 / LINE_SIZE;
        let run_len = self.planner.signal_run_size() / LINE_SIZE;
        let mut remaining_lines = write.programmed_lines;
        let mut total_wear = 0.0;
        // Each iteration handles one aligned run of lines that share their sets.
        while remaining_lines != 0 {
            let run_start = u64::from(remaining_lines.trailing_zeros()) & !(run_len - 1);
            let lines = remaining_lines & bit_range_mask(run_start, run_len);
            remaining_lines &= !lines;
            let signature_index = self.find_signature(storage, first_line + run_start);
            let wear = self.planner.tracker.signatures()[signature_index].wear_per_write;
            let line_count = count_set_bits(lines);
            self.planner.statistics.writes_by_signature[signature_index] += u64::from(line_count);
            total_wear += wear * f64::from(line_count);
            let worn_count = count_set_bits(lines & write.worn_lines);
            self.planner
                .tracker
                .count_writes(storage, first_line + run_start, worn_count.into());
            if self.planner.is_pre_read_enabled {
                self.record_skipped_bits(storage, write, lines, wear);
            }
        }
        total_wear / f64::from(count_set_bits(write.programmed_lines))
    }

    /// Counts the bits that pre-reads found unchanged in the mask `lines` of `write`. Sets each
    /// line's wear per write to the signal's `wear` times the fraction of its cells that were
    /// programmed.
    #[inline(never)]
    fn record_skipped_bits(
        &mut self,
        storage: &mut dyn Storage,
        write: &RowWrite,
        lines: u64,
        wear: f64,
    ) {
        for index in iter_set_bits(lines) {
            let line_write = write.get_line_write(index);
            let bit_count = f64::from(line_write.words.count_ones()) * (8 * WORD_SIZE) as f64;
            self.planner.statistics.bits_skipped +=
                ((1.0 - line_write.programmed_fraction) * bit_count) as u64;
            let physical_line = write.row.0 / LINE_SIZE + index as u64;
            if let Some(mut record) = self.records.get(storage, physical_line) {
                record.set_wear_per_write(wear * line_write.programmed_fraction);
                self.records.insert(storage, physical_line, record);
            }
        }
    }
}
