//! Writing the JSON, and reading it back.

use pcmdimm_device::statistics::document::Phase;
use pcmdimm_device::statistics::stored::{ReadError, StoredStatistics};
use pcmdimm_device::{Request, Statistics, stored_metric};
use serde_json::{Value, json};

use super::{collect_statistics, read_json};

fn build_statistics() -> Statistics {
    let requests = [Request::persistent_write(0, &[1; 64]), Request::read(0, 64)];
    collect_statistics(json!({"profile": "p"}), &requests)
}

fn build_with_every_section() -> Statistics {
    let mut statistics = build_statistics();
    let document = statistics.document_mut();
    document.health = Some(Default::default());
    document.phases = vec![Phase {
        cpu: Some(Default::default()),
        ..Phase::default()
    }];
    document.disk = Some(Default::default());
    document.cpu = Some(Default::default());
    document.hotspots = Some(Default::default());
    document.command = Some(vec!["true".into()]);
    document.output = Some("ok".into());
    document.trace = Some(Default::default());
    document.cores = vec![Default::default()];
    statistics
}

/// Reads a file with the required fields and those of `extra_fields`.
fn read_minimal_file(extra_fields: Value) -> Result<StoredStatistics, ReadError> {
    let mut json = json!({"schema": 1, "elapsed_ns": 1, "requests": {}});
    for (key, value) in extra_fields.as_object().unwrap() {
        json[key] = value.clone();
    }
    StoredStatistics::from_json(json)
}

#[test]
fn document_round_trips_through_json() {
    let statistics = build_with_every_section();
    let stored = read_json(json!(statistics));
    assert_eq!(&stored.document, statistics.document());
}

#[test]
fn summary_is_a_function_of_the_stored_document() {
    let original = build_with_every_section();
    let mut restored = build_statistics();
    assert_ne!(restored.summary(), original.summary());
    *restored.document_mut() = read_json(json!(original)).document;
    assert_eq!(restored.summary(), original.summary());
}

/// Returns the JSON pointer of each number in `value`, which is at `pointer`. Of a list, only the
/// first item is visited.
fn list_number_pointers(value: &Value, pointer: &str) -> Vec<String> {
    match value {
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(key, field)| list_number_pointers(field, &format!("{pointer}/{key}")))
            .collect(),
        Value::Array(_) => list_number_pointers(&value[0], &format!("{pointer}/0")),
        Value::Number(_) => vec![pointer.into()],
        _ => Vec::new(),
    }
}

#[test]
fn text_in_place_of_any_number_is_rejected_with_its_path() {
    let mut json = json!(build_with_every_section());
    // The tables' rows are flattened twice, which hides their fields' paths from serde.
    json["hotspots"] = json!({
        "functions": [{"wear": 1, "with_callees": {"wear": 1}}],
        "lines": [{"line": 1, "wear": 1}],
        "pages": [{"address": 1}],
        "stacks": [{"phase": 1, "places": [1]}],
        "phases": [{"files": [{"stall_ns": 1}]}],
        "total": json["hotspots"]["total"],
    });
    let pointers = list_number_pointers(&json, "");
    assert!(pointers.len() > 200);
    for pointer in pointers.iter().filter(|&pointer| pointer != "/schema") {
        let mut json = json.clone();
        *json.pointer_mut(pointer).unwrap() = "7".into();
        let message = StoredStatistics::from_json(json).unwrap_err().to_string();
        let path = pointer[1..].replace("/0", "[0]").replace('/', ".");
        let expected_start = format!("the field {path} is text, and not a ");
        assert!(message.starts_with(&expected_start), "{path}: {message}");
    }
}

#[test]
fn field_error_names_the_actual_and_the_expected_type() {
    let histogram = json!([{"from": 1, "to": 2, "count": 3}, {"from": 2, "to": 3}]);
    for (fields, expected) in [
        (
            json!({"energy_pj": {"total": null}}),
            "energy_pj.total is null, and not a number",
        ),
        (
            json!({"near": {"hits": -1}}),
            "near.hits is -1, and not a count",
        ),
        (
            json!({"near": {"hits": 1.5}}),
            "near.hits is 1.5, and not a count",
        ),
        (
            json!({"elapsed_ns": {"a": {"b": 1}}}),
            "elapsed_ns is an object, and not a number",
        ),
        (
            json!({"media": [1, 2]}),
            "media is a list, and not an object",
        ),
        (json!({"cpu": 3}), "cpu is 3, and not an object"),
        (json!({"cpu": []}), "cpu is a list, and not an object"),
        (
            json!({"warnings": "one"}),
            "warnings is text, and not a list",
        ),
        (
            json!({"phases": [{}, {"name": 2}]}),
            "phases[1].name is 2, and not text",
        ),
        (
            json!({"hotspots": {"lines": [{"wear": true}]}}),
            "hotspots.lines[0].wear is true, and not a count",
        ),
        (
            json!({"requests": {"read": {"latency_ns": {"histogram": histogram}}}}),
            "requests.read.latency_ns.histogram[1] lacks `count`",
        ),
    ] {
        let message = read_minimal_file(fields).unwrap_err().to_string();
        assert_eq!(message, format!("the field {expected}"));
    }
}

#[test]
fn fields_and_variants_of_a_later_release_are_ignored() {
    let stored = read_minimal_file(json!({
        "later": [[null], {"near": "text"}],
        "near": {"hits": 7e6, "later": "text"},
        "wear": {"lifetime_assumes": ["later", "sweep"]},
        "backup": {"last_save": {"trigger": "later"}, "last_restore": {"outcome": "later"}},
        "emulator": {"clock": "later", "dilation": 4},
    }))
    .unwrap();
    assert_eq!(stored_metric!(stored, near.hits), Some(7_000_000));
    assert_eq!(stored_metric!(stored, near.misses), None);
    assert_eq!(stored.document.model.wear.lifetime_assumes.len(), 1);
    let emulator = stored.document.emulator.unwrap();
    assert_eq!(emulator.clock, None);
    assert_eq!(emulator.dilation, 4);
}

#[test]
fn file_with_too_many_values_is_rejected() {
    let result = read_minimal_file(json!({"phases": vec![json!({}); 1 << 19]}));
    assert!(matches!(result, Err(ReadError::TooLarge)));
}
