//! Lists of dotted keys with their values.

use serde_json::Value;

use super::error::truncate_for_message;

/// Dotted keys and their values, in order.
pub(super) type Assignments = Vec<(String, Value)>;

/// Returns the leaves of `tree` with their dotted keys. A list counts as a leaf.
pub(super) fn flatten_tree(tree: Value) -> Assignments {
    let Value::Object(table) = tree else {
        return Vec::new();
    };
    let mut leaves = Vec::new();
    for (name, value) in table {
        if value.is_object() {
            for (key, leaf) in flatten_tree(value) {
                leaves.push((format!("{name}.{key}"), leaf));
            }
        } else {
            leaves.push((name, value));
        }
    }
    leaves
}

/// Formats `value` for a message: escaped, truncated, and without quotes around a non-empty string.
pub(super) fn format_value(value: &Value) -> String {
    truncate_for_message(&match value {
        Value::String(text) if !text.is_empty() => text.escape_debug().to_string(),
        other => other.to_string(),
    })
}
