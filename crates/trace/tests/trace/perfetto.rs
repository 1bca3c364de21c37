//! The timeline holds every transaction, in a form that Perfetto can draw.

use std::collections::BTreeMap;

use pcmdimm_controller::{Config, Controller, NullStorage};
use pcmdimm_trace::{PerfettoWriter, Replay, WorkloadGenerator};
use serde_json::Value;

#[test]
fn slices_match_the_statistics_and_nest_on_their_rows() {
    let mut module = Controller::new(Config::default(), NullStorage).unwrap();
    module.take_log();
    module.inject_link_error();
    let workload = WorkloadGenerator::new(&"tpcc,count=500".parse().unwrap(), 1);
    Replay::new(workload).run(&mut module).unwrap();
    let mut timeline = PerfettoWriter::new(Vec::new());
    module
        .take_log()
        .iter()
        .for_each(|entry| timeline.write_entry(entry));
    let json = timeline.into_inner().unwrap();
    assert!(json.starts_with(PerfettoWriter::SIGNATURE.as_bytes()));

    let events: Vec<Value> = serde_json::from_slice(&json).unwrap();
    let count = |name: &str| events.iter().filter(|event| event["name"] == name).count() as u64;
    let statistics = module.statistics();
    assert_eq!(
        count("read") + count("speculative read"),
        statistics.requests.read.count
    );
    assert_eq!(count("fence"), statistics.requests.fence.count);
    assert_eq!(count("array read"), statistics.media.array_reads);
    assert_eq!(count("link error"), 1);

    let mut open_until: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
    for slice in events.iter().filter(|event| event["ph"] == "X") {
        let ns = |key: &str| (slice[key].as_f64().unwrap() * 1000.0).round() as u64;
        let start = ns("ts");
        let end = ns("ts") + ns("dur");
        let parents = open_until
            .entry(slice["tid"].as_u64().unwrap())
            .or_default();
        parents.retain(|&until| until > start);
        assert!(
            parents.iter().all(|&until| end <= until),
            "{slice} overlaps another"
        );
        parents.push(end);
    }
}
