//! Parses block traces with one read or write in each row: MSR Cambridge, Alibaba, Tencent, SYSTOR
//! '17, SPC and DiskSim. Their times are made relative to the first row.

use std::ops::Range;

use pcmdimm_controller::Kind;
use pcmdimm_units::Time;

use super::disks::{Allocation, Transfer, hash_disk_name};
use super::{
    BYTE_LENGTH, BYTE_OFFSET, LineParser, ParseResult, R, READ, READ_OR_WRITE, SECTOR_SIZE, W,
    WRITE, select_kind,
};
use crate::read::cursor::{Expected, FieldCursor, starts_with_ignore_case};
use crate::{Format, IssueTime, RecordBatch};

const NS_PER_SECOND: u64 = 1_000_000_000;

const DISK: Expected = "a disk's number";
const SECTOR_NUMBER: Expected = "a sector number, in decimal";
const SECTOR_COUNT: Expected = "a count of sectors, in decimal";
const SECONDS: Expected = "a time in seconds, such as 12.000500";

/// One row, with its offset and length in bytes.
struct BlockRow {
    timestamp_ns: u128,
    disk_id: u64,
    kind: Kind,
    offset: u64,
    length: u64,
}

impl LineParser {
    /// Parses a row of `format`, which must be a block trace format of this file, and appends its
    /// requests at addresses in the block `region`. Times are relative to the first row, and a row
    /// of length 0 is counted as skipped.
    pub(super) fn parse_block_table(
        &mut self,
        format: Format,
        cursor: &mut FieldCursor,
        region: &Range<u64>,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        let line_start = *cursor;
        let (row, allocation) = match format {
            Format::Alibaba => (parse_alibaba(cursor)?, Allocation::OnFirstAccess),
            Format::Tencent => (parse_tencent(cursor)?, Allocation::OnFirstAccess),
            Format::Spc => (parse_spc(cursor)?, Allocation::EqualShares),
            Format::Disksim => (parse_disksim(cursor, 1_000_000)?, Allocation::EqualShares),
            Format::DisksimNs => (parse_disksim(cursor, 1)?, Allocation::EqualShares),
            Format::Systor
                if starts_with_ignore_case(cursor.rest_of_line(), "Timestamp,Response") =>
            {
                return Ok(());
            }
            Format::Systor => match parse_systor(cursor)? {
                Some(row) => (row, Allocation::EqualShares),
                None => return self.count_skipped_line(),
            },
            _ => (parse_msr(cursor)?, Allocation::EqualShares),
        };
        let BlockRow {
            timestamp_ns,
            disk_id,
            kind,
            offset,
            length,
        } = row;
        let first_timestamp_ns = *self.first_timestamp_ns.get_or_insert(timestamp_ns);
        let elapsed_ns = timestamp_ns.saturating_sub(first_timestamp_ns);
        if elapsed_ns > IssueTime::MAX_TIME.as_ns().into() {
            *cursor = line_start;
            return Err("a time within 70 years of the first");
        } else if length == 0 {
            return self.count_skipped_line();
        }
        let issue_time = IssueTime::At(Time::from_ns(elapsed_ns as u64));
        let transfer = Transfer {
            issue_time,
            kind,
            offset,
            length,
        };
        self.push_transfer(disk_id, allocation, transfer, region, batch)
    }
}

/// Parses `TIME,HOST,DISK,Read|Write,OFFSET,SIZE,RESPONSE_TIME`.
fn parse_msr(cursor: &mut FieldCursor) -> Result<BlockRow, Expected> {
    const OPERATION: Expected = "an operation: Read or Write";
    let timestamp = cursor.parse_decimal_column("a time in units of 100 ns, in digits")?;
    let host_name = cursor.take_until(b",");
    cursor.expect_comma("a host's name and a comma")?;
    let disk_id = hash_disk_name((host_name, cursor.parse_decimal_column(DISK)?));
    let operation = cursor.parse_keyword();
    let kind = select_kind(operation == READ, operation == WRITE, OPERATION)?;
    cursor.expect_comma(OPERATION)?;
    let offset = cursor.parse_decimal_column(BYTE_OFFSET)?;
    let length = cursor.parse_decimal_column(BYTE_LENGTH)?;
    cursor.parse_decimal_field("a response time")?;
    cursor.expect_line_end()?;
    Ok(BlockRow {
        timestamp_ns: u128::from(timestamp) * 100,
        disk_id,
        kind,
        offset,
        length,
    })
}

/// Parses `VOLUME,R|W,OFFSET,SIZE,MICROSECONDS`.
fn parse_alibaba(cursor: &mut FieldCursor) -> Result<BlockRow, Expected> {
    let disk_id = cursor.parse_decimal_column(DISK)?;
    let kind = parse_operation_column(cursor)?;
    let offset = cursor.parse_decimal_column(BYTE_OFFSET)?;
    let length = cursor.parse_decimal_column(BYTE_LENGTH)?;
    let timestamp_ns =
        u128::from(cursor.parse_decimal_field("a time in microseconds, in digits")?) * 1000;
    cursor.expect_line_end()?;
    Ok(BlockRow {
        timestamp_ns,
        disk_id,
        kind,
        offset,
        length,
    })
}

/// Parses `SECONDS,SECTOR,SECTORS,0|1,VOLUME`.
fn parse_tencent(cursor: &mut FieldCursor) -> Result<BlockRow, Expected> {
    const OPERATION: Expected = "an operation: 0 (read) or 1 (write)";
    let seconds = cursor.parse_decimal_column("a time in whole seconds")?;
    let offset = cursor
        .parse_decimal_column(SECTOR_NUMBER)?
        .saturating_mul(SECTOR_SIZE);
    let length = cursor
        .parse_decimal_column(SECTOR_COUNT)?
        .saturating_mul(SECTOR_SIZE);
    let operation = cursor.parse_decimal_prefix();
    let kind = select_kind(operation == Some(0), operation == Some(1), OPERATION)?;
    cursor.expect_comma(OPERATION)?;
    let disk_id = cursor.parse_decimal_field(DISK)?;
    cursor.expect_line_end()?;
    let timestamp_ns = u128::from(seconds) * u128::from(NS_PER_SECOND);
    Ok(BlockRow {
        timestamp_ns,
        disk_id,
        kind,
        offset,
        length,
    })
}

/// Parses `SECONDS,RESPONSE_TIME,R|W,LUN,OFFSET,SIZE`. Returns `None` for a row without an
/// operation, which the data set's authors say to ignore.
fn parse_systor(cursor: &mut FieldCursor) -> Result<Option<BlockRow>, Expected> {
    const RESPONSE_TIME: Expected = "a response time in seconds, or an empty column";
    let timestamp_ns = cursor
        .parse_fixed_point_prefix(NS_PER_SECOND)
        .ok_or(SECONDS)?;
    cursor.expect_comma(SECONDS)?;
    if !cursor.skip_comma() {
        cursor.skip_byte(b'-');
        cursor
            .parse_fixed_point_prefix(NS_PER_SECOND)
            .ok_or(RESPONSE_TIME)?;
        cursor.expect_comma(RESPONSE_TIME)?;
    }
    let kind = if cursor.skip_comma() {
        None
    } else {
        Some(parse_operation_column(cursor)?)
    };
    let disk_id = cursor.parse_decimal_column(DISK)?;
    let offset = cursor.parse_decimal_column(BYTE_OFFSET)?;
    let length = cursor.parse_decimal_field(BYTE_LENGTH)?;
    cursor.expect_line_end()?;
    Ok(kind.map(|kind| BlockRow {
        timestamp_ns,
        disk_id,
        kind,
        offset,
        length,
    }))
}

/// Parses `UNIT,SECTOR,SIZE,R|W,SECONDS[,...]`.
fn parse_spc(cursor: &mut FieldCursor) -> Result<BlockRow, Expected> {
    let disk_id = cursor.parse_decimal_column(DISK)?;
    let offset = cursor
        .parse_decimal_column(SECTOR_NUMBER)?
        .saturating_mul(SECTOR_SIZE);
    let length = cursor.parse_decimal_column(BYTE_LENGTH)?;
    let kind = parse_operation_column(cursor)?;
    let timestamp_ns = cursor
        .parse_fixed_point_prefix(NS_PER_SECOND)
        .ok_or(SECONDS)?;
    // The specification allows further columns of any content.
    if !cursor.skip_comma() {
        cursor.expect_line_end()?;
    }
    Ok(BlockRow {
        timestamp_ns,
        disk_id,
        kind,
        offset,
        length,
    })
}

/// Parses `TIME DISK SECTOR SECTORS FLAGS`, where one unit of `TIME` is `ns_per_unit` nanoseconds.
/// If `ns_per_unit` is 1, the time must not have a fraction.
fn parse_disksim(cursor: &mut FieldCursor, ns_per_unit: u64) -> Result<BlockRow, Expected> {
    const TIME: Expected = "an arrival time, in decimal";
    const READ_FLAG: u64 = 1;
    let timestamp_ns = match ns_per_unit {
        1 => cursor.parse_decimal_prefix().ok_or(TIME)?.into(),
        _ => cursor.parse_fixed_point_prefix(ns_per_unit).ok_or(TIME)?,
    };
    cursor.expect_field_end(TIME)?;
    let disk_id = cursor.parse_decimal_field(DISK)?;
    let offset = cursor
        .parse_decimal_field(SECTOR_NUMBER)?
        .saturating_mul(SECTOR_SIZE);
    let length = cursor
        .parse_decimal_field(SECTOR_COUNT)?
        .saturating_mul(SECTOR_SIZE);
    let flags = cursor.parse_hex_field("flags in hex: 1 for a read, 0 for a write")?;
    cursor.expect_line_end()?;
    let kind = if flags & READ_FLAG == 0 {
        Kind::Write
    } else {
        Kind::Read
    };
    Ok(BlockRow {
        timestamp_ns,
        disk_id,
        kind,
        offset,
        length,
    })
}

/// Parses `R` or `W`, and the comma after it.
fn parse_operation_column(cursor: &mut FieldCursor) -> Result<Kind, Expected> {
    let operation = cursor.parse_keyword();
    let kind = select_kind(operation == R, operation == W, READ_OR_WRITE)?;
    cursor.expect_comma(READ_OR_WRITE).map(|()| kind)
}
