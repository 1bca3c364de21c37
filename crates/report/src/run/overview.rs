//! The table of the main metrics, with a column for each run.

use maud::{Html, html};
use pcmdimm_device::statistics::document::AssumedMetric;
use pcmdimm_units::format::{
    format_bandwidth, format_energy, format_power, format_time, format_years,
};

use super::{Run, get_latency, get_metric, render_run_table, select_width};
use crate::format::{Formatter, MISSING, format_ratio, format_share, format_total};
use crate::html::{render_section, render_text};

const MAX_COMMAND_LEN: usize = 200;

/// A row's heading, how to get its value from a run, and how to format that.
type MetricRow = (&'static str, fn(&Run) -> Option<f64>, Formatter);

#[rustfmt::skip]
const METRIC_ROWS: &[MetricRow] = &[
    ("Elapsed time", |run| get_metric!(run, elapsed_ns), format_time),
    ("Reads", |run| get_metric!(run, requests.read.count), format_total),
    ("Writes", |run| get_metric!(run, requests.write.count), format_total),
    ("Bandwidth", Run::compute_bandwidth, format_bandwidth),
    ("Read latency, mean", |run| get_latency!(run, read, mean), format_time),
    ("Read latency, 99%", |run| get_latency!(run, read, p99), format_time),
    ("Write latency, mean", |run| get_latency!(run, write, mean), format_time),
    ("Write latency, 99%", |run| get_latency!(run, write, p99), format_time),
    ("Wait for a credit, reads", |run| omit_zero(get_metric!(run, requests.read.wait_ns.mean)), format_time),
    ("Wait for a credit, writes", |run| omit_zero(get_metric!(run, requests.write.wait_ns.mean)), format_time),
    ("Flush latency, mean", |run| get_latency!(run, flush, mean), format_time),
    ("Near-memory hits", Run::compute_near_hit_rate, format_share),
    ("Row-buffer hits", Run::compute_row_buffer_hit_rate, format_share),
    ("Energy", |run| get_metric!(run, energy_pj.total), format_energy),
    ("Power", Run::compute_power, format_power),
    ("Lifetime", |run| get_metric!(run, wear.lifetime_years), format_years),
    ("Corrected errors", |run| omit_zero(get_metric!(run, errors.corrected)), format_total),
    ("Uncorrectable errors", |run| omit_zero(get_metric!(run, errors.uncorrectable)), format_total),
];

fn omit_zero(value: Option<f64>) -> Option<f64> {
    value.filter(|&value| value > 0.0)
}

/// Renders the overview table, with a column for each run and ratios to the first. A metric that no
/// run has is omitted.
pub(super) fn render(runs: &[Run]) -> Html {
    let build_row = |heading: &str, render_cell: &dyn Fn(&Run) -> Html| {
        let mut row = vec![render_text(heading)];
        row.extend(runs.iter().map(render_cell));
        row
    };
    let render_profile = |run: &Run| render_text(run.document().profile().unwrap_or(MISSING));
    let mut rows = vec![build_row("Profile", &render_profile)];
    if runs.iter().any(|run| run.document().command.is_some()) {
        rows.push(build_row("Command", &render_command));
    }
    if runs.iter().any(|run| !run.is_complete() || !run.is_timed()) {
        rows.push(build_row("Status", &render_status));
    }
    for row @ (heading, get_value, _) in METRIC_ROWS {
        if runs.iter().any(|run| get_value(run).is_some()) {
            rows.push(build_row(heading, &|run| render_metric(row, run, &runs[0])));
        }
    }
    let table = render_run_table(runs, "Run", &rows);
    render_section("Overview", &format_caption(runs), select_width(runs), table)
}

/// Renders the value of `row` for `run`, with its ratio to that of `reference` and its qualifiers.
fn render_metric(row: &MetricRow, run: &Run, reference: &Run) -> Html {
    let &(heading, get_value, format) = row;
    let Some(value) = get_value(run) else {
        return render_text(MISSING);
    };
    let is_lifetime = heading == "Lifetime";
    let is_lower_bound = |run: &Run| is_lifetime && run.is_lifetime_lower_bound();
    let is_assumed = match heading {
        "Energy" | "Power" => run.document().is_assumed(AssumedMetric::Energy),
        _ => is_lifetime && run.document().is_assumed(AssumedMetric::Lifetime),
    };
    let ratio = get_value(reference)
        .filter(|_| !is_lower_bound(run) && !is_lower_bound(reference))
        .map(|reference_value| value / reference_value)
        .filter(|ratio| ratio.is_normal() && (ratio - 1.0).abs() > 0.005);
    html! {
        @if is_lower_bound(run) { "at least " }
        (format(value))
        @if let Some(ratio) = ratio { " " small { (format_ratio(ratio)) } }
        @if let Some((low, high)) = run.get_lifetime_range().filter(|_| is_lifetime) {
            " " small.range { "(" (format_years(low)) " to " (format_years(high)) ")" }
        }
        // The marker has a line of its own, so that two runs fit side by side on a phone.
        @if is_assumed { small.range { " (assumed)" } }
    }
}

/// Returns the overview's notes on mostly idle runs and on guests' runs. Empty if neither applies.
fn format_caption(runs: &[Run]) -> String {
    let mut sentences = Vec::new();
    if runs.iter().any(Run::is_mostly_idle) {
        sentences.push(
            "The module was mostly idle, as while a program starts. Elapsed time, bandwidth, energy \
             and lifetime include that, so compare the latencies.",
        );
    }
    if runs.iter().any(|run| run.document().cpu.is_some()) {
        sentences.push(
            "Each 64 B line of far memory is a request, the kernel's too, as when it clears a new file.",
        );
    }
    sentences.join(" ")
}

fn render_status(run: &Run) -> Html {
    html! {
        @if run.is_complete() { "complete" } @else { "incomplete" }
        @if !run.document().run.is_measured { ", not measured" }
        @else if !run.is_timed() { ", not timed" }
    }
}

fn render_command(run: &Run) -> Html {
    let arguments = run.document().command.as_deref().unwrap_or_default();
    let command: String = arguments.join(" ").chars().take(MAX_COMMAND_LEN).collect();
    html! { code.command { (command) } }
}
