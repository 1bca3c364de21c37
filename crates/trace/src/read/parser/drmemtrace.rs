//! Parses the output of the `view` tool of DynamoRIO's drmemtrace.

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;

use super::{
    HEX_ADDRESS, INSTRUCTION_COUNT, LineParser, ParseResult, SIZE, make_word_access,
    to_access_size, to_duration,
};
use crate::read::cursor::{Expected, FieldCursor, starts_with_ignore_case};
use crate::{IssueTime, RecordBatch, TraceRecord};

/// The lines that the tool prints around its records.
const BANNER_PREFIXES: [&str; 4] = ["Output format", "<--", "----", "View tool"];

impl LineParser {
    /// Parses `RECORD INSTRUCTION: THREAD TYPE ...`. A data access, prefetch or flush is appended
    /// with a delay of `instruction_time` for each instruction since the previous one; other
    /// records and banner lines are ignored.
    pub(super) fn parse_drmemtrace(
        &mut self,
        cursor: &mut FieldCursor,
        instruction_time: ClockPeriod,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const TYPE: Expected =
            "a record type: read, write, pref, dflush, iflush, ifetch, non-fetched or <marker>";
        if BANNER_PREFIXES
            .iter()
            .any(|prefix| starts_with_ignore_case(cursor.rest_of_line(), prefix))
        {
            return Ok(());
        }
        cursor.parse_decimal_field("a record number")?;
        if cursor.seek_field() && starts_with_ignore_case(cursor.rest_of_line(), ": total") {
            return Ok(());
        }
        let instruction_number = cursor
            .parse_decimal_prefix()
            .filter(|_| cursor.skip_byte(b':'));
        let instruction_number = instruction_number.ok_or("an instruction number and a colon")?;
        let _thread_id = cursor.take_field();
        let record_type = cursor.take_field();
        let is_type = |prefix| starts_with_ignore_case(record_type, prefix);
        // The encoding of a long instruction continues on a second line.
        let is_encoding = !record_type.is_empty() && record_type.iter().all(u8::is_ascii_hexdigit);
        if is_encoding
            || ["<marker", "<thread", "iflush", "pref-i"]
                .into_iter()
                .any(is_type)
        {
            return Ok(());
        }
        let previous_number = *self
            .last_access_instruction
            .get_or_insert(instruction_number.saturating_sub(1));
        let record = match record_type.to_ascii_lowercase().as_slice() {
            b"ifetch" | b"non-fetched" => return Ok(()),
            b"read" => parse_access(cursor, Kind::Read)?,
            b"write" => parse_access(cursor, Kind::Write)?,
            b"dflush" => parse_access(cursor, Kind::Flush)?,
            // The longest names of prefetches have no space before the size, which is not needed.
            _ if is_type("pref") => {
                cursor.take_until(b"@");
                make_word_access(Kind::Read, parse_address(cursor)?)
            }
            _ => return Err(TYPE),
        };
        // The access accounts for the time of its own instruction.
        let instruction_count = instruction_number
            .saturating_sub(previous_number)
            .saturating_sub(1);
        let delay = to_duration(instruction_time, instruction_count, INSTRUCTION_COUNT)?;
        self.last_access_instruction = Some(instruction_number);
        batch.push(record.with_issue_time(IssueTime::After(delay)));
        Ok(())
    }
}

/// Parses `8 byte(s) @ 0x1000 by PC`.
fn parse_access(cursor: &mut FieldCursor, kind: Kind) -> Result<TraceRecord, Expected> {
    let size = cursor.parse_decimal_field(SIZE)?;
    let size = to_access_size(if kind == Kind::Flush {
        size.max(1)
    } else {
        size
    })?;
    cursor
        .take_field()
        .eq_ignore_ascii_case(b"byte(s)")
        .then_some(())
        .ok_or("`byte(s)`")?;
    Ok(TraceRecord::new(kind, parse_address(cursor)?, size))
}

/// Parses `@ 0x1000 by`, and returns the address. Requiring `by` detects a truncated address.
fn parse_address(cursor: &mut FieldCursor) -> Result<u64, Expected> {
    (cursor.take_field() == b"@")
        .then_some(())
        .ok_or("`@` and an address")?;
    let address = cursor.parse_hex_field(HEX_ADDRESS)?;
    cursor
        .take_field()
        .eq_ignore_ascii_case(b"by")
        .then_some(address)
        .ok_or("`by PC`")
}
