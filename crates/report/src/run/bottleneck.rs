//! Describes what limited each run.

use maud::{Html, html};
use pcmdimm_device::statistics::document::AssumedMetric;
use pcmdimm_units::format::{format_count, format_number, format_time, format_years};

use super::statistics::checked_divide;
use super::{Metric, Run, get_metric, select_width};
use crate::format::format_share;
use crate::html::{render_key, render_section};

/// A lifetime below a server's service life gets a remark.
const SERVICE_LIFE_YEARS: f64 = 5.0;
/// A few page faults cause this much lag.
const NEGLIGIBLE_LAG_NS: f64 = 1e6;
/// A longer request spends its time in bursts, not in the array.
const MAX_SHORT_REQUEST_BYTES: f64 = 128.0;

/// One component of the requests' latency.
struct LatencyCause {
    total_ns: f64,
    /// Completes "A request spent 40% of its time ...".
    description: &'static str,
    /// Given only where it helps on every profile and workload of the tests. Whether more channels,
    /// banks or buffers help depends on the addresses, which the statistics do not hold.
    advice: Option<Html>,
}

/// Renders the section that says what limited each of `runs`.
pub(super) fn render(runs: &[Run]) -> Html {
    let body = html! {
        @for (index, run) in runs.iter().enumerate() {
            h3 { (render_key(index, run.name())) }
            (render_run(run))
        }
    };
    let heading = if runs.len() == 1 {
        "What limited this run"
    } else {
        "What limited each run"
    };
    render_section(heading, "", select_width(runs), body)
}

/// Renders the bottleneck of `run` with its evidence, then any remarks and warnings.
fn render_run(run: &Run) -> Html {
    let (bottleneck, evidence) = identify_bottleneck(run);
    let remarks = [
        describe_misses(run),
        describe_amplification(run),
        describe_wear(run),
        describe_lag(run),
    ];
    let remarks: Vec<_> = remarks.into_iter().flatten().collect();
    let uncorrectable_count = run.model().errors.uncorrectable;
    html! {
        @if !run.is_complete() {
            p.warning {
                "This run is incomplete: it was ended early, so its statistics cover only the start "
                "of the workload."
            }
        }
        p { b { (bottleneck) } " " (evidence) " " (render_main_cause(run).unwrap_or_default()) }
        @if !remarks.is_empty() { p { (remarks.join(" ")) } }
        @if uncorrectable_count > 0 {
            p.warning { "Requests with uncorrectable errors: " (format_count(uncorrectable_count)) "." }
        }
        @for warning in &run.document().warnings {
            p.warning { "Warning: " (warning.trim_end_matches('.')) "." }
        }
    }
}

/// Says whether throughput, latency or the workload's own pauses decided the elapsed time. Returns
/// that sentence, and one with the evidence.
fn identify_bottleneck(run: &Run) -> (&'static str, String) {
    let concurrency = run.compute_concurrency();
    let stall_ns = run.model().link.credit_stall_ns.or_zero();
    let stall_share = checked_divide(stall_ns, run.elapsed_ns())
        .unwrap_or(0.0)
        .min(1.0);
    let total_ns = &run.model().time_ns;
    let wait_ns =
        total_ns.queue.or_zero() + total_ns.behind_write.or_zero() + total_ns.behind_swap.or_zero();
    let wait_share = compute_latency_share(run, wait_ns).unwrap_or(0.0);
    if !run.document().run.is_measured {
        (
            "Not measured.",
            "The fast-forward never ended, so there are no metrics.".into(),
        )
    } else if !run.is_timed() {
        (
            "Not timed.",
            "With timing off, there are only counts.".into(),
        )
    } else if run.count_reads_and_writes() == 0.0 {
        ("Nothing was read or written.", String::new())
    } else if stall_share >= 0.5 {
        let evidence = format!(
            "Requests waited for a credit {} of the time.",
            format_share(stall_share)
        );
        ("The module's throughput.", evidence)
    } else if concurrency >= 2.0 && wait_share >= 0.5 {
        let evidence = format!(
            "With {} requests outstanding, {} of their time was waiting.",
            format_number(concurrency),
            format_share(wait_share)
        );
        ("The module's throughput.", evidence)
    } else if run.is_mostly_idle() {
        let idle_percent = ((1.0 - concurrency) * 100.0).floor();
        let evidence = format!("The module had no request at least {idle_percent}% of the time.");
        ("The workload, not the module.", evidence)
    } else {
        let evidence = format!(
            "The workload kept {} outstanding on average, which is below the module's capacity.",
            format_number(concurrency)
        );
        ("The latency of each request.", evidence)
    }
}

/// Returns each component of the total request latency of `run`, with its description and any
/// advice on which setting would reduce it.
fn list_latency_causes(run: &Run) -> [LatencyCause; 7] {
    let total_ns = &run.model().time_ns;
    let build_cause = |ns: f64, description, advice| LatencyCause {
        total_ns: ns.or_zero(),
        description,
        advice,
    };
    let near_advice = html! { "A higher " code { "near.bandwidth" } " would help." };
    let write_advice = html! { "A shorter " code { "media.write_latency" } " would help." };
    let array_advice = is_array_bound(run).then(|| html! {
        "A shorter " code { "media.read_latency" } " and " code { "media.write_latency" } " would help."
    });
    [
        build_cause(total_ns.link, "crossing the link", None),
        build_cause(total_ns.near, "in near memory", Some(near_advice)),
        build_cause(total_ns.array, "in its own array access", array_advice),
        build_cause(total_ns.queue, "queuing for a bank or the bus", None),
        build_cause(
            total_ns.behind_write,
            "stalled behind array writes",
            Some(write_advice),
        ),
        build_cause(
            total_ns.behind_swap,
            "stalled behind wear levelling or scrubbing",
            None,
        ),
        build_cause(total_ns.fence, "held by a fence", None),
    ]
}

/// Whether requests are short and mostly miss the row buffers, so that the array's latency dominates.
fn is_array_bound(run: &Run) -> bool {
    let requests = &run.model().requests;
    let total_bytes = requests.read.bytes.or_zero() + requests.write.bytes.or_zero();
    total_bytes <= MAX_SHORT_REQUEST_BYTES * run.count_reads_and_writes()
        && run
            .compute_row_buffer_hit_rate()
            .is_none_or(|rate| rate < 0.5)
}

/// Returns `ns` as a share of the total latency of all requests of `run`, or `None` if that total
/// is zero.
fn compute_latency_share(run: &Run, ns: f64) -> Option<f64> {
    checked_divide(
        ns,
        list_latency_causes(run)
            .iter()
            .map(|cause| cause.total_ns)
            .sum(),
    )
}

/// Renders a sentence on the largest component of the latency of `run`, with advice unless the
/// module was mostly idle. Returns `None` if the total latency is zero.
fn render_main_cause(run: &Run) -> Option<Html> {
    let cause = list_latency_causes(run)
        .into_iter()
        .max_by(|a, b| a.total_ns.total_cmp(&b.total_ns))?;
    let share = compute_latency_share(run, cause.total_ns)?;
    Some(html! {
        "A request spent " (format_share(share)) " of its time " (cause.description) ". "
        (cause.advice.filter(|_| !run.is_mostly_idle()).unwrap_or_default())
    })
}

/// Remarks on the time that the emulator added to a guest on the host's clock, if it is significant.
fn describe_lag(run: &Run) -> Option<String> {
    let cpu = run.document().cpu?.counts;
    let dilation = run.document().emulator?.dilation;
    let lag_ns = cpu.far_behind_ns.or_zero();
    let stall_ns = cpu.far_stalled_ns.or_zero();
    (lag_ns > NEGLIGIBLE_LAG_NS.max(stall_ns / 4.0)).then(|| {
        format!(
            "At dilation {dilation}, the emulator added {} to the guest's {} of waits for far memory. \
             That shows in the program's own means and rates, and not in the latencies here. Use the \
             model's clock, or a larger --dilation.",
            format_time(lag_ns),
            format_time(stall_ns)
        )
    })
}

/// Remarks on a near-memory hit rate below 50%.
fn describe_misses(run: &Run) -> Option<String> {
    let hit_rate = run.compute_near_hit_rate().filter(|&rate| rate < 0.5)?;
    Some(format!(
        "Near memory served {} of the accesses.",
        format_share(hit_rate)
    ))
}

/// Remarks on a write amplification of 2 or more, except in DRAM, which rewrites each row it reads.
fn describe_amplification(run: &Run) -> Option<String> {
    let factor = run
        .compute_write_amplification()
        .filter(|&factor| factor >= 2.0)?;
    let is_dram = run.document().config["media"]["destructive_reads"] == true;
    (!is_dram).then(|| {
        format!(
            "The media programmed {} bytes for each byte written.",
            format_number(factor)
        )
    })
}

/// Remarks on a lifetime below [`SERVICE_LIFE_YEARS`].
fn describe_wear(run: &Run) -> Option<String> {
    let lifetime = get_metric!(run, wear.lifetime_years)?;
    if lifetime >= SERVICE_LIFE_YEARS || run.is_lifetime_lower_bound() {
        return None;
    }
    let ideal_lifetime = get_metric!(run, wear.ideal_lifetime_years).unwrap_or(lifetime);
    let is_imprecise = match run.get_lifetime_range() {
        Some((low, high)) => high > 4.0 * low,
        None => run.model().wear.max_writes < 10,
    };
    let qualifier = if is_imprecise {
        "but the run is too short for a precise estimate"
    } else if ideal_lifetime > 2.0 * lifetime {
        "because a few lines take most of the writes"
    } else {
        "although the wear is even"
    };
    let lifetime = run.mark_if_assumed(AssumedMetric::Lifetime, format_years(lifetime));
    Some(format!(
        "At this write rate the module lasts only {lifetime}, {qualifier}."
    ))
}
