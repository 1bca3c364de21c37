//! Parses the traces of a program's loads and stores: Valgrind's lackey, Pin and Dinero.

use pcmdimm_controller::Kind;

use super::{
    HEX_ADDRESS, LineParser, ParseResult, R, READ_OR_WRITE, SIZE, W, make_word_access,
    parse_kind_letter, select_kind, to_access_size,
};
use crate::read::cursor::{Expected, FieldCursor, pack_keyword};
use crate::{RecordBatch, TraceRecord};

const C: u64 = pack_keyword("C");
const I: u64 = pack_keyword("I");
const L: u64 = pack_keyword("L");
const M: u64 = pack_keyword("M");
const S: u64 = pack_keyword("S");
const V: u64 = pack_keyword("V");

/// Parses `I|L|S|M ADDRESS,SIZE`: an instruction fetch, a load, a store, or a load and a store.
/// Instruction fetches and Valgrind's own messages are ignored.
#[inline(always)]
pub(super) fn parse_lackey(cursor: &mut FieldCursor, batch: &mut RecordBatch) -> ParseResult {
    const OPERATION: Expected = "an operation: I, L, S or M";
    const ACCESS: Expected = "an address in hex, a comma and a size";

    let operation = cursor.parse_letter();
    if !matches!(operation, I | L | S | M) {
        let is_message = operation == 0 && is_valgrind_message(cursor.rest_of_line());
        return if is_message { Ok(()) } else { Err(OPERATION) };
    }
    cursor.expect_field_end(OPERATION)?;
    // An `I` is followed by two spaces.
    cursor.skip_byte(b' ');
    let address = cursor
        .parse_hex_prefix()
        .filter(|_| cursor.skip_byte(b','))
        .ok_or(ACCESS)?;
    let size = cursor.parse_short_digits().ok_or(ACCESS)?;
    cursor.expect_field_end(ACCESS)?;
    if operation == I {
        return cursor.expect_line_end();
    }
    let size = to_access_size(size)?;
    cursor.expect_line_end()?;
    let kind = std::hint::select_unpredictable(operation == S, Kind::Write, Kind::Read);
    batch.push(TraceRecord::new(kind, address, size));
    if operation == M {
        batch.push(TraceRecord::new(Kind::Write, address, size));
    }
    Ok(())
}

/// Returns whether `line` starts like `==123==`, `--123--` or `**123**`.
fn is_valgrind_message(line: &[u8]) -> bool {
    matches!(line, [first @ (b'=' | b'-' | b'*'), second, b'0'..=b'9', ..] if first == second)
}

/// Parses pinatrace's `INSTRUCTION: R|W ADDRESS [SIZE [VALUE]]`.
#[inline(always)]
pub(super) fn parse_pin(cursor: &mut FieldCursor, batch: &mut RecordBatch) -> ParseResult {
    const INSTRUCTION: Expected = "an instruction's address in hex, and a colon";
    cursor
        .parse_hex_prefix()
        .filter(|_| cursor.skip_byte(b':'))
        .ok_or(INSTRUCTION)?;
    cursor.skip_byte(b' ');
    let kind = parse_kind_letter(cursor, READ_OR_WRITE)?;
    let address = cursor.parse_hex_field(HEX_ADDRESS)?;
    // The value after the size is ignored.
    let mut record = make_word_access(kind, address);
    if cursor.seek_field() {
        record.size = to_access_size(cursor.parse_decimal_field(SIZE)?)?;
    }
    batch.push(record);
    Ok(())
}

// In both of Dinero's forms, the rest of a line is a comment.
impl LineParser {
    /// Parses `LABEL ADDRESS`, which is an aligned access of 4 bytes. Label 1 is a write, 0, 2 and
    /// 3 are reads, and 4 and 5 are counted as skipped.
    #[inline(always)]
    pub(super) fn parse_dinero(
        &mut self,
        cursor: &mut FieldCursor,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const LABEL: Expected = "a label: 0 (read), 1 (write), 2 (fetch), 3, 4 or 5";
        cursor.skip_hex_prefix();
        let label = cursor
            .parse_short_digits()
            .filter(|&label| label <= 5)
            .ok_or(LABEL)?;
        cursor.expect_field_end(LABEL)?;
        let kind = select_kind(matches!(label, 0 | 2 | 3), label == 1, LABEL).ok();
        let address = cursor.parse_hex_field(HEX_ADDRESS)?;
        let Some(kind) = kind else {
            return self.count_skipped_line();
        };
        batch.push(TraceRecord::new(kind, address & !3, 4));
        Ok(())
    }

    /// Parses `r|w|i ADDRESS HEX_SIZE`. `i` and `m` are reads too; `c` (copy-back) and `v`
    /// (invalidation) are counted as skipped.
    pub(super) fn parse_dinero_extended(
        &mut self,
        cursor: &mut FieldCursor,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const OPERATION: Expected = "an operation: r, w, i, m, c or v";
        const HEX_SIZE: Expected = "a size in hex, from 1 to 400000";
        let kind = match cursor.parse_letter() {
            R | I | M => Some(Kind::Read),
            W => Some(Kind::Write),
            C | V => None,
            _ => return Err(OPERATION),
        };
        cursor.expect_field_end(OPERATION)?;
        let address = cursor.parse_hex_field(HEX_ADDRESS)?;
        let size = cursor.parse_hex_field(HEX_SIZE)?;
        let Some(kind) = kind else {
            return self.count_skipped_line();
        };
        batch.push(TraceRecord::new(
            kind,
            address,
            to_access_size(size).map_err(|_| HEX_SIZE)?,
        ));
        Ok(())
    }
}
