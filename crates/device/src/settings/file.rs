//! Reading a TOML configuration file, in any form in which editors save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde_json::Value;

use super::assignments::{Assignments, flatten_tree};
use super::error::{SettingsError, truncate_for_message};

/// The maximum length of a configuration file, in bytes.
const MAX_FILE_LEN: u64 = 1 << 20;

/// Returns the assignments in the file at `path`, in order.
pub(super) fn read_assignments(path: &Path) -> Result<Assignments, SettingsError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes))
        .map_err(|error| SettingsError::UnreadableFile(error.to_string()))?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        return Err(SettingsError::FileTooLarge);
    }
    parse_assignments(&decode_text(&bytes))
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Normalizes line endings, and the zero-width and
/// non-breaking spaces that pasting introduces.
///
/// Bytes of a legacy code page become U+FFFD, which is harmless in a comment and invalid in a value.
fn decode_text(bytes: &[u8]) -> String {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    text.trim_end_matches(['\0', '\x1a'])
        .replace(['\u{feff}', '\u{200b}'], "")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace('\u{a0}', " ")
}

/// Returns the assignments in the TOML document `text`, with dotted keys.
pub(super) fn parse_assignments(text: &str) -> Result<Assignments, SettingsError> {
    let table = text
        .parse()
        .map_err(|error| to_syntax_error(text, &error))?;
    Ok(flatten_tree(to_json(toml::Value::Table(table))))
}

/// Parses `text` as a single TOML value, such as a list.
pub(super) fn parse_toml_value(text: &str) -> Option<Value> {
    text.parse().ok().map(to_json)
}

/// Converts `value`. Dates and non-finite floats, which JSON lacks, become strings.
fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(table) => table
            .into_iter()
            .map(|(key, value)| (key, to_json(value)))
            .collect(),
        other => other.to_string().into(),
    }
}

/// Adds the offending line of `text` to the parser's `error`, with a hint for common mistakes.
fn to_syntax_error(text: &str, error: &toml::de::Error) -> SettingsError {
    let text_before = error.span().and_then(|span| text.get(..span.start));
    let line_index = text_before.unwrap_or_default().matches('\n').count();
    let line = text.lines().nth(line_index).unwrap_or_default().trim();
    let hint = match line.split_once('=').map(|(_, value)| value.trim()) {
        _ if text.contains('\0') => "this is not a text file",
        _ if line.contains(['“', '”', '‘', '’']) => "use straight quotes (\")",
        None if line.starts_with('[') => "a section is written once, as in [media]",
        None => "a line is KEY = VALUE, a [section], or a comment that starts with #",
        Some(value) if value.starts_with(['"', '\'', '[', '{']) => "the file must be TOML",
        Some(_) => {
            "names, and numbers with units, suffixes or commas, take quotes, as in size = \"4GiB\"; \
             plain numbers, true and false do not"
        }
    };
    SettingsError::Syntax {
        line_number: line_index + 1,
        line: truncate_for_message(line),
        message: error.message().to_owned(),
        hint,
    }
}
