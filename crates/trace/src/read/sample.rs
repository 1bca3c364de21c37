//! The first lines of a trace, from which its format is detected.

use std::collections::BTreeSet;

use pcmdimm_device::settings::TraceSettings;
use pcmdimm_units::LINE_SIZE;

use super::cursor::FieldCursor;
use super::parser::{LineFailure, LineParser, LinePosition};
use crate::{Format, RecordBatch, SourceContext};

/// The maximum number of non-blank lines in a sample.
const MAX_LINE_COUNT: usize = 500;

/// The maximum number of fields that are stored for a line. It exceeds that of every format.
const MAX_FIELD_COUNT: usize = 12;

/// A line that is not blank.
pub(super) struct SampleLine<'a> {
    /// The index in the sample, counting blank lines too.
    pub index: u64,
    /// The text from the first field up to and including the line ending.
    raw_text: &'a [u8],
    pub fields: Vec<&'a [u8]>,
}

impl<'a> SampleLine<'a> {
    /// Returns the text without the line ending.
    pub(super) fn text(&self) -> &'a [u8] {
        FieldCursor::new(self.raw_text, 0).rest_of_line()
    }
}

/// The result of parsing a [`SampleLine`] in a candidate format.
pub(super) struct ParsedLine<'a> {
    pub line: &'a SampleLine<'a>,
    /// Whether the line is a write with data.
    pub has_data: bool,
    /// Why the line was rejected. The offsets are in its text.
    pub failure: Option<LineFailure>,
}

pub(super) struct LineSample<'a> {
    pub lines: Vec<SampleLine<'a>>,
}

impl<'a> LineSample<'a> {
    /// Collects up to `MAX_LINE_COUNT` non-blank lines of `text`, from byte offset `start` on.
    pub(super) fn new(text: &'a [u8], start: usize) -> Self {
        let mut cursor = FieldCursor::new(text, start);
        let mut lines = Vec::new();
        let mut index = 0;
        while lines.len() < MAX_LINE_COUNT && !cursor.is_at_text_end() {
            cursor.seek_field();
            let line_start = cursor.position();
            let fields: Vec<_> = std::iter::repeat_with(|| cursor.take_field())
                .take(MAX_FIELD_COUNT)
                .take_while(|field| !field.is_empty())
                .collect();
            cursor.skip_line();
            if !fields.is_empty() {
                let raw_text = &text[line_start..cursor.position()];
                lines.push(SampleLine {
                    index,
                    raw_text,
                    fields,
                });
            }
            index += 1;
        }
        Self { lines }
    }

    /// Parses each line in `format`, and yields its failure, if any, and whether it has data. The
    /// requests are discarded.
    pub(super) fn parse_lines(&self, format: Format) -> impl Iterator<Item = ParsedLine<'_>> {
        let context = SourceContext::new(TraceSettings::default(), 0);
        let mut parser = LineParser::default();
        let mut batch = RecordBatch::default();
        self.lines.iter().map(move |line| {
            batch.clear();
            let mut position = LinePosition::default();
            let result =
                parser.parse_lines(format, line.raw_text, &mut position, &context, &mut batch);
            ParsedLine {
                line,
                has_data: !batch.data.is_empty(),
                failure: result.err(),
            }
        })
    }

    /// Returns the fields at `index` that are numbers in some base, without a trailing colon.
    pub(super) fn get_column(&self, index: usize) -> SampleColumn<'a> {
        let fields = self
            .lines
            .iter()
            .filter_map(|line| line.fields.get(index).copied())
            .map(|field| field.strip_suffix(b":").unwrap_or(field))
            .filter(|field| parse_hex(field).is_some())
            .collect();
        SampleColumn { fields }
    }
}

/// Parses all of `field` as a hex number, with or without `0x`.
pub(super) fn parse_hex(field: &[u8]) -> Option<u64> {
    FieldCursor::new(field, 0).parse_hex_field("").ok()
}

pub(super) fn parse_decimal(field: &[u8]) -> Option<u64> {
    FieldCursor::new(field, 0).parse_decimal_field("").ok()
}

pub(super) fn has_hex_prefix(field: &[u8]) -> bool {
    FieldCursor::new(field, 0).skip_hex_prefix()
}

/// Returns whether `values` never decrease, and increase in at least half of their steps.
pub(super) fn resembles_timestamps(values: &[u64]) -> bool {
    let increase_count = values
        .array_windows()
        .filter(|[previous, next]| previous < next)
        .count();
    values.is_sorted() && increase_count >= 2 && 2 * increase_count + 1 >= values.len()
}

/// A column of numbers whose base is unknown.
pub(super) struct SampleColumn<'a> {
    fields: Vec<&'a [u8]>,
}

impl SampleColumn<'_> {
    /// Returns the values of the fields that are decimal, or hex with `0x`.
    pub(super) fn parse_values(&self) -> Vec<u64> {
        self.fields
            .iter()
            .filter_map(|field| FieldCursor::new(field, 0).parse_number_field("").ok())
            .collect()
    }

    /// Returns whether all fields have only decimal digits, so that their base is ambiguous.
    pub(super) fn has_only_decimal_digits(&self) -> bool {
        !self.fields.is_empty()
            && self
                .fields
                .iter()
                .all(|field| parse_decimal(field).is_some())
    }

    /// Returns whether the fields have only decimal digits but are probably hex addresses: they are
    /// zero-padded or cache-line-aligned in hex, and not aligned in decimal.
    pub(super) fn looks_hex(&self) -> bool {
        const MIN_ADDRESS_LEN: usize = 4;
        let mut long_fields = self
            .fields
            .iter()
            .filter(|field| field.len() >= MIN_ADDRESS_LEN);
        let is_aligned_in_hex = long_fields.clone().count() >= 3 && self.is_line_aligned(parse_hex);
        let is_zero_padded = long_fields.any(|field| field.starts_with(b"0"));
        self.has_only_decimal_digits()
            && (is_zero_padded || is_aligned_in_hex)
            && !self.is_line_aligned(parse_decimal)
    }

    /// Returns whether the fields have only decimal digits and are probably decimal addresses: they
    /// are not cache-line-aligned in hex, and are aligned in decimal or too many to lack the
    /// letters a to f by chance.
    pub(super) fn looks_decimal(&self) -> bool {
        const MIN_CONCLUSIVE_COUNT: usize = 32;
        let distinct_count = BTreeSet::from_iter(&self.fields).len();
        let is_conclusive = distinct_count >= MIN_CONCLUSIVE_COUNT
            || distinct_count >= 2 && self.is_line_aligned(parse_decimal);
        self.has_only_decimal_digits() && is_conclusive && !self.is_line_aligned(parse_hex)
    }

    /// Returns whether `parse` converts every field to a multiple of `LINE_SIZE`.
    fn is_line_aligned(&self, parse: fn(&[u8]) -> Option<u64>) -> bool {
        self.fields
            .iter()
            .all(|field| parse(field).is_some_and(|address| address.is_multiple_of(LINE_SIZE)))
    }
}
