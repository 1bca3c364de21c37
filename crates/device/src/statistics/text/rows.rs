//! The layout of the summary's rows, and formatting that several rows share.

use std::fmt::Display;

use pcmdimm_units::format::format_percent;

/// Lines of text, most of which are indented and have a label in their first column.
#[derive(Default)]
pub(crate) struct LabeledRows {
    lines: Vec<String>,
}

impl LabeledRows {
    pub(crate) fn add(&mut self, label: &str, text: impl Display) {
        self.lines.push(format!("  {label:<12} {text}"));
    }

    /// Adds a row, unless `text` is `None`.
    pub(crate) fn add_optional(&mut self, label: &str, text: Option<String>) {
        if let Some(text) = text {
            self.add(label, text);
        }
    }

    /// Adds `line` without indentation or a label.
    pub(super) fn add_raw_line(&mut self, line: String) {
        self.lines.push(line);
    }

    /// Joins the lines, without a final newline.
    pub(crate) fn into_text(self) -> String {
        self.lines.join("\n")
    }
}

/// Appends a marker to the `text` of a metric if it is computed from assumed parameters.
pub fn mark_assumed(text: String, is_assumed: bool) -> String {
    if is_assumed {
        text + " (assumed)"
    } else {
        text
    }
}

/// Formats each of the named `parts` with its percentage of their sum, largest first. Omits the
/// parts that are less than the sum divided by `cutoff_divisor`.
pub(super) fn format_shares(parts: &mut [(&str, f64)], cutoff_divisor: f64) -> Vec<String> {
    parts.sort_by(|(_, left), (_, right)| right.total_cmp(left));
    let total: f64 = parts.iter().map(|(_, amount)| amount).sum();
    parts
        .iter()
        .filter(|(_, amount)| *amount >= total / cutoff_divisor)
        .map(|(name, amount)| format!("{name} {}", format_percent(*amount, total)))
        .collect()
}
