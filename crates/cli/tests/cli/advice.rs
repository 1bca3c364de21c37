//! Tests that the advice in a report reduces the latency of the run that it is given for.

use std::collections::BTreeSet;

use pcmdimm_device::{Device, DeviceOptions, Profile};
use pcmdimm_report::{Run, render_page};
use pcmdimm_trace::{Replay, WorkloadGenerator};
use serde_json::Value;

/// Both wide and narrow footprints, and both saturating and dependent requests.
const WORKLOADS: [&str; 8] = [
    "random,writes=50%,count=300",
    "random,writes=100%,persistent=true,count=300",
    "random,footprint=64B,count=300",
    "random,footprint=64B,writes=100%,persistent=true,count=300",
    "chase,count=100",
    "chase,size=4KiB,count=20",
    "sequential,dependent=true,count=100",
    "echo,count=300",
];

fn replay_workload(options: &DeviceOptions, workload: &str) -> Value {
    let mut device = Device::open_without_data(options).unwrap();
    let generator = WorkloadGenerator::new(&workload.parse().unwrap(), 1);
    Replay::new(generator)
        .read_ahead(false)
        .run(&mut device)
        .unwrap();
    serde_json::to_value(device.shut_down().unwrap()).unwrap()
}

/// Returns the report's sentence that says what would help, if there is one.
fn find_advice(statistics: &Value) -> Option<String> {
    let html = render_page(&[Run::from_json("run", statistics.to_string().as_bytes()).unwrap()]);
    let (before, _) = html.split_once("would help")?;
    let (_, sentence) = before.rsplit_once(". ")?;
    Some(sentence.into())
}

/// Doubles or halves each setting that `advice` names.
fn apply_advice(mut options: DeviceOptions, advice: &str, config: &Value) -> DeviceOptions {
    let factor = if advice.starts_with("A higher") {
        2.0
    } else {
        0.5
    };
    for key in advice
        .split("<code>")
        .skip(1)
        .map(|text| text.split('<').next().unwrap())
    {
        let value = key
            .split('.')
            .fold(config, |tree, name| &tree[name])
            .as_str()
            .unwrap();
        let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap());
        options = options.set(format!(
            "{key}={}{unit}",
            number.parse::<f64>().unwrap() * factor
        ));
    }
    options
}

fn sum_latency_ns(statistics: &Value) -> f64 {
    statistics["time_ns"]
        .as_object()
        .unwrap()
        .values()
        .filter_map(Value::as_f64)
        .sum()
}

#[test]
fn following_the_advice_reduces_the_latency_on_every_profile() {
    let mut checked_advice = BTreeSet::new();
    for profile in Profile::ALL {
        for workload in WORKLOADS {
            let options = DeviceOptions::new().profile(profile.name());
            let before = replay_workload(&options, workload);
            let Some(advice) = find_advice(&before) else {
                continue;
            };
            let after =
                replay_workload(&apply_advice(options, &advice, &before["config"]), workload);
            let ratio = sum_latency_ns(&after) / sum_latency_ns(&before);
            assert!(
                ratio < 0.96,
                "{workload} on {}: {advice} gives {ratio}",
                profile.name()
            );
            checked_advice.insert(advice);
        }
    }
    assert_eq!(checked_advice.len(), 3, "{checked_advice:?}");
}

#[test]
fn dependent_4_kib_reads_on_optane_get_no_advice() {
    let options = DeviceOptions::new().profile("optane");
    assert_eq!(
        find_advice(&replay_workload(&options, "chase,size=4KiB,count=50")),
        None
    );
}
