//! The summary's rows for the model: latency, traffic, energy, wear and errors.
//!
//! Each `describe_*` function returns the text of one row, or `None` if the row is omitted.

use pcmdimm_controller::ModelStatistics;
use pcmdimm_controller::statistics::EnergyStatistics;
use pcmdimm_units::format::{
    NS_PER_YEAR, format_bytes, format_count, format_count_of, format_energy, format_lifetime,
    format_percent, format_power, format_time, format_transfer_rate,
};

use super::rows::{LabeledRows, format_shares, mark_assumed};
use crate::statistics::document::{AssumedMetric, Document};

/// The maximum number of causes of latency, and of most written lines, in their rows.
const MAX_LISTED_COUNT: usize = 3;

/// Adds the rows for latency, traffic, energy, wear and errors. Omits a row without data, and in an
/// untimed run those that need modelled time.
pub(super) fn add_rows(rows: &mut LabeledRows, document: &Document) {
    let model = &document.model;
    if document.is_timed() {
        rows.add_optional("Credit wait", describe_credit_waits(model));
        rows.add_optional("Latency", describe_latency_causes(model));
    }
    rows.add_optional("Near memory", describe_near_memory(model));
    rows.add_optional("Media", describe_media(model));
    if document.is_timed() {
        let byte_count = model.requests.read.bytes + model.requests.write.bytes;
        let bandwidth = format_transfer_rate(byte_count, model.elapsed_ns);
        rows.add("Bandwidth", bandwidth);
    }
    let is_assumed = document.is_assumed(AssumedMetric::Energy);
    rows.add(
        "Energy",
        mark_assumed(format_energy_use(document), is_assumed),
    );
    rows.add_optional("Wear", describe_wear(document));
    rows.add_optional("Assumptions", describe_assumptions(document));
    rows.add_optional("Most written", describe_most_written_lines(model));
    rows.add_optional("Errors", describe_errors(model));
}

/// Describes the mean waits for a credit that exceed 1% of the mean latency.
fn describe_credit_waits(model: &ModelStatistics) -> Option<String> {
    let requests = &model.requests;
    let mut parts = Vec::new();
    for (name, kind) in [("reads", &requests.read), ("writes", &requests.write)] {
        if kind.wait_ns.mean * 100.0 > kind.latency_ns.mean {
            let wait = format_time(kind.wait_ns.mean);
            let total = format_time(kind.response_ns.mean);
            parts.push(format!(
                "{name} {wait} more for a credit, so {total} in all"
            ));
        }
    }
    (!parts.is_empty()).then(|| format!("{} (means)", parts.join("; ")))
}

/// Describes the largest causes of latency that have at least 1% each.
fn describe_latency_causes(model: &ModelStatistics) -> Option<String> {
    let time_ns = &model.time_ns;
    let mut causes = [
        ("array", time_ns.array),
        ("near memory", time_ns.near),
        ("link", time_ns.link),
        ("queues", time_ns.queue),
        ("waits for writes", time_ns.behind_write),
        ("waits for levelling", time_ns.behind_swap),
        ("fences", time_ns.fence),
    ];
    let mut shares = format_shares(&mut causes, 100.0);
    shares.truncate(MAX_LISTED_COUNT);
    let has_latency = causes.iter().any(|&(_, ns)| ns > 0.0);
    has_latency.then(|| shares.join(", "))
}

/// Describes near memory's hit rate and write-backs, or returns `None` if it had no access.
fn describe_near_memory(model: &ModelStatistics) -> Option<String> {
    let near = &model.near;
    let access_count = near.hits + near.misses;
    let hit_rate = format_percent(near.hits as f64, access_count as f64);
    let accesses = format_count(access_count);
    let write_backs = format_count_of(near.write_backs, "write-back");
    (access_count > 0).then(|| format!("{hit_rate} hits of {accesses} accesses, {write_backs}"))
}

/// Describes the media's traffic and row-buffer hit rate, or returns `None` if it had no access.
fn describe_media(model: &ModelStatistics) -> Option<String> {
    let media = &model.media;
    let access_count = media.buffer_hits + media.buffer_misses;
    let read = format_bytes(media.bytes_read);
    let written = format_bytes(media.bytes_written);
    let hits = format_percent(media.buffer_hits as f64, access_count as f64);
    (access_count > 0).then(|| format!("{read} read, {written} written, {hits} row-buffer hits"))
}

/// Formats the total energy and the power, or without modelled time only the accesses' energy.
fn format_energy_use(document: &Document) -> String {
    let energy_pj = &document.model.energy_pj;
    if !document.is_timed() {
        return format_energy(sum_access_energy(energy_pj)) + " for the accesses";
    }
    let power_w = document.model.power_w;
    let mut text = format_energy(energy_pj.total);
    if power_w.total > 0.0 {
        text += &format!("; {}", format_power(power_w.total));
        if power_w.background > 0.0 {
            text += &format!(", of which {} to stay on", format_power(power_w.background));
        }
    }
    text
}

/// Returns the energy that does not depend on the elapsed time, in picojoules.
pub fn sum_access_energy(energy: &EnergyStatistics) -> f64 {
    energy.array_read + energy.array_write + energy.buffer_read + energy.buffer_write + energy.near
}

/// Describes the most worn line and the lifetime, if any line was written.
pub(crate) fn describe_wear(document: &Document) -> Option<String> {
    let ModelStatistics { wear, errors, .. } = &document.model;
    if wear.max_writes == 0 {
        return None;
    }
    let max_writes = format_count_of(wear.max_writes, "write");
    let mut parts = vec![format!("up to {max_writes} to a line")];
    if wear.moves > 0 {
        parts.push(format_count_of(wear.moves, "levelling move"));
    }
    let is_out_of_spares = errors.spares_used > 0 && errors.spares_left == 0;
    if is_out_of_spares || wear.lifetime_years.is_some_and(|years| years <= 0.0) {
        parts.push("worn out".to_owned());
    } else if let Some(years) = wear.lifetime_years.filter(|_| document.is_timed()) {
        let is_assumed = document.is_assumed(AssumedMetric::Lifetime);
        let range = wear.lifetime_range_years;
        let lifetime = format_lifetime(years, range.low, range.high);
        parts.push(mark_assumed(
            format!("lasts {lifetime} of such use"),
            is_assumed,
        ));
        if let Some(failure_years) = wear.failure_years
            && failure_years != years
            && range.high.is_some()
        {
            let time_to_failure = format_time(failure_years * NS_PER_YEAR);
            let text = format!("with its weak lines and spares, {time_to_failure}");
            parts.push(mark_assumed(text, is_assumed));
        }
    }
    Some(parts.join("; "))
}

/// Describes the assumptions of the lifetime estimate, if there is one.
pub(crate) fn describe_assumptions(document: &Document) -> Option<String> {
    let assumptions = &document.model.wear.lifetime_assumes;
    let parts: Vec<_> = assumptions.iter().map(ToString::to_string).collect();
    (document.is_timed() && !parts.is_empty()).then(|| parts.join("; "))
}

/// Lists the addresses and write counts of up to `MAX_LISTED_COUNT` most written lines, if any.
fn describe_most_written_lines(model: &ModelStatistics) -> Option<String> {
    let lines = model.wear.hottest.iter().take(MAX_LISTED_COUNT);
    let parts: Vec<_> = lines
        .map(|line| format!("{:#x} ({})", line.address, format_count(line.writes)))
        .collect();
    (!parts.is_empty()).then(|| parts.join(", "))
}

/// Describes the ECC errors, poisoned lines and used spares, or returns `None` if there are none.
fn describe_errors(model: &ModelStatistics) -> Option<String> {
    let errors = &model.errors;
    if errors.corrected + errors.uncorrectable + errors.lines_lost + errors.spares_used == 0 {
        return None;
    }
    let corrected = format_count(errors.corrected);
    let uncorrectable = format_count(errors.uncorrectable);
    let mut text = format!("{corrected} corrected, {uncorrectable} uncorrectable");
    if errors.lines_lost > 0 {
        text += &format!("; {} lost", format_count_of(errors.lines_lost, "line"));
    }
    if errors.spares_used > 0 {
        let spares = format_count_of(errors.spares_used + errors.spares_left, "spare");
        text += &format!("; {} of {spares} used", format_count(errors.spares_used));
    }
    Some(text)
}
