//! Wear and drift, and the controller's mechanisms against them.

mod data_integrity;
mod ecc;
mod leveling;
mod scrubbing;
mod settings;
mod usage_tracking;

use pcmdimm_controller::{Config, Controller, Request, Status};
use pcmdimm_units::Time;

use crate::support::create_module;

fn parse_time(text: &str) -> Time {
    text.parse().unwrap()
}

/// Creates a module without row buffers, so that every write reaches the cells.
fn create_unbuffered_module(configure: impl FnOnce(&mut Config)) -> Controller {
    create_module(|config| {
        config.media.buffer_rows = 0;
        configure(config);
    })
}

/// Makes all cells of every line get stuck after exactly `write_count` writes.
fn set_exact_endurance(config: &mut Config, write_count: f64) {
    config.media.endurance = write_count;
    config.media.ageing.endurance_variation = 0.0;
    config.media.ageing.stuck_spacing = 0.0;
}

fn write_persistent(module: &mut Controller, address: u64, data: &[u8]) -> Status {
    let request = Request::persistent_write(address, data);
    module.execute(request).unwrap().status
}

/// Executes a read, and returns only its status.
fn read_status(module: &mut Controller, address: u64, len: u64) -> Status {
    module.execute(Request::read(address, len)).unwrap().status
}

/// Shuts `module` down, and opens a new controller on its storage.
fn restart_module(mut module: Controller) -> Controller {
    module.shut_down();
    Controller::new(module.config().clone(), module.into_storage()).unwrap()
}
