//! Comparisons of model results with source values, and their Markdown tables.

/// One quantity, as given by a source and as computed by the model.
#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    /// The name of the quantity, with its unit.
    name: String,
    /// The value in the source.
    pub source_value: f64,
    /// The value from the model.
    pub model_value: f64,
}

impl Comparison {
    pub(crate) fn new(name: impl Into<String>, source_value: f64, model_value: f64) -> Self {
        Self {
            name: name.into(),
            source_value,
            model_value,
        }
    }

    /// Returns the absolute difference, as a fraction of the source value.
    pub fn relative_error(&self) -> f64 {
        if self.model_value == self.source_value {
            0.0
        } else {
            (self.model_value / self.source_value - 1.0).abs()
        }
    }
}

/// Returns the mean of [`Comparison::relative_error`] over `comparisons`.
pub fn mean_relative_error(comparisons: &[Comparison]) -> f64 {
    comparisons
        .iter()
        .map(Comparison::relative_error)
        .sum::<f64>()
        / comparisons.len() as f64
}

/// Formats `comparisons` as a Markdown table whose first column is headed `title`.
pub fn format_comparisons(title: &str, comparisons: &[Comparison]) -> String {
    let rows = comparisons.iter().map(|comparison| {
        vec![
            comparison.name.clone(),
            format_number(comparison.source_value),
            format_number(comparison.model_value),
            format!("{:.1}%", 100.0 * comparison.relative_error()),
        ]
    });
    format_table(&[title, "Source", "pcmdimm", "Difference"], rows)
}

/// Formats `value` with four significant digits, or with all its integer digits if it has more.
pub(crate) fn format_number(value: f64) -> String {
    let decimal_count = (3.0 - value.abs().max(1e-3).log10().floor()).max(0.0) as usize;
    let text = format!("{value:.decimal_count$}");
    if decimal_count == 0 {
        text
    } else {
        text.trim_end_matches('0').trim_end_matches('.').into()
    }
}

/// Formats a Markdown table whose first column is left-aligned and whose others are right-aligned.
pub(crate) fn format_table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let alignments = "--:|".repeat(header.len() - 1);
    let mut table = format!("| {} |\n|---|{alignments}\n", header.join(" | "));
    for row in rows {
        table += &format!("| {} |\n", row.join(" | "));
    }
    table
}
