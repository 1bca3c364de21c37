//! Statistics files that pcmdimm wrote at commit 138cfbd. Never regenerate them.

use serde_json::{Value, json};

use super::read_json;

/// A guest with hotspots, phases and a power cut.
const RUN_FILE: &str = include_str!("../../fixtures/schema-1-run.json");
/// One trace on `optane`.
const REPLAY_FILE: &str = include_str!("../../fixtures/schema-1-replay.json");
/// Two multiprogrammed traces.
const CORES_FILE: &str = include_str!("../../fixtures/schema-1-cores.json");

/// Returns the paths below `path` at which `written` lacks a value of `stored`, or has another.
fn find_differences(path: &str, stored: &Value, written: Option<&Value>) -> Vec<String> {
    match (stored, written) {
        (Value::Object(fields), Some(written)) => fields
            .iter()
            .flat_map(|(key, field)| {
                find_differences(&format!("{path}.{key}"), field, written.get(key))
            })
            .collect(),
        (Value::Array(items), Some(Value::Array(written))) if items.len() == written.len() => {
            std::iter::zip(items, written)
                .flat_map(|(item, other)| find_differences(&format!("{path}[]"), item, Some(other)))
                .collect()
        }
        _ if Some(stored) == written => Vec::new(),
        _ => vec![path.to_owned()],
    }
}

/// Reads the file `text` and writes it again. Returns the paths of the values that were not preserved.
fn find_round_trip_differences(text: &str) -> Vec<String> {
    let stored: Value = serde_json::from_str(text).unwrap();
    let written = json!(read_json(stored.clone()).document);
    let mut paths = find_differences("", &stored, Some(&written));
    paths.dedup();
    paths
}

#[test]
fn every_stored_key_is_read_and_written_back_with_its_value() {
    for text in [RUN_FILE, REPLAY_FILE, CORES_FILE] {
        assert_eq!(find_round_trip_differences(text), [""; 0]);
    }
}

#[test]
fn stored_key_that_no_field_reads_is_detected() {
    let text = RUN_FILE.replace("\"with_callees\"", "\"inclusive\"");
    let expected = [
        ".hotspots.functions[].inclusive",
        ".hotspots.phases[].functions[].inclusive",
    ];
    assert_eq!(find_round_trip_differences(&text), expected);
}
