//! Parses the traces of DRAM simulators: DRAMsim3, DRAMSim2, DRAMSys, NVMain and USIMM.

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Time};

use super::{
    CYCLE_COUNT, HEX_ADDRESS, INSTRUCTION_COUNT, LineParser, ParseResult, R, READ, READ_OR_WRITE,
    SIZE, W, WRITE, make_line_access, parse_kind_letter, select_kind, to_access_size, to_duration,
};
use crate::read::cursor::{Expected, FieldCursor, pack_keyword};
use crate::{IssueTime, RecordBatch, TraceRecord};

const NVMV: u64 = pack_keyword("NVMV");

/// An operation in a trace of DRAMsim3 or DRAMSim2.
#[derive(Clone, Copy)]
enum DramsimOperation {
    Access(Kind),
    /// A write if its time is in cycles. DRAMSim2's script drops it if the time has a unit.
    BackOff,
    /// An interrupt acknowledgment or port I/O.
    NonMemory,
}

const RARE_OPERATIONS: [(&str, DramsimOperation); 8] = [
    ("IFETCH", DramsimOperation::Access(Kind::Read)),
    ("P_FETCH", DramsimOperation::Access(Kind::Read)),
    ("P_LOCK_RD", DramsimOperation::Access(Kind::Read)),
    // DRAMSim2 replays this as a read, but it is a write on the bus.
    ("P_LOCK_WR", DramsimOperation::Access(Kind::Write)),
    ("BOFF", DramsimOperation::BackOff),
    ("P_INT_ACK", DramsimOperation::NonMemory),
    ("P_I/O_RD", DramsimOperation::NonMemory),
    ("P_I/O_WR", DramsimOperation::NonMemory),
];

impl LineParser {
    /// Parses `ADDRESS OPERATION CYCLE`, or DRAMSim2's k6 form, whose time has a unit. Bus events
    /// that do not reach memory are counted as skipped.
    #[inline(always)]
    pub(super) fn parse_dramsim3(
        &mut self,
        cursor: &mut FieldCursor,
        cycle_time: ClockPeriod,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const OPERATION: Expected = "an operation: READ, IFETCH, P_MEM_RD, P_FETCH, P_LOCK_RD, WRITE, \
                              P_MEM_WR, P_LOCK_WR or BOFF";
        let address = cursor.parse_hex_field(HEX_ADDRESS)?;
        let operation = parse_dramsim_operation(cursor).ok_or(OPERATION)?;
        let mut has_unit = false;
        let time_start = *cursor;
        let time = match cursor.parse_decimal_field(CYCLE_COUNT) {
            Ok(cycles) if !{ *cursor }.seek_field() => {
                to_duration(cycle_time, cycles, CYCLE_COUNT)?
            }
            cycles => match parse_k6_time(time_start) {
                Some((time, time_end)) => {
                    *cursor = time_end;
                    has_unit = true;
                    time
                }
                None if cycles.is_ok() && cursor.seek_field() => {
                    return Err("a unit of time, or the end of the line");
                }
                None => {
                    return Err("a count of cycles, or a time with a unit such as 1,020.500 ns");
                }
            },
        };
        cursor.expect_line_end()?;
        let kind = match operation {
            DramsimOperation::Access(kind) => kind,
            DramsimOperation::BackOff if !has_unit => Kind::Write,
            _ => return self.count_skipped_line(),
        };
        batch.push(make_line_access(kind, address).with_issue_time(IssueTime::At(time)));
        Ok(())
    }

    /// Parses `CYCLE: [(LENGTH)] read|write ADDRESS [0xDATA]`. `to_issue_time` makes the time
    /// absolute or relative.
    #[inline(always)]
    pub(super) fn parse_dramsys(
        &mut self,
        cursor: &mut FieldCursor,
        cycle_time: ClockPeriod,
        to_issue_time: fn(Time) -> IssueTime,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const TIME: Expected = "a count of cycles, in decimal, and a colon";
        const OPERATION: Expected = "an operation: read or write";
        const DATA: Expected = "data: 0x, and two hex digits for each byte of the length";
        let cycles = cursor
            .parse_digits::<10>()
            .filter(|_| cursor.skip_byte(b':'))
            .ok_or(TIME)?;
        cursor.skip_byte(b'\t');
        let issue_time = to_issue_time(to_duration(cycle_time, cycles, CYCLE_COUNT)?);
        let mut length = None;
        if cursor.seek_field() && cursor.skip_byte(b'(') {
            let bytes = cursor
                .parse_digits::<10>()
                .filter(|_| cursor.skip_byte(b')'))
                .ok_or(SIZE)?;
            length = Some(to_access_size(bytes)?);
        }
        let operation = cursor.parse_keyword();
        let kind = select_kind(
            operation == READ || operation == R,
            operation == WRITE || operation == W,
            OPERATION,
        )?;
        cursor.expect_field_end(OPERATION)?;
        let address = cursor.parse_hex_field(HEX_ADDRESS)?;
        self.data.clear();
        if cursor.seek_field() {
            let mut digits = *cursor;
            let [b'0', b'x' | b'X', number @ ..] = cursor.take_field() else {
                return Err(DATA);
            };
            let bytes = to_access_size(number.len() as u64 / 2).map_err(|_| DATA)?;
            digits.skip_hex_prefix();
            digits.parse_bytes_field(bytes as usize, &mut self.data, DATA)?;
            if *length.get_or_insert(bytes) > bytes {
                return Err(DATA);
            }
            // The data is one number, so its last byte has the lowest address.
            self.data.reverse();
        }
        cursor.expect_line_end()?;
        let record = length.map_or(make_line_access(kind, address), |size| {
            TraceRecord::new(kind, address, size)
        });
        self.data.truncate(if kind == Kind::Read {
            0
        } else {
            record.size as usize
        });
        batch.push_with_data(record.with_issue_time(issue_time), &self.data);
        Ok(())
    }

    /// Parses `CYCLE R|W ADDRESS DATA [OLD_DATA] THREAD`, or the header `NVMV0` or `NVMV1`.
    pub(super) fn parse_nvmain(
        &mut self,
        cursor: &mut FieldCursor,
        cycle_time: ClockPeriod,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const DATA: Expected = "data: 128 hex digits";
        let mut header = *cursor;
        if header.parse_keyword() == NVMV {
            *cursor = header;
            let version = "the version NVMV0 or NVMV1";
            cursor
                .parse_digits::<10>()
                .filter(|&version| version <= 1)
                .ok_or(version)?;
            return cursor.expect_line_end();
        }
        let time = to_duration(
            cycle_time,
            cursor.parse_decimal_field(CYCLE_COUNT)?,
            CYCLE_COUNT,
        )?;
        let kind = parse_kind_letter(cursor, READ_OR_WRITE)?;
        let address = cursor.parse_hex_field(HEX_ADDRESS)?;
        cursor.parse_bytes_field(LINE_LEN, &mut self.data, DATA)?;
        // Version 1 has the old data here, which is longer than any thread ID.
        cursor.seek_field();
        if cursor.current_field().len() > 20 {
            cursor.parse_bytes_field(LINE_LEN, &mut self.old_data, DATA)?;
        }
        cursor.parse_decimal_field("a thread's number")?;
        cursor.expect_line_end()?;
        let data = if kind == Kind::Read {
            &[][..]
        } else {
            &self.data
        };
        batch.push_with_data(
            make_line_access(kind, address).with_issue_time(IssueTime::At(time)),
            data,
        );
        Ok(())
    }
}

/// Parses a time with a unit, such as `1,020.500 ns` in DRAMSim2's k6 traces, and returns it with
/// the cursor after it. Returns `None` if it is malformed or exceeds `IssueTime::MAX_TIME`.
fn parse_k6_time(mut cursor: FieldCursor) -> Option<(Time, FieldCursor)> {
    const UNITS: [(&str, f64); 5] = [
        ("ps", 1e-3),
        ("ns", 1.0),
        ("us", 1e3),
        ("ms", 1e6),
        ("s", 1e9),
    ];
    let text = str::from_utf8(cursor.take_field()).ok()?;
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let mut groups = number.split('.').next()?.split(',').skip(1);
    let is_plain = number
        .bytes()
        .all(|byte| byte.is_ascii_digit() || b",.".contains(&byte));
    if !is_plain || groups.any(|group| group.len() != 3) {
        return None;
    }
    let unit = if unit.is_empty() {
        cursor.take_field()
    } else {
        unit.as_bytes()
    };
    let (_, scale) = UNITS
        .iter()
        .find(|(name, _)| unit.eq_ignore_ascii_case(name.as_bytes()))?;
    let time = Time::from_ns_f64(number.replace(',', "").parse::<f64>().ok()? * scale);
    (time <= IssueTime::MAX_TIME).then_some((time, cursor))
}

/// Parses `ADDRESS read|write [DATA]`, where the data is a sequence of 64-bit words in hex.
#[inline(always)]
pub(super) fn parse_dramsim2_misc(
    cursor: &mut FieldCursor,
    batch: &mut RecordBatch,
) -> ParseResult {
    const OPERATION: Expected = "an operation: read or write";
    const DATA: Expected = "data: at most 128 hex digits";
    let address = cursor.parse_hex_field(HEX_ADDRESS)?;
    let operation = cursor.parse_keyword();
    let kind = select_kind(operation == READ, operation == WRITE, OPERATION)?;
    cursor.expect_field_end(OPERATION)?;
    if !cursor.seek_field() {
        batch.push(make_line_access(kind, address));
        return Ok(());
    }
    let digits = cursor.take_field();
    if digits.len() as u64 > 2 * LINE_SIZE || !digits.iter().all(u8::is_ascii_hexdigit) {
        return Err(DATA);
    }
    cursor.expect_line_end()?;
    let mut data = [0; LINE_LEN];
    for (word, digits) in data.chunks_mut(8).zip(digits.chunks(16)) {
        word.copy_from_slice(
            &FieldCursor::new(digits, 0)
                .parse_hex_field(DATA)?
                .to_le_bytes(),
        );
    }
    let has_data = kind == Kind::Write;
    batch.push_with_data(
        make_line_access(kind, address),
        if has_data { &data } else { &[] },
    );
    Ok(())
}

/// Parses `INSTRUCTIONS R|W ADDRESS [PC]`.
#[inline(always)]
pub(super) fn parse_usimm(
    cursor: &mut FieldCursor,
    instruction_time: ClockPeriod,
    batch: &mut RecordBatch,
) -> ParseResult {
    let delay = to_duration(
        instruction_time,
        cursor.parse_decimal_field(INSTRUCTION_COUNT)?,
        INSTRUCTION_COUNT,
    )?;
    let kind = parse_kind_letter(cursor, READ_OR_WRITE)?;
    let address = cursor.parse_hex_field(HEX_ADDRESS)?;
    if cursor.seek_field() {
        cursor.parse_hex_field("the instruction's address in hex")?;
    }
    cursor.expect_line_end()?;
    batch.push(make_line_access(kind, address).with_issue_time(IssueTime::After(delay)));
    Ok(())
}

/// Consumes the operation field of a DRAMsim3 or DRAMSim2 line. Returns `None` for an unknown name.
#[inline(always)]
fn parse_dramsim_operation(cursor: &mut FieldCursor) -> Option<DramsimOperation> {
    const P_MEM_RD: u64 = pack_keyword("P_MEM_RD");
    const P_MEM_WR: u64 = pack_keyword("P_MEM_WR");
    // The most frequent operations need no search.
    let mut lookahead = *cursor;
    let keyword = lookahead.parse_keyword();
    let is_read = (keyword == READ) | (keyword == P_MEM_RD);
    let is_write = (keyword == WRITE) | (keyword == P_MEM_WR);
    if let Ok(kind) = select_kind(is_read, is_write, "")
        && lookahead.expect_field_end("").is_ok()
    {
        *cursor = lookahead;
        return Some(DramsimOperation::Access(kind));
    }
    let field = cursor.take_field();
    let mut operations = RARE_OPERATIONS.iter();
    operations.find_map(|&(name, operation)| {
        field
            .eq_ignore_ascii_case(name.as_bytes())
            .then_some(operation)
    })
}
