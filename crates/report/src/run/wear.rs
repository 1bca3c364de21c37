//! The wear heat map, and the lifetime.

use maud::{Html, html};
use pcmdimm_device::statistics::document::AssumedMetric;
use pcmdimm_units::format::format_years;

use super::{Metric, Run, get_metric};
use crate::format::{format_size, format_total};
use crate::html::{Width, render_key, render_section};

// No run's statistics reach these limits. They bound the page for a malformed file.
const MAX_CELL_COUNT: usize = 16_384;
const MAX_ASSUMPTION_COUNT: usize = 16;

const MAX_COLUMN_COUNT: usize = 64;

/// Renders each run's lifetime and wear heat map. All maps share one color scale.
pub(super) fn render(runs: &[Run]) -> Html {
    let max_writes = runs.iter().flat_map(list_cell_writes).fold(0.0, f64::max);
    let body = html! {
        @for (index, run) in runs.iter().enumerate() {
            h3 { (render_key(index, run.name())) }
            p { (render_lifetime(run)) (describe_assumptions(run)) }
            @if list_cell_writes(run).any(|writes| writes > 0.0) { (render_heat_map(run, max_writes)) }
        }
        @if max_writes > 1.0 {
            div.legend { "1" span.ramp {} (format_total(max_writes)) " writes, on a logarithmic scale" }
        }
    };
    let caption = "The media from left to right and top to bottom. A cell shows its most worn line; \
                   grey was never written.";
    render_section("Wear and lifetime", caption, Width::Half, body)
}

/// The write count of the most worn line in each cell of the wear map.
fn list_cell_writes(run: &Run) -> impl Iterator<Item = f64> {
    let cells = run.model().wear.map.cells.iter().take(MAX_CELL_COUNT);
    cells.map(|cell| cell.max_writes.into())
}

/// Renders a sentence with the estimated lifetime of the module under `run`, or the reason why
/// there is none.
fn render_lifetime(run: &Run) -> Html {
    let format_lifetime = |years| run.mark_if_assumed(AssumedMetric::Lifetime, format_years(years));
    let Some(lifetime) = get_metric!(run, wear.lifetime_years) else {
        let is_null =
            pcmdimm_device::stored_metric!(run.stored(), wear.lifetime_years) == Some(None);
        return html! {
            @if is_null { "Nothing was written to the media." }
            @else if !run.is_timed() { "A lifetime needs modelled time, which this run lacks." }
            @else { "The file gives no lifetime." }
        };
    };
    if run.is_lifetime_lower_bound() {
        return html! {
            "The module lasts " b { "at least " (format_lifetime(lifetime)) } " under this workload. "
            "Most writes reached the media only at shutdown, so a longer run gives a better estimate."
        };
    }
    html! {
        "The first line wears out in " b { (format_lifetime(lifetime)) } " under this workload"
        @if let Some((low, high)) = run.get_lifetime_range() {
            " (" (format_years(low)) " to " (format_years(high)) ")"
        }
        @if let Some(years) = get_metric!(run, wear.failure_years).filter(|&years| years != lifetime) {
            "; with the weak lines and the spares, a write is lost in " (format_lifetime(years))
        }
        @if let Some(years) = get_metric!(run, wear.ideal_lifetime_years) {
            "; with even wear, in " (format_lifetime(years))
        }
        "."
    }
}

/// A sentence with the lifetime's assumptions, or an empty string if it has none.
fn describe_assumptions(run: &Run) -> String {
    let assumptions = run
        .model()
        .wear
        .lifetime_assumes
        .iter()
        .take(MAX_ASSUMPTION_COUNT);
    let clauses: Vec<_> = assumptions.map(ToString::to_string).collect();
    if clauses.is_empty() {
        return String::new();
    }
    format!(" This assumes that {}.", clauses.join("; "))
}

/// Renders the wear map of `run`, on a logarithmic color scale that ends at `max_writes`.
fn render_heat_map(run: &Run, max_writes: f64) -> Html {
    let cell_bytes = run.model().wear.map.cell_bytes.or_zero();
    let cell_count = list_cell_writes(run).count();
    let row_count = cell_count.div_ceil(MAX_COLUMN_COUNT).max(1);
    html! {
        div.heat style={ "--n:" (cell_count.div_ceil(row_count)) } role="img" aria-label="Wear heat map" {
            @for (index, writes) in list_cell_writes(run).enumerate() {
                @if writes > 0.0 {
                    @let heat = if max_writes > 1.0 { writes.max(1.0).log(max_writes) } else { 0.0 };
                    @let start = format_size(cell_bytes * index as f64);
                    i style=(format!("--h:{:.0}%", 100.0 * heat))
                        title={ "From " (start) ": " (writes) " writes" } {}
                } @else {
                    i {}
                }
            }
        }
    }
}
