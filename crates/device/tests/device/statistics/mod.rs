//! The statistics document.

mod availability;
mod json;
mod stored_keys;

use pcmdimm_controller::{Config, Controller, NullStorage, Request};
use pcmdimm_device::Statistics;
use pcmdimm_device::statistics::stored::StoredStatistics;
use serde_json::Value;

/// Returns the statistics of `requests` on a default controller, labelled with `settings_tree`.
fn collect_statistics(settings_tree: Value, requests: &[Request<'_>]) -> Statistics {
    let mut controller = Controller::new(Config::default(), NullStorage).unwrap();
    for &request in requests {
        controller.execute(request).unwrap();
    }
    Statistics::new(settings_tree, controller.statistics())
}

#[track_caller]
fn read_json(json: Value) -> StoredStatistics {
    StoredStatistics::from_json(json).unwrap()
}
