//! A cursor over the fields of text lines. It makes one pass and does not allocate.
//!
//! The per-field methods are always inlined, because a call would spill the cursor to memory.
//! Numbers and keywords are scanned eight bytes at a time (SWAR, "SIMD within a register"), which
//! avoids a mispredicted branch at the end of each field.

use pcmdimm_units::Time;

/// The description of a valid field, which completes the error message "expected ...".
pub(super) type Expected = &'static str;

/// The number of bytes that are scanned at once.
const WORD_LEN: usize = size_of::<u64>();

/// The bit that distinguishes an ASCII lowercase letter from its uppercase form.
const LOWERCASE_BIT: u8 = 0x20;

/// Packs an uppercase `keyword` of at most 8 letters as [`FieldCursor::parse_keyword`] does, so
/// that it can be a pattern in a `match`.
pub(super) const fn pack_keyword(keyword: &str) -> u64 {
    let mut bytes = [0; WORD_LEN];
    let (prefix, _) = bytes.split_at_mut(keyword.len());
    prefix.copy_from_slice(keyword.as_bytes());
    u64::from_le_bytes(bytes)
}

pub(super) fn starts_with_ignore_case(text: &[u8], prefix: &str) -> bool {
    text.get(..prefix.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// Returns the length in bytes of a byte-order mark, a no-break space, a form feed or DOS's
/// end-of-file mark at the start of `text`, or 0 if there is none. These count as blanks.
fn get_rare_blank_len(text: &[u8]) -> usize {
    match text {
        [0xef, 0xbb, 0xbf, ..] => 3,
        [0xc2, 0xa0, ..] => 2,
        [0x0c | 0x1a, ..] => 1,
        _ => 0,
    }
}

/// A position in a text of whole lines. The end of the text is treated as a line ending.
///
/// Fields are separated by blanks, and `#` starts a comment. Methods named `*_field` check that the
/// field ends after its value, and those named `*_prefix` leave that to the caller.
#[derive(Clone, Copy)]
pub(super) struct FieldCursor<'a> {
    text: &'a [u8],
    position: usize,
    /// The offset of the current field, for error messages.
    field_start: usize,
}

impl<'a> FieldCursor<'a> {
    #[inline(always)]
    pub(super) fn new(text: &'a [u8], position: usize) -> Self {
        Self {
            text,
            position,
            field_start: position,
        }
    }

    #[inline(always)]
    pub(super) fn position(&self) -> usize {
        self.position
    }

    #[inline(always)]
    pub(super) fn field_start(&self) -> usize {
        self.field_start
    }

    #[inline(always)]
    pub(super) fn is_at_text_end(&self) -> bool {
        self.position >= self.text.len()
    }

    /// Returns the next byte without consuming it, or a line feed at the end of the text.
    #[inline(always)]
    fn peek_byte(&self) -> u8 {
        self.text.get(self.position).copied().unwrap_or(b'\n')
    }

    /// Consumes the next byte if it is `byte`, and returns whether it was.
    #[inline(always)]
    pub(super) fn skip_byte(&mut self, byte: u8) -> bool {
        let is_match = self.text.get(self.position) == Some(&byte);
        if is_match {
            self.position += 1;
        }
        is_match
    }

    /// Skips blanks, and makes the next field the current one.
    #[inline(always)]
    fn skip_blanks(&mut self) {
        if !matches!(self.peek_byte(), b'$'..=0x7f) {
            self.position = find_non_blank(self.text, self.position);
        }
        self.field_start = self.position;
    }

    /// Skips blanks, and returns whether the line has another field.
    #[inline(always)]
    pub(super) fn seek_field(&mut self) -> bool {
        self.field_start = self.position;
        let byte = self.peek_byte();
        if matches!(byte, b'$'..=0x7f) {
            return true;
        }
        if byte == b'\n' {
            return false;
        }
        self.skip_blanks();
        !matches!(self.peek_byte(), b'\n' | b'\r' | b'#')
    }

    /// Checks that the current field ends here, and consumes a space or tab that follows it.
    #[inline(always)]
    pub(super) fn expect_field_end(&mut self, expected: Expected) -> Result<(), Expected> {
        match self.text.get(self.position) {
            Some(b' ' | b'\t') => self.position += 1,
            Some(b'\n') => {}
            _ if is_field_end(self.text, self.position) => {}
            _ => return Err(expected),
        }
        Ok(())
    }

    /// Checks that the line has no further field.
    #[inline(always)]
    pub(super) fn expect_line_end(&mut self) -> Result<(), Expected> {
        if self.peek_byte() != b'\n' && self.seek_field() {
            Err("the end of the line")
        } else {
            Ok(())
        }
    }

    /// Moves past the next line ending: LF, CRLF or CR.
    #[inline(always)]
    pub(super) fn skip_line(&mut self) {
        if !self.skip_byte(b'\n') {
            self.position = find_next_line(self.text, self.position);
        }
    }

    /// Returns the unread part of the line, without its line ending.
    #[inline(always)]
    pub(super) fn rest_of_line(&self) -> &'a [u8] {
        let unread = &self.text[self.position..];
        &unread[..memchr::memchr2(b'\n', b'\r', unread).unwrap_or(unread.len())]
    }

    /// Returns all of the current field, which is empty at the end of a line.
    #[inline(always)]
    pub(super) fn current_field(&self) -> &'a [u8] {
        let delimiters = |byte: &u8| matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | b'#');
        self.text[self.field_start..]
            .split(delimiters)
            .next()
            .unwrap_or_default()
    }

    /// Consumes and returns the next field, which is empty at the end of a line.
    #[inline(always)]
    pub(super) fn take_field(&mut self) -> &'a [u8] {
        self.skip_blanks();
        while matches!(self.peek_byte(), b'$'..=0x7f) || !is_field_end(self.text, self.position) {
            self.position += 1;
        }
        &self.text[self.field_start..self.position]
    }

    /// Skips blanks, then consumes and returns the text before the next byte in `delimiters` or the
    /// line ending. Unlike with `take_field`, the text can contain `#` after its first byte.
    pub(super) fn take_until(&mut self, delimiters: &[u8]) -> &'a [u8] {
        if self.seek_field() {
            while !delimiters.contains(&self.peek_byte())
                && !matches!(self.peek_byte(), b'\n' | b'\r')
            {
                self.position += 1;
            }
        }
        &self.text[self.field_start..self.position]
    }

    /// Skips blanks and a comma, and returns whether there was a comma.
    #[inline(always)]
    pub(super) fn skip_comma(&mut self) -> bool {
        self.seek_field() && self.skip_byte(b',')
    }

    /// Consumes the comma after a CSV column. On failure, that column stays the current field.
    pub(super) fn expect_comma(&mut self, expected: Expected) -> Result<(), Expected> {
        let mut after_comma = *self;
        after_comma
            .skip_comma()
            .then(|| *self = after_comma)
            .ok_or(expected)
    }

    /// Parses a decimal number and the comma after it.
    pub(super) fn parse_decimal_column(&mut self, expected: Expected) -> Result<u64, Expected> {
        let value = self.parse_decimal_prefix().ok_or(expected)?;
        self.expect_comma(expected).map(|()| value)
    }

    /// Parses a number such as `12` or `12.5` that starts the next field. Returns it multiplied by
    /// `scale`, which is a power of ten, and rounded down. Returns `None` if the integer part is
    /// missing or overflows.
    pub(super) fn parse_fixed_point_prefix(&mut self, scale: u64) -> Option<u128> {
        let mut value = u128::from(self.parse_decimal_prefix()?) * u128::from(scale);
        if self.skip_byte(b'.') {
            let mut digit_weight = scale;
            while let digit @ b'0'..=b'9' = self.peek_byte() {
                digit_weight /= 10;
                value += u128::from(u64::from(digit - b'0') * digit_weight);
                self.position += 1;
            }
        }
        Some(value)
    }

    /// Parses the decimal number that starts the next field.
    #[inline(always)]
    pub(super) fn parse_decimal_prefix(&mut self) -> Option<u64> {
        self.skip_blanks();
        self.parse_digits::<10>()
    }

    /// Returns the next 8 bytes in little-endian order, padded with line feeds.
    #[inline(always)]
    fn peek_word(&self) -> u64 {
        let unread = &self.text[self.position..];
        unread
            .first_chunk()
            .map_or_else(|| pad_word(unread), |bytes| u64::from_le_bytes(*bytes))
    }

    /// Consumes one ASCII letter at the start of the next field, and returns its uppercase code,
    /// which equals `pack_keyword` of that letter. Returns 0 if there is no letter.
    #[inline(always)]
    pub(super) fn parse_letter(&mut self) -> u64 {
        self.skip_blanks();
        let letter = self.peek_byte() & !LOWERCASE_BIT;
        if !letter.is_ascii_uppercase() {
            return 0;
        }
        self.position += 1;
        letter.into()
    }

    /// Consumes the letters and underscores that start the next field, and returns them in
    /// uppercase, packed like [`pack_keyword`]. Returns 0 if there are none, or more than 8.
    #[inline(always)]
    pub(super) fn parse_keyword(&mut self) -> u64 {
        self.skip_blanks();
        let word = self.peek_word() & !splat_byte(LOWERCASE_BIT);
        let matches = match_byte_range(word, b'A', b'Z') | match_byte_range(word, b'_', b'_');
        let len = count_leading_matches(word, matches);
        self.position += len;
        if len < WORD_LEN {
            word & ((1 << (8 * len)) - 1)
        } else if matches!(self.peek_byte() & !LOWERCASE_BIT, b'A'..=b'Z' | b'_') {
            0
        } else {
            word
        }
    }

    /// Parses the digits at the cursor in `BASE` 10 or 16. Returns `None` if there are none, or
    /// if the value overflows.
    #[inline(always)]
    pub(super) fn parse_digits<const BASE: u64>(&mut self) -> Option<u64> {
        let (mut value, mut len) = parse_leading_digits::<BASE>(self.peek_word())?;
        self.position += len;
        while len == WORD_LEN
            && self.peek_byte() >= b'0'
            && let Some((low_value, low_len)) = parse_leading_digits::<BASE>(self.peek_word())
        {
            let scale = if BASE == 16 {
                1 << (4 * low_len)
            } else {
                POWERS_OF_TEN[low_len]
            };
            value = value.checked_mul(scale)?.checked_add(low_value)?;
            len = low_len;
            self.position += len;
        }
        Some(value)
    }

    /// Like `parse_digits::<10>`, but faster for a number that usually has a single digit.
    #[inline(always)]
    pub(super) fn parse_short_digits(&mut self) -> Option<u64> {
        if let [digit @ b'0'..=b'9', ..b'0', ..] = self.text[self.position..] {
            self.position += 1;
            return Some(u64::from(digit - b'0'));
        }
        self.parse_digits::<10>()
    }

    /// Skips `0x` or `0X`. Returns whether it was present.
    #[inline(always)]
    pub(super) fn skip_hex_prefix(&mut self) -> bool {
        let is_match = matches!(self.text[self.position..], [b'0', b'x' | b'X', ..]);
        if is_match {
            self.position += 2;
        }
        is_match
    }

    /// Parses the hex number, with or without `0x`, that starts the next field.
    #[inline(always)]
    pub(super) fn parse_hex_prefix(&mut self) -> Option<u64> {
        self.skip_blanks();
        self.skip_hex_prefix();
        self.parse_digits::<16>()
    }

    /// Parses the next field as a hex number, with or without `0x`.
    #[inline(always)]
    pub(super) fn parse_hex_field(&mut self, expected: Expected) -> Result<u64, Expected> {
        let value = self.parse_hex_prefix().ok_or(expected)?;
        self.expect_field_end(expected).map(|()| value)
    }

    #[inline(always)]
    pub(super) fn parse_decimal_field(&mut self, expected: Expected) -> Result<u64, Expected> {
        self.skip_blanks();
        let value = self.parse_short_digits().ok_or(expected)?;
        self.expect_field_end(expected).map(|()| value)
    }

    /// Parses the next field as a hex number if it starts with `0x`, and otherwise as decimal.
    #[inline(always)]
    pub(super) fn parse_number_field(&mut self, expected: Expected) -> Result<u64, Expected> {
        self.skip_blanks();
        let value = if self.skip_hex_prefix() {
            self.parse_digits::<16>()
        } else {
            self.parse_digits::<10>()
        };
        let value = value.ok_or(expected)?;
        self.expect_field_end(expected).map(|()| value)
    }

    /// Decodes the next field, which must be `len` bytes in hex, and replaces `output` with them.
    #[inline(always)]
    pub(super) fn parse_bytes_field(
        &mut self,
        len: usize,
        output: &mut Vec<u8>,
        expected: Expected,
    ) -> Result<(), Expected> {
        self.skip_blanks();
        let digits = self.text[self.position..].get(..2 * len).ok_or(expected)?;
        output.resize(len, 0);
        faster_hex::hex_decode(digits, output).map_err(|_| expected)?;
        self.position += digits.len();
        self.expect_field_end(expected)
    }

    /// Parses the rest of the current field as a time with a unit.
    #[inline(always)]
    pub(super) fn parse_time(&mut self) -> Result<Time, Expected> {
        const EXPECTED: Expected = "a time with a unit, of at most 70y, such as @200ns";
        let start = self.position;
        if let Some(time) = self.parse_nanoseconds() {
            return Ok(time);
        }
        self.position = self.field_start + self.current_field().len();
        let text = str::from_utf8(&self.text[start..self.position]).map_err(|_| EXPECTED)?;
        text.parse().map_err(|_| EXPECTED)
    }

    /// Parses `12ns` or `12.125ns`, as on every line of a recording, without the allocation of
    /// `Time::from_str`. Returns `None` for any other form, and may then have moved the cursor.
    #[inline(always)]
    fn parse_nanoseconds(&mut self) -> Option<Time> {
        let ns = self.parse_digits::<10>().filter(|&ns| ns < 1 << 60)?;
        let mut ps = 0;
        if self.skip_byte(b'.') {
            let (value, 3) = parse_leading_digits::<10>(self.peek_word())? else {
                return None;
            };
            ps = value;
            self.position += 3;
        }
        let ticks = (ps * Time::TICKS_PER_NS + 500) / 1000;
        (self.skip_byte(b'n') && self.skip_byte(b's') && self.expect_field_end("").is_ok())
            .then_some(Time::from_ticks(ns * Time::TICKS_PER_NS + ticks))
    }
}

/// Returns the offset of the first byte from `position` on that is not a blank.
#[cold]
#[inline(never)]
fn find_non_blank(text: &[u8], mut position: usize) -> usize {
    loop {
        match &text[position..] {
            [b' ' | b'\t', ..] => position += 1,
            unread => match get_rare_blank_len(unread) {
                0 => return position,
                len => position += len,
            },
        }
    }
}

/// Returns whether `position` is at a blank, a line ending, a `#` or the end of `text`.
#[cold]
#[inline(never)]
fn is_field_end(text: &[u8], position: usize) -> bool {
    let unread = &text[position..];
    matches!(unread, [] | [b' ' | b'\t' | b'\n' | b'\r' | b'#', ..])
        || get_rare_blank_len(unread) > 0
}

/// Returns the offset after the first line ending from `position` on, or the length of `text`.
#[cold]
#[inline(never)]
fn find_next_line(text: &[u8], position: usize) -> usize {
    let mut cursor = FieldCursor::new(text, position);
    if cursor.peek_byte() != b'\r' {
        cursor.position += cursor.rest_of_line().len();
    }
    cursor.skip_byte(b'\r');
    cursor.skip_byte(b'\n');
    cursor.position
}

const POWERS_OF_TEN: [u64; WORD_LEN + 1] = [
    1,
    10,
    100,
    1000,
    10_000,
    100_000,
    1_000_000,
    10_000_000,
    100_000_000,
];

/// Pads fewer than 8 `bytes` with line feeds.
#[cold]
fn pad_word(bytes: &[u8]) -> u64 {
    let mut word = [b'\n'; WORD_LEN];
    word[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(word)
}

/// Returns a word in which every byte is `byte`.
const fn splat_byte(byte: u8) -> u64 {
    u64::from_le_bytes([byte; WORD_LEN])
}

/// Sets the top bit of each byte of `word` that is in `min..=max`. The result is unspecified from
/// the first non-ASCII byte on, because that byte can carry into the next.
#[inline(always)]
fn match_byte_range(word: u64, min: u8, max: u8) -> u64 {
    word.wrapping_add(splat_byte(0x80 - min)) & !word.wrapping_add(splat_byte(0x7f - max))
}

/// Counts the leading bytes of `word` that are ASCII and have their top bit set in `matches`.
#[inline(always)]
fn count_leading_matches(word: u64, matches: u64) -> usize {
    ((!matches | word) & splat_byte(0x80)).trailing_zeros() as usize / 8
}

/// Returns the value and the count of the digits that `word` starts with, if there are any.
#[inline(always)]
fn parse_leading_digits<const BASE: u64>(word: u64) -> Option<(u64, usize)> {
    let mut matches = match_byte_range(word, b'0', b'9');
    if BASE == 16 {
        matches |= match_byte_range(word | splat_byte(LOWERCASE_BIT), b'a', b'f');
    }
    let len = count_leading_matches(word, matches);
    if len == 0 {
        return None;
    }
    // The shift drops the bytes after the digits, and inserts leading zeros.
    let word = word << (8 * (WORD_LEN - len));
    let mut digits = word & splat_byte(0x0f);
    if BASE == 16 {
        // A letter has bit 6 set, and its low nibble is its value minus 9.
        digits += (word >> 6 & splat_byte(1)) * 9;
    }
    // Each multiplication merges adjacent groups of digits: of 1, then 2, then 4.
    let pairs = digits.wrapping_mul(BASE << 8 | 1) >> 8 & 0x00ff_00ff_00ff_00ff;
    let quads = pairs.wrapping_mul(BASE.pow(2) << 16 | 1) >> 16 & 0x0000_ffff_0000_ffff;
    Some((quads.wrapping_mul(BASE.pow(4) << 32 | 1) >> 32, len))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::FieldCursor;

    proptest! {
        #[test]
        fn parse_digits_matches_from_str_radix(text in "0{0,20}[0-9]{0,22}[0-9a-fA-F]{0,18}.{0,9}") {
            let parse_with_std = |radix| {
                let digits = text.split(|character: char| !character.is_digit(radix)).next()?;
                u64::from_str_radix(digits, radix).ok()
            };
            let cursor = FieldCursor::new(text.as_bytes(), 0);
            prop_assert_eq!({ cursor }.parse_digits::<16>(), parse_with_std(16));
            prop_assert_eq!({ cursor }.parse_digits::<10>(), parse_with_std(10));
            prop_assert_eq!({ cursor }.parse_short_digits(), parse_with_std(10));
        }
    }
}
