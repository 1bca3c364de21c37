//! The hotspots of one run or several: tables, flame graphs, and the formats of other viewers.

mod export;
mod flame;
mod tables;

use maud::{Html, html};
use pcmdimm_device::statistics::document::hotspots::{
    CostMetrics, HotspotLocation, HotspotRow, StackKey,
};
use pcmdimm_units::format::format_time;

use super::{Metric, Run};
use crate::format::{Formatter, format_total};
use crate::html::{Width, render_section};

// No run's statistics reach these limits. A malformed file could otherwise give gigabytes of text.
const MAX_STACK_COUNT: usize = 4096;
const MAX_STACK_DEPTH: usize = 64;
const MAX_NAME_LEN: usize = 200;

/// The frame that represents the stacks that were too small to be stored.
const OTHER_STACKS: &str = "[lesser stacks]";

/// One field of [`CostMetrics`].
struct HotspotMetric {
    /// The JSON key, by which a user selects the metric.
    name: &'static str,
    get_value: fn(&CostMetrics) -> f64,
    heading: &'static str,
    format: Formatter,
}

macro_rules! define_metric {
    ($field:ident, $heading:literal, $format:ident) => {
        HotspotMetric {
            name: stringify!($field),
            get_value: |costs| costs.$field.or_zero(),
            heading: $heading,
            format: $format,
        }
    };
}

const METRICS: [HotspotMetric; 9] = [
    define_metric!(stall_ns, "Stalled", format_time),
    define_metric!(load_stall_ns, "On loads", format_time),
    define_metric!(fence_stall_ns, "On fences", format_time),
    define_metric!(lines_written, "Lines written", format_total),
    define_metric!(wear, "Wear", format_total),
    define_metric!(partial_writes, "Partial writes", format_total),
    define_metric!(redundant_flushes, "Redundant flushes", format_total),
    define_metric!(redundant_fences, "Redundant fences", format_total),
    define_metric!(write_back_stall_ns, "On write-backs", format_time),
];

/// The names of the metrics that [`Run::to_folded_stacks`] accepts.
pub fn list_hotspot_metrics() -> impl Iterator<Item = &'static str> {
    METRICS.iter().map(|metric| metric.name)
}

/// Renders the flame graphs and the tables, if any run has hotspots.
pub(super) fn render(runs: &[Run]) -> Option<Html> {
    let caption = "A bar is as wide as a function's share, and its callees are below it.";
    runs.iter().any(Run::has_hotspots).then(|| {
        html! {
            (render_section("Flame graph", caption, Width::Full, flame::render(runs)))
            (tables::render(runs))
        }
    })
}

/// The value of each of [`METRICS`] in `costs`.
fn get_values(costs: &CostMetrics) -> [f64; METRICS.len()] {
    METRICS.map(|metric| (metric.get_value)(costs))
}

fn list_stacks(run: &Run) -> impl Iterator<Item = &HotspotRow<StackKey>> {
    run.document()
        .hotspots
        .iter()
        .flat_map(|hotspots| &hotspots.stacks)
        .take(MAX_STACK_COUNT)
}

/// The source locations to which the stacks of `run` refer by index.
fn get_locations(run: &Run) -> &[HotspotLocation] {
    run.document()
        .hotspots
        .as_ref()
        .map_or(&[], |hotspots| &hotspots.locations)
}

/// The names of the functions on `stack`, outermost first. A stack with no locations gives the
/// placeholder `OTHER_STACKS`.
fn list_function_names<'a>(run: &'a Run, stack: &StackKey) -> Vec<&'a str> {
    let names: Vec<_> = (stack.location_indices.iter().take(MAX_STACK_DEPTH))
        .filter_map(|&index| get_locations(run).get(index))
        .map(|location| &location.function[..location.function.floor_char_boundary(MAX_NAME_LEN)])
        .collect();
    if names.is_empty() {
        vec![OTHER_STACKS]
    } else {
        names
    }
}
