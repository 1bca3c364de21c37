//! The line parsers of the text formats.
//!
//! Each `parse_*` function takes a cursor at the first field of a line that is not blank, and
//! appends the line's requests to a batch. A rejected line appends nothing.

mod blkparse;
mod block_tables;
mod disks;
mod dram;
mod drmemtrace;
mod fio;
mod gem5;
mod native;
mod programs;
mod ramulator;

pub(super) use disks::{DiskMapper, OVERFLOW};
pub(super) use gem5::find_tick_frequency;
use pcmdimm_controller::{Kind, Request};
use pcmdimm_units::{LINE_SIZE, Time};

use super::cursor::{Expected, FieldCursor, pack_keyword};
use super::gem5_commands::CommandDecoder;
use crate::{Format, IssueTime, RecordBatch, SourceContext, TraceError, TraceRecord};
use pcmdimm_device::settings::ClockPeriod;

const R: u64 = pack_keyword("R");
const W: u64 = pack_keyword("W");
const READ: u64 = pack_keyword("READ");
const WRITE: u64 = pack_keyword("WRITE");

const ADDRESS: Expected = "an address, in hex with 0x or in decimal";
const HEX_ADDRESS: Expected = "an address in hex";
const CYCLE_COUNT: Expected = "a decimal cycle count of at most 70 years";
const INSTRUCTION_COUNT: Expected = "a decimal instruction count of at most 70 years";
const SIZE: Expected = "a size from 1 to 4194304 bytes, without a unit";
const READ_OR_WRITE: Expected = "an operation: R or W";

const BYTE_OFFSET: Expected = "an offset in bytes, in decimal";
const BYTE_LENGTH: Expected = "a length in bytes, in decimal";

const SECTOR_SIZE: u64 = 512;

type ParseResult = Result<(), Expected>;

/// Variations of a format that cannot be detected from a single line.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    /// Whether four numbers in gem5's text end with a tick and a PC, rather than flags and a tick.
    pub gem5_ends_with_pc: bool,
    /// The blkparse action whose events are replayed, from [`pack_keyword`].
    pub action: u64,
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            gem5_ends_with_pc: false,
            action: pack_keyword("Q"),
        }
    }
}

/// Dispatches lines to the parser of a format, and holds the state that spans lines.
#[derive(Default)]
pub(super) struct LineParser {
    dialect: Dialect,
    /// The idle time that the previous line of a VANS trace specified.
    idle_time: Time,
    /// Whether an earlier line of a Ramulator trace has omitted its operation.
    has_omitted_operation: bool,
    /// Reusable buffers for the data fields of a line.
    data: Vec<u8>,
    old_data: Vec<u8>,
    fio: fio::FioState,
    disks: DiskMapper,
    /// The timestamp of the first row of a block table.
    first_timestamp_ns: Option<u128>,
    /// `None` during format detection, which checks only the syntax of gem5's lines.
    gem5_decoder: Option<CommandDecoder>,
    /// The number of the instruction that made the latest access of a drmemtrace listing.
    last_access_instruction: Option<u64>,
    /// Why the last line failed, if its syntax was valid.
    semantic_error: Option<String>,
    /// The number of valid lines whose operation does not apply to a memory module.
    skipped_count: u64,
}

impl LineParser {
    pub(super) fn new(dialect: Dialect, gem5_decoder: Option<CommandDecoder>) -> Self {
        Self {
            dialect,
            gem5_decoder,
            ..Self::default()
        }
    }

    pub(super) fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// Parses `text` from `position` until it ends, `batch` is full, or a line is rejected.
    /// Advances `position` past the last line that was read, even if that line was rejected.
    pub(super) fn parse_lines(
        &mut self,
        format: Format,
        text: &[u8],
        position: &mut LinePosition,
        context: &SourceContext,
        batch: &mut RecordBatch,
    ) -> Result<(), LineFailure> {
        let cycle_time = context.settings.cycle;
        let instruction_time = context.settings.instruction;
        let region = &context.block_region;
        let lines = LineLoop {
            text,
            position,
            batch,
        };
        match format {
            Format::Pcmdimm => lines.parse_each(|cursor, batch| self.parse_native(cursor, batch)),
            Format::Ramulator => {
                lines.parse_each(|cursor, batch| self.parse_ramulator(cursor, cycle_time, batch))
            }
            Format::RamulatorCpu => lines.parse_each(|cursor, batch| {
                ramulator::parse_ramulator_cpu(cursor, instruction_time, batch)
            }),
            Format::RamulatorUnfiltered => lines.parse_each(|cursor, batch| {
                self.parse_ramulator_unfiltered(cursor, instruction_time, batch)
            }),
            Format::Ramulator2 => lines.parse_each(ramulator::parse_ramulator2),
            Format::Dramsim3 => {
                lines.parse_each(|cursor, batch| self.parse_dramsim3(cursor, cycle_time, batch))
            }
            Format::Dramsim2Misc => lines.parse_each(dram::parse_dramsim2_misc),
            Format::Dramsys => lines.parse_each(|cursor, batch| {
                self.parse_dramsys(cursor, cycle_time, IssueTime::At, batch)
            }),
            Format::DramsysRelative => lines.parse_each(|cursor, batch| {
                self.parse_dramsys(cursor, cycle_time, IssueTime::After, batch)
            }),
            Format::Nvmain => {
                lines.parse_each(|cursor, batch| self.parse_nvmain(cursor, cycle_time, batch))
            }
            Format::Usimm => {
                lines.parse_each(|cursor, batch| dram::parse_usimm(cursor, instruction_time, batch))
            }
            Format::Lackey => lines.parse_each(programs::parse_lackey),
            Format::Pin => lines.parse_each(programs::parse_pin),
            Format::Dinero => lines.parse_each(|cursor, batch| self.parse_dinero(cursor, batch)),
            Format::DineroExtended => {
                lines.parse_each(|cursor, batch| self.parse_dinero_extended(cursor, batch))
            }
            Format::Drmemtrace => lines
                .parse_each(|cursor, batch| self.parse_drmemtrace(cursor, instruction_time, batch)),
            Format::Gem5
            | Format::Gem5V19
            | Format::Gem5V21
            | Format::Gem5V25
            | Format::Gem5V26 => lines.parse_each(|cursor, batch| self.parse_gem5(cursor, batch)),
            Format::Fio => lines.parse_each(|cursor, batch| self.parse_fio(cursor, region, batch)),
            Format::Blkparse => {
                lines.parse_each(|cursor, batch| self.parse_blkparse(cursor, region, batch))
            }
            Format::Msr
            | Format::Alibaba
            | Format::Tencent
            | Format::Systor
            | Format::Spc
            | Format::Disksim
            | Format::DisksimNs => lines
                .parse_each(|cursor, batch| self.parse_block_table(format, cursor, region, batch)),
            Format::Champsim | Format::ChampsimCloudsuite => {
                lines.parse_each(|_, _| Err("binary records"))
            }
        }
    }

    /// Appends the requests of the gem5 packets that are still queued at the end of the trace.
    /// Fails if their effect depends on an undetermined gem5 version.
    pub(super) fn finish_trace(&mut self, batch: &mut RecordBatch) -> Result<(), TraceError> {
        let result = self
            .gem5_decoder
            .as_mut()
            .map(|decoder| decoder.flush_queue(batch));
        result
            .unwrap_or(Ok(()))
            .map_err(TraceError::AmbiguousCommand)
    }

    /// Returns why the last line was rejected, if its syntax was valid.
    pub(super) fn take_semantic_error(&mut self) -> Option<String> {
        self.semantic_error.take()
    }

    pub(super) fn disks(&self) -> &DiskMapper {
        &self.disks
    }

    /// Returns the warnings about valid lines that produced no request.
    pub(super) fn describe_skipped_lines(&self, format: Format) -> impl Iterator<Item = String> {
        let description = match format {
            Format::Gem5 => "packets of size 0",
            Format::Dinero | Format::DineroExtended => "copy-backs and invalidations",
            Format::Dramsim3 => "bus events that do not reach memory",
            Format::Systor => "requests without an operation or a size",
            _ => "requests that transfer no blocks",
        };
        let lines = (self.skipped_count > 0)
            .then(|| format!("{description}, skipped: {}", self.skipped_count));
        let packets = self
            .gem5_decoder
            .as_ref()
            .and_then(CommandDecoder::describe_skipped_packets);
        lines.into_iter().chain(packets)
    }

    /// Rejects a line whose syntax is valid, and stores `message` for `take_semantic_error`.
    fn reject_line(&mut self, message: String) -> ParseResult {
        self.semantic_error = Some(message);
        Err("a valid request")
    }

    /// Calls [`DiskMapper::push_transfer`]. An error other than `OVERFLOW` is also stored in
    /// `semantic_error`, so that the message blames no field of the text line.
    fn push_transfer(
        &mut self,
        disk_id: u64,
        allocation: disks::Allocation,
        transfer: disks::Transfer,
        region: &std::ops::Range<u64>,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        let result = self
            .disks
            .push_transfer(disk_id, allocation, transfer, region, batch);
        if let Err(expected) = result
            && expected != OVERFLOW
        {
            self.semantic_error = Some(format!("expected {expected}"));
        }
        result
    }

    /// Counts a valid line that produces no request, for a later warning. Always returns `Ok`.
    fn count_skipped_line(&mut self) -> ParseResult {
        self.skipped_count += 1;
        Ok(())
    }
}

/// Parses a field that is `R` or `W`.
#[inline(always)]
fn parse_kind_letter(cursor: &mut FieldCursor, expected: Expected) -> Result<Kind, Expected> {
    let operation = cursor.parse_letter();
    let kind = select_kind(operation == R, operation == W, expected)?;
    cursor.expect_field_end(expected).map(|()| kind)
}

/// Returns `Read` or `Write`, and fails unless exactly one flag is set. It does not branch on the
/// kind, because a trace's mix of reads and writes is unpredictable.
#[inline(always)]
pub(super) fn select_kind(
    is_read: bool,
    is_write: bool,
    expected: Expected,
) -> Result<Kind, Expected> {
    let kind = std::hint::select_unpredictable(is_write, Kind::Write, Kind::Read);
    if is_read != is_write {
        Ok(kind)
    } else {
        Err(expected)
    }
}

/// Creates an access to the whole cache line that contains `address`.
#[inline(always)]
pub(super) fn make_line_access(kind: Kind, address: u64) -> TraceRecord {
    TraceRecord::new(kind, address & !(LINE_SIZE - 1), LINE_SIZE as u32)
}

/// Creates an access of unknown size: 8 bytes, or fewer at the end of a cache line.
#[inline(always)]
pub(super) fn make_word_access(kind: Kind, address: u64) -> TraceRecord {
    TraceRecord::new(
        kind,
        address,
        (LINE_SIZE - address % LINE_SIZE).min(8) as u32,
    )
}

/// Returns `size` if it is from 1 to `max`.
#[inline(always)]
fn check_size(size: u64, max: u64, expected: Expected) -> Result<u32, Expected> {
    if (1..=max).contains(&size) {
        Ok(size as u32)
    } else {
        Err(expected)
    }
}

/// Returns `size` if it is from 1 to `Request::MAX_LEN` bytes.
#[inline(always)]
fn to_access_size(size: u64) -> Result<u32, Expected> {
    check_size(size, Request::MAX_LEN, SIZE)
}

/// Returns `count` times `period`, and fails if that exceeds [`IssueTime::MAX_TIME`].
#[inline(always)]
fn to_duration(period: ClockPeriod, count: u64, expected: Expected) -> Result<Time, Expected> {
    Some(period.duration_of(count))
        .filter(|&time| time <= IssueTime::MAX_TIME)
        .ok_or(expected)
}

/// The start of the next line to parse.
#[derive(Clone, Copy, Default)]
pub(super) struct LinePosition {
    /// The byte offset in the current text.
    pub offset: usize,
    /// The number of preceding lines in the whole trace.
    pub line_count: u64,
}

/// A rejected line, with the byte offsets of its first field and of its invalid field.
#[derive(Clone, Copy)]
pub(super) struct LineFailure {
    pub line_start: usize,
    pub field_start: usize,
    pub expected: Expected,
}

/// The format-independent part of [`LineParser::parse_lines`].
struct LineLoop<'a> {
    text: &'a [u8],
    position: &'a mut LinePosition,
    batch: &'a mut RecordBatch,
}

impl LineLoop<'_> {
    /// Calls `parse_line` on each line that is not blank, until the text ends, the batch is full or
    /// a line is rejected, and advances `position`. It is compiled once for each format, with that
    /// format's parser inlined.
    #[inline(never)]
    fn parse_each(
        self,
        mut parse_line: impl FnMut(&mut FieldCursor, &mut RecordBatch) -> ParseResult,
    ) -> Result<(), LineFailure> {
        let mut cursor = FieldCursor::new(self.text, self.position.offset);
        let mut line_count = self.position.line_count;
        let mut result = Ok(());
        while !cursor.is_at_text_end() && !self.batch.is_full() {
            line_count += 1;
            // Most lines of a lackey log start with a space, which would take the slow path.
            cursor.skip_byte(b' ');
            if cursor.seek_field() {
                let line_start = cursor.position();
                if let Err(expected) = parse_line(&mut cursor, self.batch) {
                    result = Err(LineFailure {
                        line_start,
                        field_start: cursor.field_start(),
                        expected,
                    });
                    cursor.skip_line();
                    break;
                }
            }
            cursor.skip_line();
        }
        self.position.offset = cursor.position();
        self.position.line_count = line_count;
        result
    }
}

/// Creates a flush of all addresses.
fn make_full_flush(issue_time: IssueTime) -> TraceRecord {
    TraceRecord::new(Kind::Flush, 0, 0).with_issue_time(issue_time)
}
