//! The summary's rows for the source lines with the highest costs.

use std::path::Path;

use pcmdimm_units::format::{format_count, format_percent, format_time};

use super::rows::LabeledRows;
use crate::statistics::document::Document;
use crate::statistics::document::hotspots::{CostMetrics, HotspotLocation};

/// The maximum number of source lines for each cost.
const MAX_LISTED_COUNT: usize = 3;
/// A source line is listed only if its share of a cost is greater than this.
const MIN_SHARE: f64 = 0.01;

/// Adds the source lines with the largest share of each cost, if the run has hotspots.
pub(super) fn add_rows(rows: &mut LabeledRows, document: &Document) {
    let Some(tables) = document.hotspots.as_ref().map(|section| &section.whole_run) else {
        return;
    };
    // `unit` is `None` for a time in nanoseconds.
    let mut add_cost = |label, unit: Option<&str>, get_cost: fn(&CostMetrics) -> f64| {
        let total = get_cost(&tables.total);
        let mut lines = Vec::from_iter(&tables.lines);
        lines.retain(|line| get_cost(&line.costs) > total * MIN_SHARE);
        lines.sort_by(|left, right| get_cost(&right.costs).total_cmp(&get_cost(&left.costs)));
        for (index, line) in lines.iter().take(MAX_LISTED_COUNT).enumerate() {
            let cost = get_cost(&line.costs);
            let share = format_percent(cost, total);
            let amount = match unit {
                Some(unit) => format!("{} {unit}", format_count(cost as u64)),
                None => format_time(cost),
            };
            let location = format_location(&line.key).replace(char::is_control, " ");
            let label = if index == 0 { label } else { "" };
            rows.add(label, format!("{share:>6}  {amount}  {location}"));
        }
    };
    add_cost("Stalls", None, |costs| costs.stall_ns);
    add_cost("Writes by", Some("lines"), |costs| {
        costs.lines_written as f64
    });
    add_cost("Wear by", Some("lines"), |costs| costs.wear as f64);
    add_cost("Redundant", Some("flushes"), |costs| {
        costs.redundant_flushes as f64
    });
    add_cost("Redundant", Some("fences"), |costs| {
        costs.redundant_fences as f64
    });
}

/// Formats the function with its file name and line, or else with its object file.
fn format_location(location: &HotspotLocation) -> String {
    let function = &location.function;
    if let Some(path) = &location.file
        && let Some(file_name) = Path::new(path).file_name()
        && let Some(line) = location.line
    {
        format!("{function} ({}:{line})", file_name.display())
    } else if function.starts_with('[') {
        function.clone()
    } else {
        format!("{function} in {}", location.object)
    }
}
