//! Parses the default output of blkparse.

use std::ops::Range;

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;
use pcmdimm_units::Time;

use super::disks::{Allocation, Transfer, hash_disk_name};
use super::{LineParser, ParseResult, SECTOR_SIZE, make_full_flush};
use crate::read::cursor::{Expected, FieldCursor, starts_with_ignore_case};
use crate::{IssueTime, RecordBatch};

impl LineParser {
    /// Parses `MAJOR,MINOR CPU NUMBER SECONDS PID ACTION RWBS SECTOR + SECTORS`. Summary lines, and
    /// actions other than the dialect's, are ignored. `region` is the address range of the block
    /// region.
    pub(super) fn parse_blkparse(
        &mut self,
        cursor: &mut FieldCursor,
        region: &Range<u64>,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const DEVICE: Expected = "a device, as MAJOR,MINOR";
        const FLAGS: Expected = "the kind of request, such as R, WS, FWFS or D";
        const SECTORS: Expected = "a sector, a plus sign and a count of sectors";
        if is_blkparse_summary(*cursor) {
            return Ok(());
        }
        let major = cursor
            .parse_digits::<10>()
            .filter(|_| cursor.skip_byte(b','))
            .ok_or(DEVICE)?;
        let device = (major, cursor.parse_decimal_field(DEVICE)?);
        cursor.parse_decimal_field("a CPU's number")?;
        cursor.parse_decimal_field("a sequence number")?;
        let issue_time =
            IssueTime::At(parse_seconds(cursor).ok_or("a time in seconds, such as 0.000012500")?);
        cursor.parse_decimal_field("a process's number")?;
        match cursor.parse_keyword() {
            0 => return Err("an action, such as Q, D or C"),
            action if action != self.dialect.action => return Ok(()),
            _ => {}
        }
        let RwbsFlags { has_preflush, kind } =
            parse_rwbs_flags(cursor.take_field()).ok_or(FLAGS)?;
        // Without sectors, the program's name or a SCSI command follows, in brackets.
        let skip_bracket = |cursor: &mut FieldCursor| {
            cursor.seek_field() && (cursor.skip_byte(b'[') || cursor.skip_byte(b'('))
        };
        let mut first_sector = 0;
        let mut sector_count = 0;
        if !skip_bracket(cursor) {
            first_sector = cursor.parse_decimal_field(SECTORS)?;
            if !skip_bracket(cursor) {
                cursor.skip_byte(b'+').then_some(()).ok_or(SECTORS)?;
                sector_count = cursor.parse_decimal_field(SECTORS)?;
            }
        }
        match kind.filter(|_| sector_count > 0) {
            Some(kind) => {
                let offset = first_sector.saturating_mul(SECTOR_SIZE);
                let length = sector_count.saturating_mul(SECTOR_SIZE);
                let transfer = Transfer {
                    issue_time,
                    kind,
                    offset,
                    length,
                };
                let record_count = batch.records.len();
                if has_preflush {
                    batch.push(make_full_flush(issue_time).with_dependent(true));
                }
                let disk_id = hash_disk_name(device);
                self.push_transfer(disk_id, Allocation::EqualShares, transfer, region, batch)
                    .inspect_err(|_| batch.records.truncate(record_count))?;
            }
            None if has_preflush => batch.push(make_full_flush(issue_time)),
            None => return self.count_skipped_line(),
        }
        Ok(())
    }
}

/// The meaning of the RWBS column.
struct RwbsFlags {
    /// Whether the disk's cache is flushed first (a leading `F`).
    has_preflush: bool,
    /// `None` if the operation transfers no data.
    kind: Option<Kind>,
}

/// Parses blkparse's RWBS column, the letters for a request's operation and flags, such as `WS` or
/// `FWFS`. Returns `None` for an unknown operation without a leading `F`.
fn parse_rwbs_flags(field: &[u8]) -> Option<RwbsFlags> {
    let has_preflush = starts_with_ignore_case(field, "F");
    let mut letters = [0; 3];
    for (letter, byte) in letters.iter_mut().zip(&field[usize::from(has_preflush)..]) {
        *letter = byte.to_ascii_uppercase();
    }
    // An F after a write forces unit access. Recent kernels print write-zeroes as WZ and a zone
    // append as ZA. Earlier kernels print N for both.
    let kind = match &letters {
        [b'R', ..] => Some(Kind::Read),
        b"WZF" | b"ZAF" | [b'W' | b'N', b'F', _] => Some(Kind::PersistentWrite),
        [b'W' | b'N', ..] | [b'Z', b'A', _] => Some(Kind::Write),
        [b'D' | b'E', ..] | [b'Z', b'R', _] => Some(Kind::Discard),
        [b'Z', b'O' | b'C' | b'F', _] => None,
        _ if has_preflush => None,
        _ => return None,
    };
    Some(RwbsFlags { has_preflush, kind })
}

/// Parses a field such as `0.000012500` as seconds, truncated to nanoseconds. Returns `None` if it
/// is malformed or exceeds `IssueTime::MAX_TIME`.
fn parse_seconds(cursor: &mut FieldCursor) -> Option<Time> {
    let nanoseconds = u64::try_from(cursor.parse_fixed_point_prefix(1_000_000_000)?).ok()?;
    let time = ClockPeriod::from_ps(1000).duration_of(nanoseconds);
    (time <= IssueTime::MAX_TIME && cursor.expect_field_end("").is_ok()).then_some(time)
}

/// Whether the line is one of the totals that blkparse prints for each program, CPU and device.
fn is_blkparse_summary(mut cursor: FieldCursor) -> bool {
    const PREFIXES: [&str; 13] = [
        "CPU",
        "Total",
        "Read",
        "Write",
        "IO",
        "PC",
        "Throughput",
        "Events",
        "Skips",
        "Input",
        "Allocation",
        "Dispatch",
        "Completion",
    ];
    let line = cursor.rest_of_line().trim_ascii_end();
    let has_prefix = |prefix| starts_with_ignore_case(line, prefix);
    cursor.parse_digits::<10>().is_none()
        && (line.ends_with(b")") || PREFIXES.into_iter().any(has_prefix))
}
