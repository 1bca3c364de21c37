//! The table of named phases.

use maud::Html;
use pcmdimm_device::statistics::document::{AssumedMetric, Phase};
use pcmdimm_units::format::{format_energy, format_time};

use super::{Metric, Run};
use crate::format::{format_optional, format_size};
use crate::html::{Width, render_key, render_section, render_table, render_text};

/// No run has more phases.
const MAX_PHASE_COUNT: usize = 256;

const HEADINGS: [&str; 8] = [
    "Phase",
    "Run",
    "Time",
    "Stalled",
    "Read",
    "Written",
    "To the media",
    "Energy",
];

/// Renders a row for each phase of each run, if there is any.
pub(super) fn render(runs: &[Run]) -> Option<Html> {
    let mut rows = Vec::new();
    for name in list_names(runs) {
        for (run_index, run) in runs.iter().enumerate() {
            let Some(phase_index) = find_index(run, name) else {
                continue;
            };
            let mut row = vec![render_text(name), render_key(run_index, run.name())];
            row.extend(format_cells(run, &run.document().phases[phase_index]).map(render_text));
            rows.push(row);
        }
    }
    let table = render_table(&HEADINGS.map(render_text), &rows);
    (!rows.is_empty()).then(|| render_section("Phases", "", Width::Full, table))
}

/// The distinct names of the phases that took time or belong to an untimed run, in order.
pub(super) fn list_names(runs: &[Run]) -> Vec<&str> {
    let mut names = Vec::new();
    for run in runs {
        for phase in list_phases(run) {
            let is_listed = phase.elapsed_ns.or_zero() > 0.0 || !run.is_timed();
            if is_listed && !names.contains(&phase.name.as_str()) {
                names.push(&phase.name);
            }
        }
    }
    names
}

/// The index of the phase `name` in `run`.
pub(super) fn find_index(run: &Run, name: &str) -> Option<usize> {
    list_phases(run).position(|phase| phase.name == name)
}

fn list_phases(run: &Run) -> impl Iterator<Item = &Phase> {
    run.document().phases.iter().take(MAX_PHASE_COUNT)
}

/// Formats the elapsed time, stall time, bytes read, bytes written, bytes written to the media and
/// energy of `phase`. A value that `run` lacks is shown as a dash.
fn format_cells(run: &Run, phase: &Phase) -> [String; 6] {
    let format_duration =
        |ns: Option<f64>| format_optional(ns.filter(|_| run.is_timed()), format_time);
    let format_byte_count =
        |bytes: Option<u64>| format_optional(bytes.and_then(u64::to_valid), format_size);
    let energy_pj = phase.energy_pj.and_then(|energy| energy.total.to_valid());
    [
        format_duration(phase.elapsed_ns.to_valid()),
        format_duration(
            phase
                .cpu
                .and_then(|cpu| cpu.counts.far_stalled_ns.to_valid()),
        ),
        format_byte_count(phase.requests.map(|requests| requests.read.bytes)),
        format_byte_count(phase.requests.map(|requests| requests.write.bytes)),
        format_byte_count(phase.media.map(|media| media.bytes_written)),
        format_optional(energy_pj, |pj| {
            run.mark_if_assumed(AssumedMetric::Energy, format_energy(pj))
        }),
    ]
}
