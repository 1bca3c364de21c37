//! The dirty lines and words of a row buffer, and the cost of programming them (Lee et al.,
//! section 5.1).

use pcmdimm_units::{LINE_SIZE, Time};

use super::context::BankContext;
use super::row_access::RowAccess;
use crate::bits::{bit_range_mask, count_set_bits, is_bit_set, iter_set_bits};
use crate::line::{ALL_WORDS, WORD_SIZE, word_mask};
use crate::storage::split_chunks;
use crate::{LineChange, LineWrite, PartialWrites, RowWrite, SignalCost};

const ALL_LINES: u64 = u64::MAX;

/// The state of one line, for a row that needs more than a dirty bit for each.
#[derive(Clone, Copy, Debug)]
struct DirtyLine {
    words: u16,
    /// The energy factor of the signal of the latest write.
    energy_factor: f64,
    change: LineChange,
}

/// The writes that a row buffer has coalesced since its row was last programmed. Each mask has one
/// bit for each line of the row.
#[derive(Clone, Debug, Default)]
pub(super) struct DirtyState {
    pub dirty_lines: u64,
    /// The lines that only maintenance wrote.
    maintenance_lines: u64,
    /// The lines that only synthetic writes wrote.
    synthetic_lines: u64,
    /// The lines that were last written before the activity counters were reset.
    pre_reset_lines: u64,
    first_sequence_number: u64,
    last_sequence_number: u64,
    /// The slowest signal of the writes.
    signal: SignalCost,
    has_pre_read: bool,
    /// Indexed by line. Empty while all writes were of whole lines with the nominal energy.
    line_details: Vec<DirtyLine>,
}

impl DirtyState {
    /// Returns the sequence numbers of the first and the last write, unless the row is clean.
    #[inline(always)]
    pub(super) fn sequence_numbers(&self) -> Option<(u64, u64)> {
        (self.dirty_lines != 0).then_some((self.first_sequence_number, self.last_sequence_number))
    }

    /// Marks the lines of `write` dirty, and records its sequence number and whether it is
    /// maintenance or synthetic. The row retains the slowest signal of its writes.
    #[inline(always)]
    pub(super) fn record_write(&mut self, write: &RowAccess, context: &mut BankContext) {
        let nominal_latency = context.config.write_latency;
        if self.dirty_lines == 0 {
            self.first_sequence_number = write.sequence_number;
            self.signal = write.signal;
        } else if write.signal.adjust_latency(nominal_latency)
            > self.signal.adjust_latency(nominal_latency)
        {
            self.signal = write.signal;
        }
        if context.config.partial_writes == PartialWrites::Word
            || write.signal.energy_factor() != 1.0
            || !context.line_changes.is_empty()
            || !self.line_details.is_empty()
        {
            self.record_line_details(write, context);
        }
        let written_lines = bit_range_mask(u64::from(write.offset) / LINE_SIZE, write.line_count());
        let newly_dirty_lines = written_lines & !self.dirty_lines;
        if write.is_maintenance {
            self.maintenance_lines |= newly_dirty_lines;
        } else {
            self.maintenance_lines &= !written_lines;
        }
        if write.is_synthetic {
            self.synthetic_lines |= newly_dirty_lines;
        } else {
            self.synthetic_lines &= !written_lines;
        }
        self.pre_reset_lines &= !written_lines;
        self.dirty_lines |= written_lines;
        self.last_sequence_number = write.sequence_number;
    }

    /// Records the written words and the signal's energy factor for each line of `write`. Moves any
    /// result of a pre-read (a comparison with the old data) out of `context.line_changes`.
    #[inline(never)]
    fn record_line_details(&mut self, write: &RowAccess, context: &mut BankContext) {
        let energy_factor = write.signal.energy_factor();
        if self.line_details.is_empty() {
            let line_count = (context.row_size() / LINE_SIZE) as usize;
            self.line_details.extend((0..line_count).map(|index| {
                let is_dirty = is_bit_set(self.dirty_lines, index);
                DirtyLine {
                    words: if is_dirty { ALL_WORDS } else { 0 },
                    energy_factor: if is_dirty { 1.0 } else { energy_factor },
                    change: LineChange::default(),
                }
            }));
        }
        let row_address = context.row_address(write.row).0;
        for (offset, chunk) in split_chunks(write.offset.into(), write.len.into(), LINE_SIZE) {
            let line = &mut self.line_details[(offset / LINE_SIZE) as usize];
            line.words |= word_mask(offset % LINE_SIZE, chunk.len() as u64) & write.changed_words;
            line.energy_factor = energy_factor;
            let key = (write.sequence_number, (row_address + offset) / LINE_SIZE);
            if let Some(change) = context.line_changes.remove(&key) {
                line.change.merge(&change);
                self.has_pre_read = true;
            }
        }
    }

    /// Marks the lines clean that only synthetic writes (which cause no wear) wrote, and marks the
    /// other dirty lines so that programming them at shutdown is not counted. Call this when the
    /// activity counters are reset.
    pub(super) fn exclude_from_activity(&mut self) {
        self.dirty_lines &= !std::mem::take(&mut self.synthetic_lines);
        if self.dirty_lines == 0 {
            self.has_pre_read = false;
            self.line_details.clear();
        }
        self.pre_reset_lines = self.dirty_lines;
    }

    /// Programs `row` at shutdown, without counting the lines that predate the last reset.
    pub(super) fn program_row_at_shutdown(&mut self, row: u64, context: &mut BankContext) {
        let uncounted_lines = if self.pre_reset_lines == self.dirty_lines {
            ALL_LINES
        } else {
            self.pre_reset_lines
        };
        self.program_row(row, uncounted_lines, context);
    }

    /// Programs `row`, marks it clean, and returns the latency of the array write. Updates
    /// `context.activity`, and appends the write to `context.row_writes` for wear counting. The
    /// lines in the mask `uncounted_lines` wear, but count in no other statistic.
    #[inline(always)]
    pub(super) fn program_row(
        &mut self,
        row: u64,
        uncounted_lines: u64,
        context: &mut BankContext,
    ) -> Time {
        let mut write = self.build_row_write(row, context);
        write.maintenance_lines |= uncounted_lines;
        let counted_lines = write.programmed_lines & !uncounted_lines;
        let (byte_count, weighted_byte_count) =
            if context.config.destructive_reads && uncounted_lines != ALL_LINES {
                let row_size = context.row_size();
                (row_size, row_size as f64 * self.signal.energy_factor())
            } else if self.line_details.is_empty() {
                let byte_count = count_set_bits(counted_lines) * LINE_SIZE as u32;
                (byte_count.into(), byte_count.into())
            } else {
                self.fill_line_writes(&mut write, counted_lines, context)
            };
        context.activity.array_writes += u64::from(byte_count > 0);
        context.activity.bytes_written += byte_count;
        context.activity.weighted_bytes_written += weighted_byte_count;
        if self.synthetic_lines != 0 {
            self.remove_synthetic_lines(&mut write);
        }
        if write.programmed_lines != 0 {
            context.row_writes.push(write);
        }
        let latency = self.signal.adjust_latency(context.config.write_latency);
        self.dirty_lines = 0;
        self.maintenance_lines = 0;
        self.pre_reset_lines = 0;
        self.signal = SignalCost::NOMINAL;
        self.has_pre_read = false;
        self.line_details.clear();
        latency
    }

    /// Returns the masks of the lines that an array write of `row` programs: all lines for PCM
    /// without partial writes, and otherwise the dirty ones. `line_writes` is left empty.
    #[inline(always)]
    fn build_row_write(&self, row: u64, context: &BankContext) -> RowWrite {
        let programmed_lines = match context.config.partial_writes {
            PartialWrites::None if !context.config.destructive_reads => {
                bit_range_mask(0, context.row_size() / LINE_SIZE)
            }
            _ => self.dirty_lines,
        };
        let is_all_maintenance = self.maintenance_lines == self.dirty_lines;
        RowWrite {
            row: context.row_address(row),
            programmed_lines,
            dirty_lines: self.dirty_lines,
            worn_lines: programmed_lines,
            maintenance_lines: if is_all_maintenance {
                programmed_lines
            } else {
                self.maintenance_lines
            },
            line_writes: Vec::new(),
        }
    }

    /// Reduces `write` to the lines that would have been programmed without the synthetic writes,
    /// which must cause no wear. Clears `self.synthetic_lines`.
    #[inline]
    fn remove_synthetic_lines(&mut self, write: &mut RowWrite) {
        write.dirty_lines &= !std::mem::take(&mut self.synthetic_lines);
        if write.programmed_lines == self.dirty_lines || write.dirty_lines == 0 {
            write.programmed_lines = write.dirty_lines;
            write.worn_lines = write.dirty_lines;
        }
    }

    /// Sets `write.line_writes` to the programmed words and fraction of cells of each line. Returns
    /// the number of bytes programmed in the mask `counted_lines`, and that number weighted by
    /// energy.
    #[inline(never)]
    fn fill_line_writes(
        &self,
        write: &mut RowWrite,
        counted_lines: u64,
        context: &BankContext,
    ) -> (u64, f64) {
        let writes_by_word = context.config.partial_writes == PartialWrites::Word;
        let to_line_write = |line: &DirtyLine| {
            let words = if writes_by_word {
                line.words
            } else {
                ALL_WORDS
            };
            let programmed_fraction = if self.has_pre_read {
                line.change
                    .programmed_fraction(words, context.config.bits_per_cell)
            } else {
                1.0
            };
            LineWrite {
                words,
                programmed_fraction,
            }
        };
        write.line_writes = self.line_details.iter().map(to_line_write).collect();
        let mut byte_count = 0;
        let mut weighted_byte_count = 0.0;
        for index in iter_set_bits(counted_lines) {
            let line_write = write.line_writes[index];
            let size = u64::from(line_write.words.count_ones()) * WORD_SIZE;
            byte_count += size;
            weighted_byte_count += size as f64
                * self.line_details[index].energy_factor
                * line_write.programmed_fraction;
        }
        (byte_count, weighted_byte_count)
    }
}
