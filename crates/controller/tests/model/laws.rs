//! Invariants of the statistics, for random settings and random requests.

use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use pcmdimm_controller::{
    CommandKind, Config, Controller, Kind, Leveling, MemoryStorage, ModelStatistics, NearStart,
    NullStorage, Request, Storage, SubmitError, Time,
};

use crate::random_settings::{choose_one, for_each_seed, random_full_config};
use crate::timing_checker::extract_commands;

const FAR_SIZE: u64 = 96 << 10;

fn generate_requests(rng: &mut Rng, count: usize) -> Vec<Request<'static>> {
    use Kind::{Fence, Flush, PersistentWrite, Read, Write};
    let request = |_| {
        let kind = choose_one(
            rng,
            &[
                Read,
                Read,
                Write,
                Write,
                Write,
                PersistentWrite,
                Flush,
                Fence,
            ],
        );
        let alignment = choose_one(rng, &[1, 64]);
        let address_limit = choose_one(rng, &[2048, FAR_SIZE]);
        let address = rng.u64(..address_limit) / alignment * alignment;
        let len = choose_one(rng, &[4, 64, 64, 256, 9000]).min(FAR_SIZE - address);
        if kind == Fence {
            Request::fence()
        } else {
            Request::without_data(kind, address, len)
        }
    };
    (0..count).map(request).collect()
}

/// Submits `requests` in order as credits allow, and runs until the module is quiescent.
fn run_requests<S: Storage>(module: &mut Controller<S>, requests: &[Request]) {
    for &request in requests {
        while module.submit(module.now(), request) == Err(SubmitError::Busy) {
            module.wait();
            while module.take_completion().is_some() {}
        }
    }
    module.run_until_quiescent();
    while module.take_completion().is_some() {}
}

fn create_dataless_module(config: &Config) -> Controller<NullStorage> {
    Controller::new(config.clone(), NullStorage).unwrap()
}

#[test]
fn the_statistics_after_a_warm_up_do_not_depend_on_idle_time_before_it() {
    for_each_seed(60, |rng| {
        let mut config = random_full_config(rng);
        // Drift is a real effect of idle time.
        config.media.bits_per_cell = 1;
        let warm_up = generate_requests(rng, 100);
        let run = generate_requests(rng, 100);
        let measure = |before: Time, after: Time| {
            let mut module = create_dataless_module(&config);
            module.advance(before);
            run_requests(&mut module, &warm_up);
            module.advance(module.now() + after);
            module.reset_statistics();
            run_requests(&mut module, &run);
            module.shut_down();
            let mut statistics = module.statistics();
            statistics.wear.age_years = 0.0;
            statistics
        };
        let idle = Time::from_us(rng.u64(1..500_000));
        let baseline = measure(Time::ZERO, Time::ZERO);
        assert!(baseline.elapsed_ns > 0.0);
        assert!(
            baseline == measure(idle, Time::ZERO),
            "idle before the warm-up"
        );
        assert!(
            baseline == measure(Time::ZERO, idle),
            "idle after the warm-up"
        );
    });
}

#[test]
fn splitting_a_request_into_lines_moves_the_same_bytes_over_the_same_channels() {
    for_each_seed(100, |rng| {
        let mut config = random_full_config(rng);
        config.channels = rng.u32(2..=6);
        // Without a cache, each byte must also cross its own channel's bus to the media.
        config.near = Config::default().near;
        config.usage_tracking.pre_read = false;
        config.media.bits_per_cell = 1;
        config.wear.swap_after = 1_000_000;
        config.wear.gap_interval = 1_000_000;
        let range = |_| {
            let first = rng.u64(..FAR_SIZE / 64);
            let kind = choose_one(rng, &[Kind::Read, Kind::Write]);
            (
                kind,
                first * 64,
                rng.u64(1..=(FAR_SIZE / 64 - first).min(400)) * 64,
            )
        };
        let ranges: Vec<_> = (0..8).map(range).collect();
        let measure_channel_bytes = |chunk_size: u64| {
            let split_range = |&(kind, start, len): &(Kind, u64, u64)| {
                let addresses = (start..start + len).step_by(chunk_size.min(len) as usize);
                addresses
                    .map(move |address| Request::without_data(kind, address, chunk_size.min(len)))
            };
            let mut module = create_dataless_module(&config);
            module.take_log();
            run_requests(
                &mut module,
                &ranges.iter().flat_map(split_range).collect::<Vec<_>>(),
            );
            let mut in_media = vec![0; config.channels as usize];
            for command in extract_commands(&module.take_log()) {
                in_media[command.channel as usize] += u64::from(command.bursts) * 64;
            }
            (module.statistics().link.bytes_per_channel, in_media)
        };
        let (on_links, in_media) = measure_channel_bytes(u64::MAX);
        assert_eq!(
            on_links.iter().sum::<u64>(),
            ranges.iter().map(|&(_, _, len)| len).sum::<u64>()
        );
        assert_eq!(on_links, in_media);
        assert_eq!((on_links, in_media), measure_channel_bytes(64));
    });
}

#[test]
fn a_flush_programs_nothing_outside_its_rows() {
    let programmed = AtomicUsize::new(0);
    for_each_seed(200, |rng| {
        let mut config = random_full_config(rng);
        config.wear.leveling = Leveling::None;
        // Writing near memory back can evict any other row from its buffer.
        config.near = Config::default().near;
        let mut module = create_dataless_module(&config);
        let width = config.media.buffer_width.bytes();
        for _ in 0..5 {
            run_requests(&mut module, &generate_requests(rng, 20));
            module.take_log();
            let address = rng.u64(..4096);
            let len = rng.u64(1..3000);
            run_requests(&mut module, &[Request::flush_range(address, len)]);
            for command in extract_commands(&module.take_log()) {
                assert_eq!(command.kind, CommandKind::ArrayWrite);
                assert!(command.row.0 < address + len && address < command.row.0 + width);
                programmed.fetch_add(1, Ordering::Relaxed);
            }
        }
    });
    assert!(programmed.into_inner() > 100);
}

/// Runs random requests on a random module in `storage`, then shuts it down or cuts its power.
fn measure_random_run(rng: &mut Rng, storage: impl Storage) -> ModelStatistics {
    let mut module = Controller::new(random_full_config(rng), storage).unwrap();
    run_requests(&mut module, &generate_requests(rng, 120));
    if rng.bool() {
        module.power_cut();
    } else {
        module.shut_down();
    }
    module.statistics()
}

#[test]
fn total_energy_equals_its_components_and_mean_power_over_the_elapsed_time() {
    for_each_seed(100, |rng| {
        let statistics = measure_random_run(rng, NullStorage);
        let energy = &statistics.energy_pj;
        let array = energy.array_read + energy.array_write;
        let buffers = energy.buffer_read + energy.buffer_write;
        let sum = array + buffers + energy.background + energy.near + energy.near_background;
        assert!(energy.total > 0.0 && (sum / energy.total - 1.0).abs() < 1e-12);
        let joules = statistics.power_w.total * statistics.elapsed_ns / 1e9;
        assert!((joules * 1e12 / energy.total - 1.0).abs() < 1e-12);
    });
}

#[test]
fn energy_does_not_depend_on_whether_the_storage_retains_data() {
    for_each_seed(100, |rng| {
        let without_data = measure_random_run(&mut rng.clone(), NullStorage);
        let with_data = measure_random_run(rng, MemoryStorage::new());
        assert_eq!(without_data.energy_pj, with_data.energy_pj);
    });
}

#[test]
fn a_cache_that_starts_in_its_steady_state_changes_no_byte() {
    for_each_seed(40, |rng| {
        let mut config = random_full_config(rng);
        config.near.start = NearStart::Steady;
        let mut module = Controller::new(config, MemoryStorage::new()).unwrap();
        let mut bytes = vec![0; FAR_SIZE as usize];
        rng.fill(&mut bytes);
        module.write_untimed(0, &bytes).unwrap();
        run_requests(&mut module, &generate_requests(rng, 100));
        module.shut_down();
        assert!(module.execute(Request::read(0, FAR_SIZE)).unwrap().data == bytes);
    });
}
