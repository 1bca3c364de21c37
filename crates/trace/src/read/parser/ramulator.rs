//! Parses the traces of Ramulator, Ramulator 2 and VANS.

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;
use pcmdimm_units::Time;

use super::{
    ADDRESS, CYCLE_COUNT, HEX_ADDRESS, INSTRUCTION_COUNT, LineParser, ParseResult, R,
    READ_OR_WRITE, W, make_line_access, make_word_access, parse_kind_letter, select_kind,
    to_duration,
};
use crate::read::cursor::{Expected, FieldCursor, pack_keyword};
use crate::{IssueTime, RecordBatch};

const C: u64 = pack_keyword("C");
const LD: u64 = pack_keyword("LD");
const ST: u64 = pack_keyword("ST");

impl LineParser {
    /// Parses `ADDRESS [R|W|C[:IDLE_CYCLES]]`, where `C` is a dependent read: the next request
    /// waits for it. The idle cycles delay the request of the next line.
    #[inline(always)]
    pub(super) fn parse_ramulator(
        &mut self,
        cursor: &mut FieldCursor,
        cycle_time: ClockPeriod,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const OPERATION: Expected = "an operation: R, W or C, optionally with :IDLE_CYCLES";
        let address = cursor.parse_hex_field(HEX_ADDRESS)?;
        let operation = if self.is_operation_omitted(cursor)? {
            R
        } else {
            cursor.parse_letter()
        };
        let kind = select_kind(
            (operation == R) | (operation == C),
            operation == W,
            OPERATION,
        )?;
        let idle_time = if cursor.skip_byte(b':') {
            to_duration(
                cycle_time,
                cursor.parse_short_digits().ok_or(OPERATION)?,
                CYCLE_COUNT,
            )?
        } else {
            Time::ZERO
        };
        cursor.expect_field_end(OPERATION)?;
        cursor.expect_line_end()?;
        batch.push(
            make_line_access(kind, address)
                .with_issue_time(IssueTime::After(self.idle_time))
                .with_dependent(operation == C),
        );
        self.idle_time = idle_time;
        Ok(())
    }

    /// Parses `INSTRUCTIONS ADDRESS [R|W]`.
    #[inline(always)]
    pub(super) fn parse_ramulator_unfiltered(
        &mut self,
        cursor: &mut FieldCursor,
        instruction_time: ClockPeriod,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        let delay = to_duration(
            instruction_time,
            cursor.parse_decimal_field(INSTRUCTION_COUNT)?,
            INSTRUCTION_COUNT,
        )?;
        let address = cursor.parse_number_field(ADDRESS)?;
        let kind = if self.is_operation_omitted(cursor)? {
            Kind::Read
        } else {
            parse_kind_letter(cursor, READ_OR_WRITE)?
        };
        cursor.expect_line_end()?;
        batch.push(make_word_access(kind, address).with_issue_time(IssueTime::After(delay)));
        Ok(())
    }

    /// Returns whether the line ends without an operation, which means a read. If the first such
    /// line also lacks a line ending, the file is probably truncated, which is an error.
    #[inline(always)]
    fn is_operation_omitted(&mut self, cursor: &mut FieldCursor) -> Result<bool, Expected> {
        if cursor.seek_field() {
            return Ok(false);
        }
        if cursor.is_at_text_end() && !self.has_omitted_operation {
            return Err("an operation, or a line end after a read that has none");
        }
        self.has_omitted_operation = true;
        Ok(true)
    }
}

/// Parses `INSTRUCTIONS READ_ADDRESS [WRITE_ADDRESS]`.
#[inline(always)]
pub(super) fn parse_ramulator_cpu(
    cursor: &mut FieldCursor,
    instruction_time: ClockPeriod,
    batch: &mut RecordBatch,
) -> ParseResult {
    let delay = to_duration(
        instruction_time,
        cursor.parse_decimal_field(INSTRUCTION_COUNT)?,
        INSTRUCTION_COUNT,
    )?;
    let read_address = cursor.parse_number_field(ADDRESS)?;
    let write_address = if cursor.seek_field() {
        Some(cursor.parse_number_field(ADDRESS)?)
    } else {
        None
    };
    cursor.expect_line_end()?;
    batch.push(make_line_access(Kind::Read, read_address).with_issue_time(IssueTime::After(delay)));
    if let Some(address) = write_address {
        batch.push(make_line_access(Kind::Write, address));
    }
    Ok(())
}

/// Parses `LD|ST ADDRESS`.
#[inline(always)]
pub(super) fn parse_ramulator2(cursor: &mut FieldCursor, batch: &mut RecordBatch) -> ParseResult {
    const OPERATION: Expected = "an operation: LD or ST";
    let operation = cursor.parse_keyword();
    let kind = select_kind(operation == LD, operation == ST, OPERATION)?;
    cursor.expect_field_end(OPERATION)?;
    let address = cursor.parse_number_field(ADDRESS)?;
    cursor.expect_line_end()?;
    batch.push(make_line_access(kind, address));
    Ok(())
}
