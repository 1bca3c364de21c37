//! The summary's rows for a guest: its clock and its CPU.

use pcmdimm_units::format::{format_count_of, format_time};

use super::rows::{LabeledRows, format_shares};
use crate::statistics::document::{ClockSource, CpuSection, Document, EmulatorSection};

/// Adds the rows of the `emulator` and `cpu` sections.
pub(super) fn add_rows(rows: &mut LabeledRows, document: &Document) {
    let clock = document.emulator.as_ref().and_then(describe_clock);
    rows.add_optional("Emulator", clock);
    let Some(cpu) = &document.cpu else {
        return;
    };
    rows.add("CPU", describe_cpu_counts(&cpu.counts));
    rows.add_optional("CPU time", describe_cpu_time(cpu));
    if cpu.counts.lost_lines != 0 {
        let lines = format_count_of(cpu.counts.lost_lines, "unflushed line");
        rows.add("CPU cache", format!("lost {lines} at the power cut"));
    }
}

/// Describes the guest's clock: timing off, the model's clock, or the host's with its dilation and
/// lateness. Returns `None` for a replay, which has no guest clock.
fn describe_clock(emulator: &EmulatorSection) -> Option<String> {
    if !emulator.timing? {
        return Some("timing off: no times, rates, power or lifetime".to_owned());
    }
    Some(match emulator.clock? {
        ClockSource::Model => "the guest ran on the model's clock".to_owned(),
        ClockSource::Host => format!(
            "dilation {}; late by {} (p50), {} (p99)",
            emulator.dilation,
            format_time(emulator.late_ns.p50),
            format_time(emulator.late_ns.p99)
        ),
    })
}

fn describe_cpu_counts(counts: &pcmdimm_cpu::Statistics) -> String {
    let store_count = counts.stores.saturating_add(counts.non_temporal_stores);
    let accesses = [
        format_count_of(counts.loads, "load"),
        format_count_of(store_count, "store"),
        format_count_of(counts.flushes, "flush"),
        format_count_of(counts.fences, "fence"),
    ]
    .join(", ");
    if counts.instructions == 0 {
        return accesses;
    }
    let instructions = format_count_of(counts.instructions, "instruction");
    format!("{instructions}; in far memory {accesses}")
}

/// Describes the parts of the vCPUs' time that have at least 0.1% each, and the instructions per
/// cycle. Returns `None` unless the out-of-order model measured them.
fn describe_cpu_time(cpu: &CpuSection) -> Option<String> {
    let ipc = cpu.instructions_per_cycle?;
    let counts = &cpu.counts;
    let mut parts = [
        ("computing", counts.computing_ns),
        ("branches", counts.branches_ns),
        ("caches", counts.caches_ns),
        ("RAM", counts.ram_ns),
        ("far-memory loads", counts.far_loads_ns),
        ("flushes and fences", counts.flushes_ns),
        ("write-backs", counts.write_back_waits_ns),
        ("the disk", counts.disk_ns),
        ("the kernel", counts.kernel_ns),
        ("idle", counts.idle_ns),
    ]
    .map(|(name, ns)| (name, ns as f64));
    let shares = format_shares(&mut parts, 1000.0).join(", ");
    Some(format!("{shares}; {ipc:.2} instructions a cycle"))
}
