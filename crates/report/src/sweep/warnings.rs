//! The warnings of a sweep: those of its runs, and those that follow from comparing them.

use std::collections::BTreeMap;

use super::{DesignResult, SweepResults, WorkloadResults};

/// The maximum number of distinct warnings that are listed for one workload. The CSV has them all.
const MAX_LISTED_WARNINGS: usize = 20;

/// The maximum number of designs that one warning names.
const MAX_NAMED_DESIGNS: usize = 3;

const LOWER_BOUND_WARNING: &str =
    "the lifetime is only a lower bound, since most writes reached the media at shutdown";

impl SweepResults {
    /// The warnings of all workloads, a line each.
    pub fn list_all_warnings(&self) -> Vec<String> {
        self.workloads
            .iter()
            .flat_map(|workload| self.list_warnings(workload))
            .collect()
    }

    /// Each distinct warning of `workload` once, with the designs that have it.
    pub(super) fn list_warnings(&self, workload: &WorkloadResults) -> Vec<String> {
        let mut designs_by_warning = BTreeMap::<&str, Vec<usize>>::new();
        for (design_index, result) in workload.results.iter().enumerate() {
            for warning in list_run_warnings(result) {
                designs_by_warning
                    .entry(warning)
                    .or_default()
                    .push(design_index);
            }
        }
        // The most common come first, so that the limit omits only rare ones.
        let mut groups = Vec::from_iter(designs_by_warning);
        groups.sort_by_key(|(_, design_indices)| std::cmp::Reverse(design_indices.len()));
        let mut lines = Vec::from_iter(describe_trace_bound_designs(workload));
        lines.extend(
            groups
                .iter()
                .take(MAX_LISTED_WARNINGS)
                .map(|(warning, design_indices)| {
                    format!(
                        "{} on {}: {warning}",
                        workload.name,
                        self.format_design_names(design_indices)
                    )
                }),
        );
        if let omitted_count @ 1.. = groups.len().saturating_sub(MAX_LISTED_WARNINGS) {
            lines.push(format!(
                "{}: {omitted_count} more warnings are in results.csv",
                workload.name
            ));
        }
        lines
    }

    /// Lists at most `MAX_NAMED_DESIGNS` of the designs by name, followed by a count of the rest.
    fn format_design_names(&self, design_indices: &[usize]) -> String {
        if design_indices.len() == self.designs.len() {
            return "every design".into();
        }
        let names = design_indices
            .iter()
            .take(MAX_NAMED_DESIGNS)
            .map(|&index| self.describe_design(index));
        let names = Vec::from_iter(names).join(", ");
        match design_indices.len().saturating_sub(MAX_NAMED_DESIGNS) {
            0 => names,
            omitted_count => format!("{names} and {omitted_count} more"),
        }
    }
}

/// Iterates over the warnings of `result`, followed by one if its lifetime is only a lower bound.
fn list_run_warnings(result: &DesignResult) -> impl Iterator<Item = &str> {
    // A mean of several workloads has no file, and their own sections have its warning.
    let is_lower_bound = result.is_lifetime_lower_bound && !result.file.is_empty();
    result
        .warnings
        .iter()
        .map(String::as_str)
        .chain(is_lower_bound.then_some(LOWER_BOUND_WARNING))
}

/// Returns a warning if, on more than one design, the delay of `workload` is set by the trace's own
/// timestamps and not by the module.
fn describe_trace_bound_designs(workload: &WorkloadResults) -> Option<String> {
    let trace_bound_count = workload
        .results
        .iter()
        .filter(|result| result.is_trace_bound)
        .count();
    (trace_bound_count > 1).then(|| {
        format!(
            "The trace's own times set the delay of {} on {trace_bound_count} of {} designs, so compare \
             their latencies, and not their delays.",
            workload.name,
            workload.results.len()
        )
    })
}
