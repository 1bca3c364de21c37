//! The tables of settings, with a column for each run.

use std::collections::BTreeMap;

use maud::{Html, html};
use serde_json::Value;

use super::{Run, render_run_table};
use crate::format::MISSING;
use crate::html::{Width, render_section, render_text};

/// Longer than any real key. It bounds the recursion on a malformed file.
const MAX_KEY_LEN: usize = 200;
/// The table of differences starts expanded if it has at most this many rows.
const MAX_EXPANDED_ROW_COUNT: usize = 12;

/// Renders a table of the settings that differ between `runs`, and one of all settings.
pub(super) fn render(runs: &[Run]) -> Html {
    let mut settings: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (run_index, run) in runs.iter().enumerate() {
        visit_leaves("", &run.document().config, &mut |key, value| {
            let values = settings
                .entry(key.into())
                .or_insert_with(|| vec![MISSING.into(); runs.len()]);
            values[run_index] = value;
        });
    }
    let mut all_rows = Vec::new();
    let mut differing_rows = Vec::new();
    for (key, values) in &settings {
        let row: Vec<_> = std::iter::once(key)
            .chain(values)
            .map(render_text)
            .collect();
        if values.iter().any(|value| *value != values[0]) {
            differing_rows.push(row.clone());
        }
        all_rows.push(row);
    }
    let body = html! {
        @for (title, rows) in [("Those that differ", differing_rows), ("All", all_rows)] {
            @if !rows.is_empty() {
                details open[rows.len() < settings.len() && rows.len() <= MAX_EXPANDED_ROW_COUNT] {
                    summary { (title) " (" (rows.len()) ")" }
                    (render_run_table(runs, "Key", &rows))
                }
            }
        }
    };
    render_section("Settings", "", Width::Full, body)
}

/// Calls `visit` with the dotted key and the text of each leaf of `value`, which is at `key`.
fn visit_leaves(key: &str, value: &Value, visit: &mut dyn FnMut(&str, String)) {
    match value {
        Value::Object(fields) if key.len() < MAX_KEY_LEN => {
            let separator = if key.is_empty() { "" } else { "." };
            for (name, value) in fields {
                visit_leaves(&format!("{key}{separator}{name}"), value, visit);
            }
        }
        Value::Null => {}
        Value::String(text) => visit(key, text.clone()),
        other => visit(key, other.to_string()),
    }
}
