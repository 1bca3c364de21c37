//! Breakdowns of CPU time, latency and energy. A section is `None` if no run has its data.

use maud::Html;
use pcmdimm_device::statistics::document::AssumedMetric;
use pcmdimm_units::format::{format_energy, format_time};

use super::{Metric, Run};
use crate::chart::{Bar, render_stacked_bars};
use crate::format::{Formatter, format_optional};
use crate::html::{Width, render_section};

/// Renders the CPI stack of each guest that the out-of-order core timed.
pub(super) fn render_cpu_time(runs: &[Run]) -> Option<Html> {
    let mut bars = Vec::new();
    let mut ipcs = Vec::new();
    for run in runs.iter().filter(|run| run.is_timed()) {
        let Some(cpu) = run.document().cpu.filter(|cpu| cpu.counts.cycles > 0) else {
            continue;
        };
        let segments = [
            ("Computing", cpu.counts.computing_ns),
            ("Branches", cpu.counts.branches_ns),
            ("Caches", cpu.counts.caches_ns),
            ("RAM", cpu.counts.ram_ns),
            ("Far-memory loads", cpu.counts.far_loads_ns),
            ("Flushes and fences", cpu.counts.flushes_ns),
            ("Write-backs", cpu.counts.write_back_waits_ns),
            ("The disk", cpu.counts.disk_ns),
            ("The kernel", cpu.counts.kernel_ns),
            ("Idle", cpu.counts.idle_ns),
        ];
        let segments = segments.map(|(name, ns)| (name, ns.or_zero()));
        bars.push(Bar {
            name: run.name().into(),
            segments: segments.into(),
        });
        ipcs.push(format_optional(
            cpu.instructions_per_cycle.to_valid(),
            |ipc| format!("{ipc:.2}"),
        ));
    }
    let caption = format!(
        "Of all vCPUs together. Instructions per cycle, while not halted: {}.",
        ipcs.join(", ")
    );
    render_bars("CPU time", &caption, &bars, format_time)
}

/// Renders each timed run's mean request latency as a bar stacked by cause. Returns `None` if no
/// run is timed.
pub(super) fn render_latency(runs: &[Run]) -> Option<Html> {
    let build_bar = |run: &Run| {
        let total_ns = &run.model().time_ns;
        let request_count = run.count_reads_and_writes().max(1.0);
        let segments = [
            ("Link", total_ns.link),
            ("Near memory", total_ns.near),
            ("Array", total_ns.array),
            ("Queue", total_ns.queue),
            ("Behind a write", total_ns.behind_write),
            ("Behind a swap", total_ns.behind_swap),
            ("Held by a fence", total_ns.fence),
        ];
        let segments = segments.map(|(name, ns)| (name, ns.or_zero() / request_count));
        Bar {
            name: run.name().into(),
            segments: segments.into(),
        }
    };
    let bars: Vec<_> = runs
        .iter()
        .filter(|run| run.is_timed())
        .map(build_bar)
        .collect();
    render_bars(
        "Latency breakdown",
        "The mean latency of a read or write, by cause.",
        &bars,
        format_time,
    )
}

/// Renders each timed run's energy as a bar stacked by component. Returns `None` if no run is
/// timed.
pub(super) fn render_energy(runs: &[Run]) -> Option<Html> {
    let build_bar = |run: &Run| {
        let energy_pj = &run.model().energy_pj;
        let segments = [
            ("Array reads", energy_pj.array_read),
            ("Array writes", energy_pj.array_write),
            ("Buffer reads", energy_pj.buffer_read),
            ("Buffer writes", energy_pj.buffer_write),
            ("Media background", energy_pj.background),
            ("Near memory", energy_pj.near),
            ("Near background", energy_pj.near_background),
        ];
        Bar {
            name: run.mark_if_assumed(AssumedMetric::Energy, run.name().into()),
            segments: segments.map(|(name, pj)| (name, pj.or_zero())).into(),
        }
    };
    let bars: Vec<_> = runs
        .iter()
        .filter(|run| run.is_timed())
        .map(build_bar)
        .collect();
    render_bars(
        "Energy",
        "Of the whole run, by component.",
        &bars,
        format_energy,
    )
}

/// Renders `bars` as a half-width section, or returns `None` if there are none.
fn render_bars(heading: &str, caption: &str, bars: &[Bar], format: Formatter) -> Option<Html> {
    (!bars.is_empty()).then(|| {
        render_section(
            heading,
            caption,
            Width::Half,
            render_stacked_bars(bars, format),
        )
    })
}
