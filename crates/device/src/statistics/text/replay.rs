//! The summary's rows for replayed traces.

use pcmdimm_units::format::{format_count, format_count_of, format_time};

use super::rows::LabeledRows;
use crate::statistics::document::{CoreSection, Document, TraceSection};

/// Adds the rows of the `trace` section, and one for each element of `cores`.
pub(super) fn add_rows(rows: &mut LabeledRows, document: &Document) {
    if let Some(trace) = &document.trace {
        add_trace_rows(rows, trace);
    }
    for (index, core) in document.cores.iter().enumerate() {
        rows.add(&format!("Core {index}"), describe_core(core));
    }
}

fn add_trace_rows(rows: &mut LabeledRows, trace: &TraceSection) {
    let outcome = &trace.outcome;
    let request_count = outcome.requests;
    let mut text = format!(
        "{} ({}): {request_count} requests",
        trace.name, trace.format
    );
    if outcome.warmup > 0 {
        text += &format!(", the first {} left out", outcome.warmup);
    }
    rows.add("Trace", text);
    if let Some(cache) = outcome.cpu_cache {
        let text = format!(
            "modelled: {} loads and {} stores became {} reads and {} writes",
            cache.loads, cache.stores, cache.misses, cache.write_backs
        );
        rows.add("CPU cache", text);
    }
    if trace.bypasses_cpu_cache {
        let text = "not modelled: every load and store reaches the module";
        rows.add("CPU cache", text);
    }
    if outcome.moved_pages > 0 {
        let page_count = format_count(outcome.moved_pages);
        rows.add("Pages", page_count + " placed in far memory on first touch");
    }
}

/// Describes one trace of a multiprogrammed replay: its requests after the warm-up, its elapsed
/// time, and its slowdown relative to running alone.
fn describe_core(core: &CoreSection) -> String {
    let trace = &core.trace;
    let measured_count = trace.outcome.requests.saturating_sub(trace.outcome.warmup);
    let requests = format_count_of(measured_count, "request");
    let elapsed = format_time(core.elapsed_ns);
    let mut text = format!("{} ({}): {requests} in {elapsed}", trace.name, trace.format);
    if let Some(slowdown) = core.slowdown {
        text += &format!(", {slowdown:.2} times as long as alone");
    }
    if trace.outcome.cpu_cache.is_some() {
        text += "; CPU cache modelled";
    }
    text
}
