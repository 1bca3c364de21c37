//! Helpers that create a module from a profile and run requests on it.

use anyhow::Result;
use pcmdimm_controller::{Controller, Kind, ModelStatistics, NullStorage, Request};
use pcmdimm_device::DeviceOptions;
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_trace::{Replay, WorkloadGenerator};
use pcmdimm_units::{LINE_SIZE, Time};

pub(crate) type TestModule = Controller<NullStorage>;

/// The `max_outstanding` of a replay without a limit.
pub(crate) const UNLIMITED: u32 = 0;

/// Creates a module from `profile`, with `overrides` of the form `KEY=VALUE`.
pub(crate) fn create_module(profile: &str, overrides: &[&str]) -> Result<TestModule> {
    let mut options = DeviceOptions::new().profile(profile);
    for &assignment in overrides {
        options = options.set(assignment);
    }
    Ok(Controller::new(
        options.resolve_settings()?.controller,
        NullStorage,
    )?)
}

/// Builds a request without data for the line at `address`.
pub(crate) fn build_line_request(kind: Kind, address: u64) -> Request<'static> {
    Request::without_data(kind, address, LINE_SIZE)
}

/// Advances `module` until it has been idle for 100 us, resets its statistics, and returns the
/// latency of one `kind` access to the line at `address`.
pub(crate) fn measure_idle_latency_ns(
    module: &mut TestModule,
    kind: Kind,
    address: u64,
) -> Result<f64> {
    module.run_until_idle();
    module.advance(module.now() + Time::from_us(100));
    module.reset_statistics();
    Ok(module
        .execute(build_line_request(kind, address))?
        .latency()
        .as_ns_f64())
}

/// Replays a generated `workload` with up to `max_outstanding` requests in flight, and returns the
/// statistics of all but the first `warmup_count` requests.
pub(crate) fn replay_workload(
    module: &mut TestModule,
    workload: &str,
    max_outstanding: u32,
    warmup_count: u64,
) -> Result<ModelStatistics> {
    let mut settings = TraceSettings::default();
    settings.max_outstanding = max_outstanding;
    Replay::new(WorkloadGenerator::new(&workload.parse()?, 1))
        .settings(&settings)
        .warmup(warmup_count)
        .run(module)?;
    Ok(module.statistics())
}
