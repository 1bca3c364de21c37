//! Snapshots of all statistics of a few workloads, in a text format that is easy to diff.

use std::fmt::{self, Write};

use anyhow::Result;
use serde_json::Value;

use crate::experiment::{UNLIMITED, create_module, replay_workload};

/// Returns the statistics of three workloads on 4 MiB of `profile`, with one field per line.
pub fn generate_snapshot(profile: &str) -> Result<String> {
    let mut snapshot = String::new();
    for (workload, max_outstanding, warmup_count) in [
        ("zipf,writes=30%,count=30k", 8, 10_000),
        ("tpcc,count=10k,gap=50ns", UNLIMITED, 0),
        (
            "sequential,size=4KiB,writes=50%,persistent=true,count=2k",
            2,
            0,
        ),
    ] {
        let mut module = create_module(profile, &["far.size=4MiB", "block.size=0"])?;
        replay_workload(&mut module, workload, max_outstanding, warmup_count)?;
        module.shut_down();
        writeln!(snapshot, "[{workload}]")?;
        write_fields(
            &mut snapshot,
            "",
            &serde_json::to_value(module.statistics())?,
        )?;
    }
    Ok(snapshot)
}

/// Appends a `PATH = VALUE` line for each leaf of `value`, whose own dotted path is `path`.
fn write_fields(output: &mut String, path: &str, value: &Value) -> fmt::Result {
    let Value::Object(members) = value else {
        return writeln!(output, "{path} = {}", format_value(value));
    };
    let separator = if path.is_empty() { "" } else { "." };
    for (name, member) in members {
        write_fields(output, &format!("{path}{separator}{name}"), member)?;
    }
    Ok(())
}

/// Formats `value` without field names, and with floats rounded to nine significant digits.
fn format_value(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(format_value).collect();
            format!("[{}]", items.join(" "))
        }
        Value::Object(members) => members
            .values()
            .map(format_value)
            .collect::<Vec<_>>()
            .join(":"),
        Value::Number(number) if number.is_f64() => {
            let rounded = format!("{:.8e}", number.as_f64().unwrap_or_default());
            rounded
                .parse::<f64>()
                .map_or(rounded, |number| number.to_string())
        }
        other => other.to_string(),
    }
}
