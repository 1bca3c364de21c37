//! Bit errors, poison and spare lines.

use pcmdimm_controller::{Controller, Kind, NullStorage, Request, Status};
use pcmdimm_units::{Size, Time};

use super::{
    create_unbuffered_module, parse_time, read_status, restart_module, set_exact_endurance,
    write_persistent,
};
use crate::support::{create_cached_module, create_module, measure_idle_latency_ns, read_bytes};

const DATA: [u8; 64] = [0x5a; 64];

/// Returns how many sensed bits of the line at `address` differ from `DATA`.
fn count_flipped_bits(module: &mut Controller, address: u64) -> u32 {
    module
        .raw_line(address)
        .unwrap()
        .iter()
        .map(|byte| (byte ^ DATA[0]).count_ones())
        .sum()
}

#[test]
fn injected_errors_are_corrected_up_to_the_strength_of_the_code() {
    for strength in [0, 1, 4, 16] {
        for bits in 1..=strength + 2 {
            let mut module =
                create_unbuffered_module(|config| config.ecc.correctable_bits = strength);
            write_persistent(&mut module, 128, &DATA);
            module.inject_error(130, bits).unwrap();
            assert_eq!(count_flipped_bits(&mut module, 128), bits);

            let completion = module.execute(Request::read(64, 192)).unwrap();
            let errors = module.statistics().errors;
            if bits <= strength {
                assert_eq!(completion.data[64..128], DATA);
                assert_eq!((errors.corrected, errors.corrected_bits), (1, bits.into()));
            } else {
                assert_eq!(completion.status, Status::Poisoned { address: 128 });
                assert_eq!((completion.data.len(), errors.uncorrectable), (0, 1));
                assert_eq!(count_flipped_bits(&mut module, 128), bits);
            }
        }
    }
}

#[test]
fn correction_adds_its_latency() {
    let mut module = create_unbuffered_module(|_| {});
    let clean_latency = measure_idle_latency_ns(&mut module, Request::read(0, 64));
    module.inject_error(0, 1).unwrap();
    assert_eq!(
        measure_idle_latency_ns(&mut module, Request::read(0, 64)),
        clean_latency + 20.0
    );
}

#[test]
fn poison_survives_restarts_until_every_byte_is_rewritten() {
    let mut module = create_module(|_| {});
    module.inject_error(64, 5).unwrap();
    assert_eq!(
        write_persistent(&mut module, 64, &DATA[..32]),
        Status::Poisoned { address: 64 }
    );
    let mut module = restart_module(module);
    assert_eq!(module.poisoned_lines(), [64]);
    assert_eq!(
        read_status(&mut module, 70, 1),
        Status::Poisoned { address: 70 }
    );
    assert_eq!(
        module.read_untimed(0, &mut [0; 128]),
        Ok(Status::Poisoned { address: 64 })
    );
    assert_eq!(write_persistent(&mut module, 96, &DATA[32..]), Status::Ok);
    assert_eq!(read_bytes(&mut module, 64, 64), DATA);
}

#[test]
fn discard_clears_the_poison_of_the_lines_that_it_covers() {
    let mut module = create_module(|_| {});
    (0..3).for_each(|line| module.inject_error(line * 64, 9).unwrap());
    module.execute(Request::discard(32, 128)).unwrap();
    assert_eq!(module.poisoned_lines(), [0, 128]);
    assert_eq!(read_bytes(&mut module, 64, 64), [0; 64]);
}

#[test]
fn near_memory_neither_hides_an_injected_error_nor_caches_a_poisoned_line() {
    let mut module = create_cached_module(|_| {});
    module.execute(Request::write(0, &[1; 128])).unwrap();
    module.inject_error(0, 5).unwrap();
    for _ in 0..2 {
        assert_eq!(
            read_status(&mut module, 0, 64),
            Status::Poisoned { address: 0 }
        );
    }
    assert_eq!(read_bytes(&mut module, 64, 64), [1; 64]);
    module.execute(Request::write(0, &DATA)).unwrap();
    assert_eq!(read_bytes(&mut restart_module(module), 0, 64), DATA);
}

#[test]
fn writes_fail_after_the_endurance_of_a_line_and_of_all_spares() {
    let mut module = create_unbuffered_module(|config| {
        set_exact_endurance(config, 50.0);
        config.ecc.spares = Size::new(3 * 64);
    });
    for count in 1..=200u8 {
        assert_eq!(
            write_persistent(&mut module, 4096, &[count; 64]),
            Status::Ok
        );
        if count % 30 == 0 {
            module = restart_module(module);
        }
        assert_eq!(read_bytes(&mut module, 4096, 64), [count; 64]);
        assert_eq!(
            module.statistics().errors.spares_used,
            u64::from((count - 1) / 50)
        );
    }
    assert_eq!(
        write_persistent(&mut module, 4096, &DATA),
        Status::Poisoned { address: 4096 }
    );
    assert_eq!(
        read_status(&mut module, 4096, 64),
        Status::Poisoned { address: 4096 }
    );
    assert_eq!(write_persistent(&mut module, 4160, &DATA), Status::Ok);
}

#[test]
fn seed_determines_which_lines_wear_out_first() {
    let find_failed_lines = |seed| {
        let mut module = create_module(|config| config.seed = seed);
        module.age(Time::ZERO, 115_000_000).unwrap();
        (0..1000)
            .filter(|line| read_status(&mut module, line * 64, 64) != Status::Ok)
            .collect::<Vec<_>>()
    };
    let failed_count = find_failed_lines(1).len();
    assert!((100..900).contains(&failed_count), "{failed_count}");
    assert_eq!(find_failed_lines(1), find_failed_lines(1));
    assert_ne!(find_failed_lines(1), find_failed_lines(2));
}

#[test]
fn age_and_wear_accumulate_across_restarts() {
    let mut module = create_module(|_| {});
    write_persistent(&mut module, 0, &DATA);
    module.age(parse_time("2y"), 1000).unwrap();
    let mut module = restart_module(module);
    module.age(parse_time("1y"), 500).unwrap();
    let wear = restart_module(module).statistics().wear;
    assert_eq!((wear.max_writes, wear.aged_writes), (1501, 1500));
    assert!((wear.age_years - 3.0).abs() < 1e-9);
}

#[test]
fn idle_years_corrupt_only_written_two_bit_cells_with_aging_enabled() {
    for (bits, is_aging_enabled, is_readable) in
        [(1, true, true), (2, true, false), (2, false, true)]
    {
        let mut module = create_module(|config| {
            config.media.bits_per_cell = bits;
            config.media.ageing.enabled = is_aging_enabled;
        });
        write_persistent(&mut module, 0, &DATA);
        module.age(parse_time("10y"), 0).unwrap();
        assert_eq!(read_status(&mut module, 0, 64) == Status::Ok, is_readable);
        assert_eq!(read_bytes(&mut module, 64, 64), [0; 64]);
    }
}

#[test]
fn null_storage_gives_the_same_wear_errors_and_lifetime() {
    let mut with_data = create_unbuffered_module(|config| {
        config.media.bits_per_cell = 2;
        config.media.endurance = 300.0;
        config.ecc.spares = Size::kib(1);
    });
    let mut without_data = Controller::new(with_data.config().clone(), NullStorage).unwrap();
    for step in 0..8000u64 {
        let address = step * 7 % 16 * 64;
        write_persistent(&mut with_data, address, &[step as u8; 64]);
        read_status(&mut with_data, address, 64);
        for kind in [Kind::PersistentWrite, Kind::Read] {
            without_data
                .execute(Request::without_data(kind, address, 64))
                .unwrap();
        }
    }
    let statistics = without_data.statistics();
    assert!(statistics.errors.corrected > 0 && statistics.errors.uncorrectable > 0);
    assert!(statistics.wear.lifetime_years.is_some());
    assert_eq!(statistics, with_data.statistics());
}
