//! A sweep as CSV: a row for each workload and design.

use super::result::{COLUMNS, ENERGY, LIFETIME};
use super::{Comparison, SweepResults};

/// The first bytes of every table, which distinguish it from a user's file.
pub const CSV_SIGNATURE: &str = "workload,design,";

/// The headings between those of the metrics and those of the custom metrics.
const COMPARISON_HEADINGS: &str =
    "relative_delay,relative_energy,on_front,statistics,lifetime_is_lower_bound,assumed,warnings";

impl SweepResults {
    /// The table, in RFC 4180's form. No cell that holds a user's text can be read as a formula.
    pub fn to_csv(&self) -> String {
        let mut headings: Vec<_> = self.keys.iter().map(|key| escape_text(key)).collect();
        headings.extend(COLUMNS.map(|(name, _)| name.to_owned()));
        headings.push(COMPARISON_HEADINGS.into());
        headings.extend(
            self.custom_metric_names
                .iter()
                .map(|name| escape_text(name)),
        );
        let mut csv = format!("{CSV_SIGNATURE}{}\r\n", headings.join(","));
        for workload in &self.workloads {
            for comparison in self.compare_designs(workload) {
                csv += &self.format_cells(&workload.name, &comparison).join(",");
                csv += "\r\n";
            }
        }
        csv
    }

    /// Returns the escaped cells of the CSV row for one design's `comparison` under the workload
    /// `workload_name`, in the order of the headings of `to_csv`.
    fn format_cells(&self, workload_name: &str, comparison: &Comparison) -> Vec<String> {
        let &Comparison {
            design_index,
            result,
            relative_cost,
            is_on_front,
        } = comparison;
        let values = &self.designs[design_index].values;
        let assumed_names: Vec<_> = [(ENERGY, "energy"), (LIFETIME, "lifetime")]
            .into_iter()
            .filter_map(|(column, name)| result.is_assumed(column).then_some(name))
            .collect();
        let mut cells = vec![
            escape_text(workload_name),
            escape_text(&self.get_design_label(design_index)),
        ];
        cells.extend(
            (0..self.keys.len())
                .map(|index| escape_text(values.get(index).map_or("", String::as_str))),
        );
        cells.extend(result.metrics.map(format_exact));
        cells.extend([
            format_exact(relative_cost.map(|ratios| ratios.delay)),
            format_exact(relative_cost.map(|ratios| ratios.energy)),
            is_on_front.to_string(),
            escape_text(&result.file),
            result.is_lifetime_lower_bound.to_string(),
            assumed_names.join(" "),
            escape_text(&result.warnings.join(" | ")),
        ]);
        cells.extend(
            (0..self.custom_metric_names.len())
                .map(|index| format_exact(result.get_custom_metric(index))),
        );
        cells
    }
}

/// All digits of `value`, or an empty cell if it is missing or not finite.
fn format_exact(value: Option<f64>) -> String {
    value
        .filter(|value| value.is_finite())
        .map_or(String::new(), |value| value.to_string())
}

/// Quotes `text` as a cell. An apostrophe goes before a formula's first character wherever a
/// spreadsheet may start a cell, which in some locales is also after a semicolon.
fn escape_text(text: &str) -> String {
    let mut cell = String::new();
    let mut is_cell_start = true;
    for character in text.chars() {
        if is_cell_start && "=+-@＝＋－＠".contains(character) {
            cell.push('\'');
        }
        let character = if character.is_control() {
            ' '
        } else {
            character
        };
        cell.push(character);
        is_cell_start =
            character == ';' || is_cell_start && (character.is_whitespace() || character == '"');
    }
    if cell.contains([',', ';', '"']) {
        return format!("\"{}\"", cell.replace('"', "\"\""));
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::escape_text;

    #[test]
    fn no_text_becomes_a_formula_or_another_cell() {
        assert_eq!(escape_text("pcm-ddr"), "pcm-ddr");
        assert_eq!(escape_text("=1+1"), "'=1+1");
        assert_eq!(escape_text("\t@SUM(A1)"), " '@SUM(A1)");
        assert_eq!(escape_text("a;-1"), "\"a;'-1\"");
        assert_eq!(escape_text("zipf,\"x\"\n"), "\"zipf,\"\"x\"\" \"");
    }
}
