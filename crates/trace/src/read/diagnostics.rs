//! Builds the error messages for lines that do not parse.

use std::fmt::Write;

use super::cursor::{Expected, FieldCursor};
use super::sample::{LineSample, SampleLine, has_hex_prefix, parse_decimal, parse_hex};
use super::{detect, plausibility};
use crate::Format;

/// Returns `text` in quotes, truncated, and with its control characters escaped.
pub(super) fn quote_text(text: &[u8]) -> String {
    const MAX_LEN: usize = 60;
    let text = text.trim_ascii();
    let start = String::from_utf8_lossy(&text[..text.len().min(MAX_LEN)]);
    format!("{start:?}{}", if text.len() > MAX_LEN { "..." } else { "" })
}

/// Describes a `line` that is invalid in `format`, because `field` is not what was `expected`.
/// `detected_format` is the format that fits the trace best.
pub(super) fn describe_invalid_line(
    format: Format,
    detected_format: Option<Format>,
    line: &[u8],
    field: &[u8],
    expected: Expected,
) -> String {
    let found = match field {
        [] => "the line is truncated".into(),
        _ => format!("found {}", quote_text(field)),
    };
    let mut text = format!(
        "expected {expected}, but {found}\n  the line: {}",
        quote_text(line)
    );
    let _ = write!(text, "\n  a line of a {format} trace: {}", format.syntax());
    if let Some(detected_format) = detected_format.filter(|&detected| detected != format) {
        text += "\n  ";
        text += &describe_format_mismatch(detected_format);
    } else if format != Format::Lackey {
        if !format.has_separators() {
            text += find_character_hint(line);
        }
        if expected.contains("with 0x")
            && parse_hex(field).is_some()
            && parse_decimal(field).is_none()
            && !has_hex_prefix(field)
        {
            text += "\n  write 0x before an address in hex";
        }
        // Any unfiltered line whose operation is missing parses as a CPU line.
        let is_truncation =
            |other| (format, other) == (Format::RamulatorUnfiltered, Format::RamulatorCpu);
        if let Some(other) =
            detect_line_format(line).filter(|&other| other != format && !is_truncation(other))
        {
            let _ = write!(text, "\n  this line is valid with --format {other}");
        }
    }
    text
}

/// For a sample in which no line parses, returns the index of the line to report and the message.
pub(super) fn describe_unknown_format(sample: &LineSample, name_hints: &[Format]) -> (u64, String) {
    if let Some(found) = sample
        .lines
        .iter()
        .take(2)
        .find_map(describe_spreadsheet_row)
    {
        return found;
    }
    if let Some(closest) = detect::find_closest_format(sample, name_hints) {
        let line = closest.line;
        let field = FieldCursor::new(line.text(), closest.failure.field_start).current_field();
        let mut text = describe_invalid_line(
            closest.format,
            None,
            line.text(),
            field,
            closest.failure.expected,
        );
        text.extend(
            plausibility::find_anomalies(sample, closest.format)
                .map(|anomaly| format!("\n  {anomaly}")),
        );
        text += "\n  that is the closest format, and none matches; select another with --format";
        return (line.index, text);
    }
    let line = sample
        .lines
        .first()
        .map(|line| line.text())
        .unwrap_or_default();
    let mut text = format!(
        "{} is in no known trace format; a line is one of:",
        quote_text(line)
    );
    for format in Format::ALL
        .iter()
        .filter(|&&format| format == format.without_version())
    {
        let _ = write!(text, "\n  {format:<20} {}", format.syntax());
    }
    (0, text + find_character_hint(line))
}

/// Returns `line.index` and an error message if `line` matches the gem5 format or a block trace
/// format after its separators, quotes and numbers are normalized. Spreadsheets alter all three.
fn describe_spreadsheet_row(line: &SampleLine) -> Option<(u64, String)> {
    let text = String::from_utf8_lossy(line.text());
    let cells = text
        .split([',', ';', '\t'])
        .map(|cell| cell.trim_matches([' ', '"']));
    let to_integer_text = |cell: &str| match cell.parse::<f64>() {
        Ok(number) => format!("{number:.0}"),
        Err(_) => cell.into(),
    };
    let normalized_cells: Vec<_> = cells
        .filter(|cell| !cell.is_empty())
        .map(to_integer_text)
        .collect();
    let format = detect_line_format(normalized_cells.join(",").as_bytes())
        .filter(|format| *format == Format::Gem5 || format.is_block_trace())?;
    let problem = format!(
        "{} is nearly a line of a {format} trace: {}\n  separate the fields with single commas, \
         omit quotes, and write each number in whole digits, or a time with a decimal point",
        quote_text(line.text()),
        format.syntax()
    );
    Some((line.index, problem))
}

/// Returns the format that is detected from `line` alone, or `None` if no format parses it.
fn detect_line_format(line: &[u8]) -> Option<Format> {
    detect::detect_format(&LineSample::new(&[line, b"\n"].concat(), 0), &[])
        .map(|detection| detection.format)
}

/// Returns advice if `line` has CSV punctuation or non-ASCII characters outside its comment.
/// Otherwise returns an empty string.
fn find_character_hint(line: &[u8]) -> &'static str {
    let fields = line.split(|&byte| byte == b'#').next().unwrap_or_default();
    if fields.iter().any(|byte| b",;\"".contains(byte)) {
        "\n  separate the fields with spaces or tabs, and omit commas, semicolons and quotes"
    } else if !fields.is_ascii() {
        "\n  only a comment, after #, may contain non-ASCII characters"
    } else {
        ""
    }
}

/// Returns the advice for a `--format` option that differs from `detected_format`.
pub(super) fn describe_format_mismatch(detected_format: Format) -> String {
    format!("this looks like a {detected_format} trace; omit --format to detect it")
}
