//! The JSON fields that have no value with timing off, or during a fast-forward.
//!
//! The model computes them in any case, from request arrival times that are then the host's. They
//! are written as null, and removed from a file before it is deserialized.

use serde_json::Value;

/// The sections that describe the settings, the module's history or the host, and not the workload.
const WORKLOAD_INDEPENDENT_SECTIONS: [&str; 4] = ["config", "backup", "emulator", "health"];

/// The sections of which no field is available during a fast-forward.
const MEASURED_SECTIONS: [&str; 9] = [
    "requests",
    "link",
    "near",
    "media",
    "energy_pj",
    "usage_tracking",
    "cpu",
    "phases",
    "hotspots",
];

/// Whether the field `name` of the object `parent` needs modelled time. At the top level, `parent`
/// is empty.
fn needs_modeled_time(parent: &str, name: &str) -> bool {
    name.ends_with("_ns")
        || matches!(
            (parent, name),
            ("", "bytes_per_s" | "timeline" | "power_w")
                | ("phases", "energy_pj")
                | ("energy_pj", "total" | "background" | "near_background")
                | ("link", "credit_stalls")
                | (
                    "cpu",
                    "instructions" | "cycles" | "mispredictions" | "page_walks" | "ram_reads"
                )
                | (
                    "wear",
                    "lifetime_years" | "lifetime_range_years" | "lifetime_assumes"
                )
                | ("wear", "failure_years" | "ideal_lifetime_years")
        )
}

/// Calls `visit` on each unavailable field of the statistics `json`, and removes the field if it
/// returns false. A field is unavailable if it needs modelled time in an untimed run, or is a
/// metric of a run that is still in fast-forward.
fn retain_unavailable_fields(json: &mut Value, visit: fn(&mut Value) -> bool) {
    let is_measured = json["run"]["is_measured"] != false;
    if is_measured && json["emulator"]["timing"] != false {
        return;
    }
    let Value::Object(sections) = json else {
        return;
    };
    sections.retain(|name, section| match name.as_str() {
        name if WORKLOAD_INDEPENDENT_SECTIONS.contains(&name) => true,
        name if !is_measured && MEASURED_SECTIONS.contains(&name) => visit(section),
        name => visit_if_time_dependent("", name, section, visit),
    });
}

/// If the field `name` of `parent` needs modelled time, returns the result of `visit` on its
/// `value`, where false means to remove the field. Otherwise applies this rule to the fields nested
/// in `value`, and returns true.
fn visit_if_time_dependent(
    parent: &str,
    name: &str,
    value: &mut Value,
    visit: fn(&mut Value) -> bool,
) -> bool {
    if needs_modeled_time(parent, name) {
        return visit(value);
    }
    let items = match value {
        Value::Array(items) => items.as_mut_slice(),
        other => std::slice::from_mut(other),
    };
    for fields in items.iter_mut().filter_map(Value::as_object_mut) {
        fields.retain(|child, value| visit_if_time_dependent(name, child, value, visit));
    }
    true
}

/// Replaces every scalar and list in `value` with null. Objects keep their keys, so that a path
/// such as `power_w.total` still resolves.
fn set_leaves_to_null(value: &mut Value) {
    match value {
        Value::Object(fields) => fields.values_mut().for_each(set_leaves_to_null),
        leaf => *leaf = Value::Null,
    }
}

/// Sets the fields of the statistics `json` that have no value with timing off, or during a
/// fast-forward, to null.
pub(crate) fn set_fields_to_null(json: &mut Value) {
    retain_unavailable_fields(json, |value| {
        set_leaves_to_null(value);
        true
    });
}

/// Removes the fields of the statistics `json` that have no value with timing off, or during a
/// fast-forward. Files of schema 1 have numbers there.
pub(crate) fn remove_fields(json: &mut Value) {
    retain_unavailable_fields(json, |_| false);
}
