//! Parses gem5's packets as its script `decode_packet_trace.py` prints them.

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;

use super::{LineParser, ParseResult, R, W, to_access_size, to_duration};
use crate::read::cursor::{Expected, FieldCursor, pack_keyword};
use crate::read::gem5_commands::Packet;
use crate::{IssueTime, RecordBatch, TraceRecord};

const U: u64 = pack_keyword("U");
const NULL: u64 = pack_keyword("NULL");

impl LineParser {
    /// Parses a gem5 packet line, whose command is a number (since gem5 26) or a letter (up to 25).
    pub(super) fn parse_gem5(
        &mut self,
        cursor: &mut FieldCursor,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        let mut after_number = *cursor;
        if let Some(number) = after_number.parse_digits::<10>()
            && after_number.skip_comma()
        {
            *cursor = after_number;
            if after_number.parse_decimal_prefix().is_some() {
                return self.parse_numbered_packet(number, cursor, batch);
            }
        }
        self.parse_lettered_packet(cursor, batch)
    }

    /// Parses `COMMAND,ADDRESS,SIZE,FLAGS,ID,PC`, which follows the `tick` since gem5 26. Without a
    /// `gem5_decoder`, as during format detection, only checks the syntax.
    fn parse_numbered_packet(
        &mut self,
        tick: u64,
        cursor: &mut FieldCursor,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const OPTIONAL: Expected = "flags, an ID and a PC, each a decimal number or NULL";
        let command = cursor.parse_decimal_column("a command number and a comma")?;
        let address = cursor.parse_decimal_column("a decimal address and a comma")?;
        let size = cursor.parse_decimal_column("a decimal size and a comma")?;
        for index in 0..3 {
            let has_separator = index == 0 || cursor.skip_comma();
            if !has_separator
                || cursor.parse_decimal_prefix().is_none() && cursor.parse_keyword() != NULL
            {
                return Err(OPTIONAL);
            }
        }
        cursor.expect_line_end()?;
        let Some(decoder) = &mut self.gem5_decoder else {
            return Ok(());
        };
        let result = decoder.decode_packet(
            Packet {
                tick,
                command,
                address,
                size,
            },
            batch,
        );
        result.or_else(|message| self.reject_line(message))
    }

    /// Parses `r|w|u,ADDRESS,SIZE,[FLAGS,]TICK[,PC]`, which follows the optional ID up to gem5 25.
    /// The command `u` (unknown) is an error, unless its size is 0 or there is no `gem5_decoder`;
    /// then it is skipped.
    fn parse_lettered_packet(
        &mut self,
        cursor: &mut FieldCursor,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const OPERATION: Expected = "a command (r, w or u) and a comma, perhaps after an ID";
        const NUMBERS: Expected = "an address, a size and a tick, in decimal between commas";
        const TICK: Expected = "a tick that comes to at most 70 years";
        const UNKNOWN_COMMAND: &str = "command u stands for any but ReadReq and WriteReq, including \
            cache fills and write-backs; replay the protobuf trace, or decode it with gem5 26's script";
        let kind = match cursor.parse_keyword() {
            R => Some(Kind::Read),
            W => Some(Kind::Write),
            U => None,
            _ => return Err(OPERATION),
        };
        if !{ *cursor }.skip_comma() {
            return Err(OPERATION);
        }
        let mut numbers = [0; 5];
        let mut count = 0;
        while count < numbers.len() && cursor.skip_comma() {
            numbers[count] = cursor.parse_decimal_prefix().ok_or(NUMBERS)?;
            if count == 1 && kind.is_some() {
                to_access_size(numbers[1])?;
            }
            count += 1;
        }
        let [address, size, ..] = numbers;
        let tick = match count {
            ..3 => return Err(NUMBERS),
            3 => numbers[2],
            4 if self.dialect.gem5_ends_with_pc => numbers[2],
            _ => numbers[3],
        };
        cursor.expect_line_end()?;
        let Some(kind) = kind else {
            let is_error = size > 0 && self.gem5_decoder.is_some();
            return if is_error {
                self.reject_line(UNKNOWN_COMMAND.into())
            } else {
                self.count_skipped_line()
            };
        };
        let time = to_duration(ClockPeriod::from_ps(1), tick, TICK)?;
        batch.push(
            TraceRecord::new(kind, address, size as u32).with_issue_time(IssueTime::At(time)),
        );
        Ok(())
    }
}

/// Returns the first nonzero tick frequency, in Hz, in a header line of `text` such as
/// `#   tick_freq: 1000000000000`.
pub(crate) fn find_tick_frequency(text: &[u8]) -> Option<u64> {
    text.split(|&byte| byte == b'#')
        .skip(1)
        .find_map(|comment| {
            let mut cursor = FieldCursor::new(comment, 0);
            cursor
                .take_field()
                .eq_ignore_ascii_case(b"tick_freq:")
                .then_some(())?;
            cursor
                .parse_decimal_field("")
                .ok()
                .filter(|&frequency| frequency > 0)
        })
}
