//! Latency distributions, and bandwidth over time.

use maud::{Html, html};
use pcmdimm_controller::statistics::{RequestStatistics, RequestsByKind};
use pcmdimm_units::format::{format_bandwidth, format_time};

use super::{Metric, Run, render_run_legend};
use crate::chart::{Axis, LineStyle, Plot, Point};
use crate::format::format_share;
use crate::html::{Width, render_section};

/// The maximum number of points in a bandwidth curve. More would show mostly noise.
const MAX_STEP_COUNT: usize = 128;

/// Renders the histograms of the kind of request that `select_kind` returns, if any run has one.
pub(super) fn render_latency(
    runs: &[Run],
    select_kind: fn(&RequestsByKind) -> &RequestStatistics,
    heading: &str,
) -> Option<Html> {
    let curves: Vec<_> = runs
        .iter()
        .map(|run| trace_histogram(select_kind(&run.model().requests)))
        .collect();
    let points = curves.concat();
    if points.is_empty() {
        return None;
    }
    let mut plot = Plot::new(
        Axis::logarithmic("Latency", format_time, points.iter().map(|point| point.x)),
        Axis::from_zero(
            "Share of the requests",
            format_share,
            points.iter().map(|point| point.y),
        ),
    );
    for (index, (run, curve)) in runs.iter().zip(&curves).enumerate() {
        let latency = &select_kind(&run.model().requests).latency_ns;
        let median = format_time(latency.p50.or_zero());
        let max = format_time(latency.max.or_zero());
        let tooltip = format!("{}: median {median}, maximum {max}", run.name());
        plot.add_line(index, LineStyle::Solid, &tooltip, curve);
    }
    let caption = "From acceptance to completion, with eight buckets for each power of two.";
    Some(render_plot(runs, heading, caption, &plot))
}

/// Renders the read and write bandwidth of each run, if any has modelled time.
pub(super) fn render_bandwidth(runs: &[Run]) -> Option<Html> {
    if !runs.iter().any(Run::is_timed) {
        return None;
    }
    let trace_both = |run: &Run| {
        let timeline = &run.model().timeline;
        [&timeline.read_bytes, &timeline.write_bytes]
            .map(|intervals| trace_bandwidth(run, intervals))
    };
    let mut curves: Vec<_> = runs.iter().map(trace_both).collect();
    let end_times = curves
        .iter()
        .flatten()
        .filter_map(|curve| Some(curve.last()?.x));
    let min_end_ns = end_times.clone().fold(f64::INFINITY, f64::min);
    let max_end_ns = end_times.fold(0.0, f64::max);
    // On a common time axis, a much shorter run would be a spike at the origin.
    let x_axis = if max_end_ns > 10.0 * min_end_ns {
        for curve in curves.iter_mut().flatten() {
            let end_ns = curve.last().map_or(1.0, |last| last.x);
            curve.iter_mut().for_each(|point| point.x /= end_ns);
        }
        Axis::from_zero("Share of each run's elapsed time", format_share, [1.0])
    } else {
        Axis::from_zero("Time", format_time, [max_end_ns])
    };
    let rates = curves.iter().flatten().flatten().map(|point| point.y);
    let mut plot = Plot::new(
        x_axis,
        Axis::from_zero("Bandwidth", format_bandwidth, rates),
    );
    for (index, (run, [reads, writes])) in runs.iter().zip(&curves).enumerate() {
        plot.add_line(
            index,
            LineStyle::Solid,
            &format!("{}: reads", run.name()),
            reads,
        );
        plot.add_line(
            index,
            LineStyle::Dashed,
            &format!("{}: writes", run.name()),
            writes,
        );
    }
    Some(render_plot(
        runs,
        "Bandwidth over time",
        "Reads are solid, writes dashed.",
        &plot,
    ))
}

fn render_plot(runs: &[Run], heading: &str, caption: &str, plot: &Plot) -> Html {
    let body = html! { (plot.render()) (render_run_legend(runs)) };
    render_section(heading, caption, Width::Half, body)
}

/// Returns the outline of the latency histogram of `requests`, as points of latency in nanoseconds
/// and share of the requests. It falls to zero between buckets that are not adjacent.
fn trace_histogram(requests: &RequestStatistics) -> Vec<Point> {
    let request_count = requests.count.or_zero().max(1.0);
    let mut curve: Vec<Point> = Vec::new();
    for bucket in &requests.latency_ns.histogram {
        let Some((from, to)) = bucket.from.to_valid().zip(bucket.to.to_valid()) else {
            continue;
        };
        let share = bucket.count.or_zero() / request_count;
        if curve.pop_if(|last| last.x == from).is_none() {
            curve.push(Point::new(from, 0.0));
        }
        curve.extend([
            Point::new(from, share),
            Point::new(to, share),
            Point::new(to, 0.0),
        ]);
    }
    curve
}

/// Converts `intervals`, the bytes in each interval of the timeline of `run`, to points of time in
/// nanoseconds and bytes per second. It merges intervals into at most `MAX_STEP_COUNT` steps, with
/// a point at the middle of each, and extends the curve to both ends of the run.
fn trace_bandwidth(run: &Run, intervals: &[u64]) -> Vec<Point> {
    let intervals_per_step = intervals.len().div_ceil(MAX_STEP_COUNT).max(1);
    let step_ns = run.model().timeline.interval_ns.or_zero() * intervals_per_step as f64;
    let end_ns = run.elapsed_ns();
    let sum_bytes = |step: &[u64]| step.iter().map(|bytes| bytes.or_zero()).sum();
    let mut steps: Vec<f64> = intervals
        .chunks(intervals_per_step)
        .map(sum_bytes)
        .collect();
    // The last step is partial, and alone would exaggerate the few bytes in it.
    if let [.., previous, last] = &mut steps[..] {
        *previous += *last;
        steps.pop();
    }
    let mut curve = Vec::new();
    for (index, bytes) in steps.iter().enumerate() {
        let start_ns = step_ns * index as f64;
        let duration_ns = if index + 1 == steps.len() {
            end_ns - start_ns
        } else {
            step_ns
        };
        if duration_ns > 0.0 {
            curve.push(Point::new(
                start_ns + duration_ns / 2.0,
                bytes * 1e9 / duration_ns,
            ));
        }
    }
    if let (Some(&first), Some(&last)) = (curve.first(), curve.last()) {
        curve.insert(0, Point::new(0.0, first.y));
        curve.push(Point::new(end_ns, last.y));
    }
    curve
}
