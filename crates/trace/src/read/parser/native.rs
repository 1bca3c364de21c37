//! Parses pcmdimm's native format.

use pcmdimm_controller::{Kind, Request};
use pcmdimm_units::LINE_SIZE;

use super::{ADDRESS, LineParser, ParseResult, R, SIZE, W, check_size};
use crate::read::cursor::{Expected, FieldCursor, pack_keyword};
use crate::{IssueTime, RecordBatch, TraceRecord};

const B: u64 = pack_keyword("B");
const D: u64 = pack_keyword("D");
const F: u64 = pack_keyword("F");
const P: u64 = pack_keyword("P");
const S: u64 = pack_keyword("S");
const Z: u64 = pack_keyword("Z");

impl LineParser {
    /// Parses `[@TIME|+TIME] OP [ADDRESS [SIZE [DATA]]]`. `D` is a dependent read. `B` appends no
    /// record, but sets the batch's statistics reset.
    #[inline(always)]
    pub(super) fn parse_native(
        &mut self,
        cursor: &mut FieldCursor,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const OPERATION: Expected = "an operation: R, D, W, P, F, S, Z or B";
        let issue_time = if cursor.skip_byte(b'@') {
            IssueTime::At(cursor.parse_time()?)
        } else if cursor.skip_byte(b'+') {
            IssueTime::After(cursor.parse_time()?)
        } else {
            IssueTime::IMMEDIATE
        };
        let operation = cursor.parse_letter();
        cursor.expect_field_end(OPERATION)?;
        let kind = match operation {
            R | D => Kind::Read,
            W => Kind::Write,
            P => Kind::PersistentWrite,
            F => Kind::Flush,
            S => Kind::Fence,
            Z => Kind::Discard,
            B => {
                return cursor
                    .expect_line_end()
                    .map(|()| batch.statistics_reset = Some(issue_time));
            }
            _ => return Err(OPERATION),
        };
        let mut record = TraceRecord::new(kind, 0, 0)
            .with_issue_time(issue_time)
            .with_dependent(operation == D);
        if operation != S && (operation != F || cursor.seek_field()) {
            record.address = cursor.parse_number_field(ADDRESS)?;
            record.size = match operation {
                _ if !cursor.seek_field() => LINE_SIZE as u32,
                F | Z => {
                    const RANGE: Expected = "a size from 1 to 1073741824 bytes, without a unit";
                    check_size(
                        cursor.parse_number_field(RANGE)?,
                        Request::MAX_DISCARD_LEN,
                        RANGE,
                    )?
                }
                _ => check_size(cursor.parse_number_field(SIZE)?, Request::MAX_LEN, SIZE)?,
            };
        }
        self.data.clear();
        if matches!(operation, W | P | R | D) && cursor.seek_field() {
            let expected = "data: two hex digits for each byte of the size, without 0x";
            cursor.parse_bytes_field(record.size as usize, &mut self.data, expected)?;
        }
        cursor.expect_line_end()?;
        batch.push_with_data(record, if kind == Kind::Read { &[] } else { &self.data });
        Ok(())
    }
}
