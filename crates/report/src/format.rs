//! Adapts the formatters of `pcmdimm-units` to the `f64` values of charts and tables.

use pcmdimm_units::format::{format_bytes, format_count, format_number};

/// Formats a metric with its unit.
pub(crate) type Formatter = fn(f64) -> String;

/// The placeholder for a metric that a run does not have.
pub(crate) const MISSING: &str = "–";

pub(crate) fn format_optional(value: Option<f64>, format: impl FnOnce(f64) -> String) -> String {
    value.map_or(MISSING.into(), format)
}

pub(crate) fn format_size(bytes: f64) -> String {
    format_bytes(bytes as u64)
}

/// Formats `count` as an integer, after rounding it.
pub(crate) fn format_total(count: f64) -> String {
    format_count(count.round() as u64)
}

/// Formats a `share` from 0 to 1 as a percentage.
pub(crate) fn format_share(share: f64) -> String {
    format!("{}%", format_number(100.0 * share))
}

pub(crate) fn format_ratio(ratio: f64) -> String {
    format!("{}×", format_number(ratio))
}
