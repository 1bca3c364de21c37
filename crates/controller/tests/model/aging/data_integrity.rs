//! Under any wear, drift, leveling and scrubbing, a read returns the correct data or poison.

use fastrand::Rng;
use pcmdimm_controller::{
    CacheMode, Config, Controller, DecoderKind, Leveling, MemoryStorage, Request, Status,
};
use pcmdimm_units::{Size, Time};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::{parse_time, restart_module};

const CAPACITY: u64 = 20 << 10;

fn choose_one<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

fn generate_config(rng: &mut Rng, leveling: Leveling) -> Config {
    use DecoderKind::*;
    let mut config = Config::default();
    config.seed = rng.u64(..);
    config.channels = rng.u32(1..=2);
    config.far.size = Size::new(CAPACITY);
    config.block.size = Size::ZERO;
    config.media.endurance = choose_one(rng, [8.0, 30.0, 100.0, 1e8]);
    config.media.bits_per_cell = rng.u8(1..=2);
    config.media.buffer_rows = rng.u32(0..=2);
    config.near.size = choose_one(rng, [Size::ZERO, Size::kib(8)]).into();
    config.near.block_size = Size::new(choose_one(rng, [32, 64, 256]));
    config.near.mode = choose_one(
        rng,
        [
            CacheMode::WriteBack,
            CacheMode::ReadCacheWriteBypass,
            CacheMode::ReadCacheWriteThrough,
        ],
    );
    config.near.write_buffer_size = choose_one(rng, [Size::ZERO, Size::ZERO, Size::kib(4)]);
    config.near.pinned_size = choose_one(rng, [Size::ZERO, Size::ZERO, Size::kib(4)]);
    if config.near.size == Size::ZERO.into() {
        config.near.write_buffer_size = Size::ZERO;
        config.near.pinned_size = Size::ZERO;
    } else if config.near.write_buffer_size > Size::ZERO || config.near.pinned_size > Size::ZERO {
        config.near.size = Size::kib(12).into();
    }

    let tracking = &mut config.usage_tracking;
    tracking.enabled = rng.bool();
    tracking.pre_read = rng.u8(..4) == 0;
    tracking.decoder = choose_one(
        rng,
        [Contiguous, Interleaved, AddressBits, Row, Column, RowColumn],
    );
    tracking.read_decoder = choose_one(rng, [Same, Contiguous, Column]);
    tracking.set_size = Size::new(64 << rng.u32(..9));
    tracking.address_bits = rng.u64(..512) << 6;

    config.ecc.correctable_bits = choose_one(rng, [0, 1, 4, 12]);
    config.ecc.spares = Size::new(64 * choose_one(rng, [0, 3, 200]));
    config.ecc.scrub_interval = choose_one(rng, [Time::ZERO, parse_time("20h")]);
    config.wear.leveling = leveling;
    config.wear.block_size = Size::new(64 << rng.u32(..8));
    config.wear.region_size = Size::new(config.wear.block_size.bytes() * rng.u64(1..400));
    config.wear.swap_after = rng.u64(1..20);
    config.wear.gap_interval = rng.u64(1..8);
    config
}

/// The numbers of reads that returned data and that returned poison.
#[derive(Clone, Copy, Debug, Default)]
struct ReadCounts {
    valid: u32,
    poisoned: u32,
}

/// Runs random operations on a random module, and checks each read against a reference array.
fn run_random_operations(seed: u64, leveling: Leveling) -> ReadCounts {
    let rng = &mut Rng::with_seed(seed);
    let mut module = Controller::new(generate_config(rng, leveling), MemoryStorage::new()).unwrap();
    // A write that completes poisoned still replaces the old data, which must never reappear.
    let mut reference = vec![0; CAPACITY as usize];
    let mut reads = ReadCounts::default();
    for step in 0..300 {
        let address_limit = choose_one(rng, [512, CAPACITY]);
        let address = rng.u64(..address_limit) & choose_one(rng, [!0, !63]);
        let len = choose_one(rng, [1, 40, 64, 64, 200, 4096]).min(CAPACITY - address);
        let expected = &mut reference[address as usize..][..len as usize];
        match rng.u8(..100) {
            0..45 => {
                rng.fill(expected);
                let write = choose_one(rng, [Request::write, Request::persistent_write]);
                module.execute(write(address, expected)).unwrap();
            }
            45..83 => {
                let completion = module.execute(Request::read(address, len)).unwrap();
                if completion.status == Status::Ok {
                    assert!(
                        completion.data == *expected,
                        "step {step}: read at {address}"
                    );
                    reads.valid += 1;
                } else {
                    assert!(completion.data.is_empty());
                    reads.poisoned += 1;
                }
            }
            83..86 => {
                let mut bytes = vec![0; expected.len()];
                let status = module.read_untimed(address, &mut bytes).unwrap();
                assert!(
                    status != Status::Ok || bytes == *expected,
                    "step {step}: untimed read at {address}"
                );
            }
            86..88 => {
                rng.fill(expected);
                module.write_untimed(address, expected).unwrap();
            }
            88..91 => {
                expected.fill(0);
                module.execute(Request::discard(address, len)).unwrap();
            }
            91..94 => module.inject_error(address, rng.u32(1..8)).unwrap(),
            94 => module
                .age(
                    choose_one(rng, [parse_time("1h"), parse_time("9d")]),
                    rng.u64(..3),
                )
                .unwrap(),
            95 => module.advance(module.now() + parse_time("1d")),
            96 => module = restart_module(module),
            _ => _ = module.execute(Request::flush()).unwrap(),
        }
    }
    reads
}

#[test]
fn read_is_correct_or_poisoned_under_every_leveler() {
    for leveling in [Leveling::None, Leveling::StartGap, Leveling::HotCold] {
        let total = std::cell::Cell::new(ReadCounts::default());
        let config = ProptestConfig {
            cases: 50,
            rng_seed: RngSeed::Fixed(4),
            failure_persistence: None,
            max_shrink_iters: 0,
            ..ProptestConfig::default()
        };
        let result = TestRunner::new(config).run(&any::<u64>(), |seed| {
            let previous = total.get();
            let reads = run_random_operations(seed, leveling);
            total.set(ReadCounts {
                valid: previous.valid + reads.valid,
                poisoned: previous.poisoned + reads.poisoned,
            });
            Ok(())
        });
        assert_eq!(result, Ok(()), "{leveling}");
        // Poisoning everything, or nothing, would pass the checks above.
        let ReadCounts { valid, poisoned } = total.get();
        assert!(
            valid > poisoned && poisoned > valid / 20,
            "{leveling}: {valid} valid, {poisoned} poisoned"
        );
    }
}
