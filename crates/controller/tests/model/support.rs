//! Helpers that create small modules and submit requests to them.

use pcmdimm_controller::{Completion, Config, Controller, MemoryStorage, Request, Size, Time};

pub(crate) const FAR_SIZE: u64 = 1 << 20;

/// Creates a module with 1 MiB each of far memory and mass storage, after `configure` has edited
/// its settings.
pub(crate) fn create_module(configure: impl FnOnce(&mut Config)) -> Controller {
    let mut config = Config::default();
    config.far.size = Size::new(FAR_SIZE);
    config.block.size = Size::new(FAR_SIZE);
    configure(&mut config);
    Controller::new(config, MemoryStorage::new()).unwrap()
}

/// Like [`create_module`], with 64 KiB of near memory.
pub(crate) fn create_cached_module(configure: impl FnOnce(&mut Config)) -> Controller {
    create_module(|config| {
        config.near.size = Size::kib(64).into();
        configure(config);
    })
}

pub(crate) fn read_bytes(module: &mut Controller, address: u64, len: u64) -> Vec<u8> {
    module.execute(Request::read(address, len)).unwrap().data
}

/// Lets the module become idle, executes `request`, and returns its latency in nanoseconds.
pub(crate) fn measure_idle_latency_ns(module: &mut Controller, request: Request) -> f64 {
    module.run_until_idle();
    module.advance(module.now() + Time::from_us(100));
    module.execute(request).unwrap().latency().as_ns_f64()
}

/// Submits `requests` at the same time, tagged with their indexes, and returns their completions in
/// order of completion.
pub(crate) fn execute_concurrently(
    module: &mut Controller,
    requests: &[Request],
) -> Vec<Completion> {
    let now = module.now();
    for (request, tag) in requests.iter().zip(0..) {
        module.submit(now, request.with_tag(tag)).unwrap();
    }
    module.run_until_idle();
    std::iter::from_fn(|| module.take_completion()).collect()
}

pub(crate) fn collect_tags(completions: &[Completion]) -> Vec<u64> {
    completions
        .iter()
        .map(|completion| completion.tag)
        .collect()
}
