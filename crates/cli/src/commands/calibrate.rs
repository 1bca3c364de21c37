//! `pcmdimm calibrate`: prints the `cpu.*` settings that match the host's processor.

use std::process::ExitCode;

use anyhow::Context;

use super::profiles::{find_description, format_toml_value};

/// No micro-benchmark measures these keys. They are omitted, so the profile's values apply.
const UNMEASURED_KEYS: [&str; 6] = [
    "model",
    "eadr",
    "cache_ways",
    "directory_latency",
    "ram_device_latency",
    "interrupt_latency",
];

/// Benchmarks the host's processor, and prints the results as a commented `[cpu]` TOML table.
pub(super) fn run() -> anyhow::Result<ExitCode> {
    let cpu = pcmdimm_calibrate::measure_host().context("cannot measure the host")?;
    outln!("# The processor of this host, as pcmdimm calibrate measured it.\n\n[cpu]")?;
    for (key, value) in serde_json::to_value(cpu)?.as_object().into_iter().flatten() {
        if !UNMEASURED_KEYS.contains(&key.as_str()) {
            let description = find_description(&format!("cpu.{key}")).unwrap_or_default();
            outln!("# {description}\n{key} = {}", format_toml_value(value)?)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
