//! Scrubbing rewrites lines before their errors become uncorrectable.

use pcmdimm_controller::{Controller, Request, Status};
use pcmdimm_units::{Size, Time};

use super::{parse_time, read_status, write_persistent};
use crate::support::{create_module, read_bytes};

#[test]
fn read_scrubs_a_line_at_the_scrub_threshold() {
    for (bits, is_scrubbed) in [(1, false), (2, true)] {
        let mut module = create_module(|_| {});
        write_persistent(&mut module, 0, &[7; 64]);
        module.inject_error(0, bits).unwrap();
        assert_eq!(read_bytes(&mut module, 0, 64), [7; 64]);
        assert_eq!(module.raw_line(0).unwrap() == [7; 64], is_scrubbed);
        assert_eq!(
            module.statistics().errors.lines_scrubbed,
            u64::from(is_scrubbed)
        );
    }
}

/// Creates a module of 2-bit cells with 16 KiB of data at address 8192.
fn create_drifting_module(scrub_interval: Time) -> Controller {
    let mut module = create_module(|config| {
        config.media.bits_per_cell = 2;
        config.ecc.correctable_bits = 8;
        config.ecc.scrub_interval = scrub_interval;
    });
    write_persistent(&mut module, 8192, &[7; 16384]);
    module
}

#[test]
fn patrol_prevents_drift_errors_and_causes_wear() {
    let mut unpatrolled = create_drifting_module(Time::ZERO);
    let mut patrolled = create_drifting_module(parse_time("12h"));
    unpatrolled.advance(parse_time("30d"));
    patrolled.advance(parse_time("30d"));
    assert_ne!(read_status(&mut unpatrolled, 8192, 16384), Status::Ok);
    assert_eq!(read_bytes(&mut patrolled, 8192, 16384), [7; 16384]);

    let statistics = patrolled.statistics();
    assert_eq!(statistics.errors.lines_patrolled, 60 * (2 << 20) / 64);
    assert!(statistics.errors.lines_scrubbed > 256 && statistics.wear.max_writes > 5);
}

#[test]
fn patrol_does_not_run_while_the_module_is_off() {
    let mut module = create_drifting_module(parse_time("12h"));
    module.age(parse_time("30d"), 0).unwrap();
    assert_ne!(read_status(&mut module, 8192, 16384), Status::Ok);
}

#[test]
fn patrol_reads_go_through_the_banks_under_load() {
    let mut module = create_module(|config| config.ecc.scrub_interval = parse_time("1s"));
    for step in 1..=1000 {
        module.advance(Time::from_us(1000 * step));
        module.execute(Request::read(0, 64)).unwrap();
    }
    module.run_until_idle();
    assert_eq!(module.statistics().media.read_bursts, 1000 + (2 << 20) / 64);
}

#[test]
fn patrol_in_idle_time_costs_energy() {
    let mut module = create_module(|config| config.ecc.scrub_interval = parse_time("1s"));
    module.advance(parse_time("100s"));
    module.execute(Request::read(0, 64)).unwrap();
    module.run_until_idle();
    let statistics = module.statistics();
    let patrolled_bytes = 100 * (2 << 20);
    assert!((patrolled_bytes..=patrolled_bytes + 512).contains(&statistics.media.bytes_read));
    let expected = statistics.media.bytes_read as f64 * 8.0 * 2.47;
    assert!((statistics.energy_pj.array_read / expected - 1.0).abs() < 1e-9);
}

#[test]
fn decades_of_patrol_on_a_terabyte_module_are_simulated_quickly() {
    let mut module = create_module(|config| {
        config.far.size = Size::gib(1024);
        config.ecc.scrub_interval = parse_time("1s");
    });
    module.inject_error(1 << 39, 2).unwrap();
    module.advance(parse_time("50y"));
    read_status(&mut module, 0, 64);
    assert_eq!(module.statistics().errors.lines_scrubbed, 1);
}

#[test]
fn scrubbing_one_line_rewrites_its_usage_tracking_set() {
    let mut module = create_module(|config| {
        config.media.bits_per_cell = 2;
        config.usage_tracking.enabled = true;
    });
    write_persistent(&mut module, 0, &[7; 65536]);
    module.age(parse_time("1y"), 0).unwrap();
    module.inject_error(0, 2).unwrap();
    assert_eq!(read_bytes(&mut module, 0, 65536), [7; 65536]);
    assert_eq!(module.statistics().errors.lines_scrubbed, 1024);
}
