//! The summary's rows for named phases.

use pcmdimm_units::format::{format_count, format_count_of, format_energy, format_time};

use super::rows::{LabeledRows, mark_assumed};
use crate::statistics::document::{AssumedMetric, Document, Phase};

const MAX_ROW_COUNT: usize = 8;

/// Adds a row for each of the first phases in which time passed, and one that counts the others.
pub(super) fn add_rows(rows: &mut LabeledRows, document: &Document) {
    let all_phases = document.phases.iter();
    let mut phases = all_phases.filter(|phase| phase.elapsed_ns > 0.0);
    for phase in phases.by_ref().take(MAX_ROW_COUNT) {
        rows.add("Phase", describe_phase(document, phase));
    }
    let omitted_count = phases.count() as u64;
    if omitted_count > 0 {
        let omitted = format_count_of(omitted_count, "more phase");
        rows.add("Phase", format!("{omitted}; --stats has all"));
    }
}

/// Formats the name and request counts of `phase`, with its time and energy if `document` is timed.
fn describe_phase(document: &Document, phase: &Phase) -> String {
    let mut parts = Vec::new();
    if let Some(energy_pj) = phase.energy_pj.filter(|_| document.is_timed()) {
        let is_assumed = document.is_assumed(AssumedMetric::Energy);
        let energy = mark_assumed(format_energy(energy_pj.total), is_assumed);
        parts.push(format!("{}, {energy}", format_time(phase.elapsed_ns)));
    }
    if let Some(requests) = phase.requests {
        let reads = format_count(requests.read.count);
        let writes = format_count(requests.write.count);
        parts.push(format!("reads {reads}, writes {writes}"));
    }
    format!("{}: {}", phase.name, parts.join("; "))
}
