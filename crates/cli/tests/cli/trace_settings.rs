//! Tests that every `trace.*` setting changes a statistic of `replay`.

use std::collections::BTreeSet;

use pcmdimm_device::DeviceOptions;

use crate::common::Sandbox;

struct SettingCase {
    key: &'static str,
    /// A value other than the default.
    value: &'static str,
    format: &'static str,
    trace: &'static str,
    /// A JSON pointer to the statistic that must change.
    statistic: &'static str,
}

const CASES: [SettingCase; 7] = [
    SettingCase {
        key: "trace.cycle",
        value: "1ns",
        format: "dramsim3",
        trace: "0x40 READ 1000\n",
        statistic: "/elapsed_ns",
    },
    SettingCase {
        key: "trace.instruction",
        value: "1ns",
        format: "usimm",
        trace: "1000 R 0x40 0x400100\n",
        statistic: "/elapsed_ns",
    },
    SettingCase {
        key: "trace.wait_for_loads",
        value: "false",
        format: "usimm",
        trace: "1 R 0x40 0x400100\n10000 R 0x80000 0x400100\n",
        statistic: "/elapsed_ns",
    },
    SettingCase {
        key: "trace.max_outstanding",
        value: "1",
        format: "pcmdimm",
        trace: "R 0\nR 8256\n",
        statistic: "/elapsed_ns",
    },
    SettingCase {
        key: "trace.cpu_cache",
        value: "false",
        format: "lackey",
        trace: " L 1000,8\n L 1000,8\n",
        statistic: "/requests/read/count",
    },
    SettingCase {
        key: "trace.force_cpu_cache",
        value: "true",
        format: "pcmdimm",
        trace: "R 0\nR 0\n",
        statistic: "/requests/read/count",
    },
    SettingCase {
        key: "trace.start_at_first",
        value: "true",
        format: "pcmdimm",
        trace: "@5us R 0\n",
        statistic: "/elapsed_ns",
    },
];

#[test]
fn every_trace_setting_has_a_case() {
    let entries = DeviceOptions::new()
        .resolve_settings()
        .unwrap()
        .to_entries();
    let keys = entries
        .iter()
        .map(|(key, _)| key.as_str())
        .filter(|key| key.starts_with("trace."));
    assert_eq!(
        BTreeSet::from_iter(keys),
        CASES.map(|case| case.key).into(),
        "add a row to CASES"
    );
}

#[test]
fn every_trace_setting_changes_a_statistic() {
    let sandbox = Sandbox::new();
    for SettingCase {
        key,
        value,
        format,
        trace,
        statistic,
    } in CASES
    {
        sandbox.write("trace", trace);
        let measure = |options: &str| {
            let args =
                format!("replay trace --profile simple --format {format} --stats - {options}");
            sandbox
                .run_ok(args)
                .parse_json()
                .pointer(statistic)
                .expect(statistic)
                .clone()
        };
        assert_ne!(
            measure(""),
            measure(&format!("--set {key}={value}")),
            "{key} does not change {statistic}"
        );
    }
}
