//! The array's read path: sensing each line, and correcting or poisoning it.

use pcmdimm_media::aging::BitFlips;
use pcmdimm_media::line::ALL_WORDS;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Time};

use super::records::{ALL_BYTES, LineRecord};
use super::{CellArray, DecodedLine, MovedData, TimingRole, line_range, load_line};
use crate::ecc::EccResult;
use crate::plan::AccessRole;
use crate::transfer::{AccessContext, PoisonedLine, ReadTransfer, slice_or_empty_mut};

/// The errors in a line before correction, and the state from which they were computed.
struct SensedLine {
    physical_line: u64,
    record: LineRecord,
    signature_index: usize,
    flips: BitFlips,
}

/// The result of reading one line.
pub(super) struct LineRead {
    pub contents: DecodedLine,
    pub needs_scrub: bool,
}

impl CellArray {
    /// Reads `transfer`, which lies within one page. Poisoned lines read as zeros, and the error
    /// identifies the first one.
    #[inline(always)]
    pub(in crate::far) fn read(
        &mut self,
        cx: &mut AccessContext,
        transfer: ReadTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        if !self.can_read_fast(transfer.address / LINE_SIZE) {
            return self.read_by_line(cx, transfer);
        }
        if let Some(role) = transfer.role {
            self.planner
                .plan_clean_read(cx, &self.history, transfer.address, transfer.len, role);
        }
        if !transfer.bytes.is_empty() {
            cx.storage
                .read(Space::CELLS, transfer.address, transfer.bytes);
        }
        Ok(())
    }

    /// Returns true only if no line in the page of `line` can have an error.
    #[inline(always)]
    fn can_read_fast(&self, line: u64) -> bool {
        self.is_page_unrecorded(line)
            && (self.history.aged_writes == 0
                || !self
                    .error_model
                    .can_unrecorded_line_fail(self.write_counts.max_count(), &self.history))
    }

    /// The slow path of `read`, which computes and corrects the errors of each line separately. A
    /// timed read also scrubs (rewrites) the lines that have reached `ecc.scrub_at` errors.
    #[inline(never)]
    fn read_by_line(
        &mut self,
        cx: &mut AccessContext,
        transfer: ReadTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        let mut result = Ok(());
        let mut lines_to_scrub = Vec::new();
        for (address, chunk) in split_chunks(transfer.address, transfer.len, LINE_SIZE) {
            let LineRead {
                contents,
                needs_scrub,
            } = self.read_line(cx, address / LINE_SIZE, transfer.role);
            let buffer = slice_or_empty_mut(transfer.bytes, chunk);
            if contents.poisoned_bytes == 0 {
                buffer.copy_from_slice(
                    &contents.bytes[(address % LINE_SIZE) as usize..][..buffer.len()],
                );
            } else {
                buffer.fill(0);
                result = result.and(Err(PoisonedLine(address)));
            }
            if needs_scrub && transfer.role.is_some() {
                lines_to_scrub.push(address / LINE_SIZE);
            }
        }
        self.scrub_lines(cx, &lines_to_scrub);
        result
    }

    /// Senses and decodes `line`. An uncorrectable line stays poisoned from then on, so that no
    /// later read can return its bits as valid data. Unless `role` is `None`, the read is added to
    /// `cx.plan` and corrections are counted.
    pub(super) fn read_line(
        &mut self,
        cx: &mut AccessContext,
        line: u64,
        role: TimingRole,
    ) -> LineRead {
        let SensedLine {
            physical_line,
            mut record,
            signature_index,
            flips,
        } = self.sense_line(cx, line);
        let error_count = flips.bit_count();
        let ecc_result = self.code.classify_errors(error_count);
        if ecc_result == EccResult::Uncorrectable {
            record = self.poison_line(cx.storage, physical_line, flips);
        }
        if let Some(role) = role {
            let cost = self.planner.costs[signature_index];
            let signal = if ecc_result == EccResult::Clean {
                cost.read
            } else {
                cost.corrected_read
            };
            self.planner
                .plan_read(cx, physical_line * LINE_SIZE, LINE_LEN, signal, role);
            if ecc_result == EccResult::Corrected {
                self.counters.errors.corrected += 1;
                self.counters.errors.corrected_bits += u64::from(error_count);
            }
        }
        // A scrub cannot remove the errors that the line had directly after its last write.
        let needs_scrub = record.poisoned_bytes == 0
            && self.code.should_scrub(error_count)
            && error_count
                > self
                    .verify_line(physical_line, &record, signature_index)
                    .bit_count();
        let contents = DecodedLine {
            bytes: load_line(cx.storage, physical_line),
            poisoned_bytes: record.poisoned_bytes,
            is_blank: self.error_model.can_drift() && record.programmed_levels().is_none(),
            changed_words: ALL_WORDS,
            unknown_words: 0,
        };
        LineRead {
            contents,
            needs_scrub,
        }
    }

    /// Computes the bit errors of `line` at `cx.now`.
    fn sense_line(&mut self, cx: &mut AccessContext, line: u64) -> SensedLine {
        let physical_line = self.spares.resolve_line(cx.storage, line);
        let record = self.records.get(cx.storage, physical_line);
        let signature_index = self.find_signature(cx.storage, physical_line);
        let model = &self.error_model;
        let flips = match &record {
            // `poison_line` has already applied the errors to the stored bytes.
            Some(record) if record.is_fully_poisoned() => BitFlips::NONE,
            Some(record) => {
                let module_age = self.history.age_at(cx.now);
                let tracker = &mut self.planner.tracker;
                let thresholds = tracker.read_thresholds(cx.storage, physical_line, module_age);
                let signal = &tracker.signatures()[signature_index].read;
                let data_age = record.data_age(module_age);
                model.aging_flips(
                    physical_line,
                    record,
                    &self.history,
                    data_age,
                    signal,
                    thresholds,
                ) | model
                    .cells
                    .injected_flips(physical_line, record.injected_bits.into())
            }
            None if model.is_aging_enabled => {
                let write_count = self.write_counts.get(cx.storage, physical_line);
                model.unrecorded_flips(physical_line, write_count, &self.history)
            }
            None => BitFlips::NONE,
        };
        SensedLine {
            physical_line,
            record: record.unwrap_or_default(),
            signature_index,
            flips,
        }
    }

    /// Returns the errors that a read of `physical_line` finds directly after its last write.
    pub(super) fn verify_line(
        &self,
        physical_line: u64,
        record: &LineRecord,
        signature_index: usize,
    ) -> BitFlips {
        let tracker = &self.planner.tracker;
        let signal = &tracker.signatures()[signature_index].read;
        let thresholds = tracker.all_thresholds()[0];
        self.error_model.aging_flips(
            physical_line,
            record,
            &self.history,
            Time::ZERO,
            signal,
            thresholds,
        )
    }

    /// Applies `flips` to the stored bytes of `physical_line`, poisons it, and returns its record.
    pub(super) fn poison_line(
        &mut self,
        storage: &mut dyn Storage,
        physical_line: u64,
        flips: BitFlips,
    ) -> LineRecord {
        let mut bytes = load_line(storage, physical_line);
        flips.apply_to(&mut bytes);
        storage.write(Space::CELLS, physical_line * LINE_SIZE, &bytes);
        let mut record = self.records.get(storage, physical_line).unwrap_or_default();
        record.poisoned_bytes = ALL_BYTES;
        self.records.insert(storage, physical_line, record);
        self.counters.errors.lines_lost += 1;
        self.damage_count += 1;
        record
    }

    /// Reads whole lines within one page, with their poison, for a wear-leveling move.
    pub(in crate::far) fn read_for_move(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        len: usize,
    ) -> MovedData {
        let role = AccessRole::Maintenance;
        if self.error_model.can_drift() || !self.can_read_fast(address / LINE_SIZE) {
            let lines =
                line_range(address, len).map(|line| self.read_line(cx, line, Some(role)).contents);
            return MovedData::Lines(lines.collect());
        }
        let mut bytes = vec![0; len];
        cx.storage.read(Space::CELLS, address, &mut bytes);
        self.planner
            .plan_clean_read(cx, &self.history, address, len, role);
        MovedData::Bytes(bytes)
    }

    /// Fills `buffer` with the stored bytes at `address`, within one line and without sensing
    /// errors. Returns whether the line is poisoned, in which case the bytes are zeros.
    pub(in crate::far) fn read_stored_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        buffer: &mut [u8],
    ) -> bool {
        let physical_line = self.spares.resolve_line(storage, address / LINE_SIZE);
        storage.read(
            Space::CELLS,
            physical_line * LINE_SIZE + address % LINE_SIZE,
            buffer,
        );
        let record = self.records.get(storage, physical_line);
        let is_poisoned = record.is_some_and(|record| record.poisoned_bytes != 0);
        if is_poisoned {
            buffer.fill(0);
        }
        is_poisoned
    }

    /// Returns the bytes of `line` as they are sensed, before error correction.
    pub(crate) fn read_uncorrected_line(
        &mut self,
        cx: &mut AccessContext,
        line: u64,
    ) -> [u8; LINE_LEN] {
        let sensed = self.sense_line(cx, line);
        let mut bytes = load_line(cx.storage, sensed.physical_line);
        sensed.flips.apply_to(&mut bytes);
        bytes
    }

    /// Reads every line that may have a record, and returns those that are then poisoned.
    pub(crate) fn find_poisoned_lines(&mut self, cx: &mut AccessContext) -> Vec<u64> {
        let lines = self.records.find_candidate_lines(0..self.line_count);
        lines
            .filter(|&line| self.read_line(cx, line, None).contents.poisoned_bytes != 0)
            .collect()
    }
}
