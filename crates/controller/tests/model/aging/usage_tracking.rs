//! Write counts and times select the signals, which affect latency, energy, wear and errors.

use pcmdimm_controller::{
    Config, Controller, DecoderKind, Request, SignatureRow, Status, ThresholdRow, TrackerPlacement,
    Waveform,
};
use pcmdimm_units::{Size, Time};

use super::{
    create_unbuffered_module, parse_time, read_status, restart_module, set_exact_endurance,
    write_persistent,
};
use crate::support::measure_idle_latency_ns;

const LINE: [u8; 64] = [0x0f; 64];

fn create_tracked_module(configure: impl FnOnce(&mut Config)) -> Controller {
    create_unbuffered_module(|config| {
        config.usage_tracking.enabled = true;
        configure(config);
    })
}

fn build_signature_row(
    from_writes: f64,
    configure: impl FnOnce(&mut SignatureRow),
) -> SignatureRow {
    let mut row = SignatureRow::default();
    row.from_writes = from_writes;
    configure(&mut row);
    row
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct AccessCosts {
    write_ns: f64,
    read_ns: f64,
    write_pj: f64,
    read_pj: f64,
}

/// Measures the latency and array energy of a write, then a read, of a line on an idle module.
fn measure_costs(module: &mut Controller, address: u64) -> AccessCosts {
    module.reset_statistics();
    let write_ns = measure_idle_latency_ns(module, Request::persistent_write(address, &LINE));
    let read_ns = measure_idle_latency_ns(module, Request::read(address, 64));
    let energy = module.statistics().energy_pj;
    AccessCosts {
        write_ns,
        read_ns,
        write_pj: energy.array_write,
        read_pj: energy.array_read,
    }
}

fn measure_nominal_costs() -> AccessCosts {
    measure_costs(&mut create_unbuffered_module(|_| {}), 0)
}

#[test]
fn only_writes_to_a_set_advance_its_signature() {
    let mut module = create_tracked_module(|config| {
        config.usage_tracking.set_size = Size::new(256);
        let stronger = build_signature_row(10.0, |row| {
            row.write.pulse_width = 2.0;
            row.write.current = 1.5;
            row.read.pulse_width = 2.0;
            row.read.voltage = 2.0;
        });
        config.usage_tracking.signatures = vec![build_signature_row(0.0, |_| {}), stronger];
    });
    let nominal = measure_nominal_costs();
    for _ in 0..39 {
        assert_eq!(measure_costs(&mut module, 0), nominal);
    }
    write_persistent(&mut module, 64, &LINE);

    let mut module = restart_module(module);
    let expected = AccessCosts {
        write_ns: nominal.write_ns + 150.0,
        read_ns: nominal.read_ns + 55.0,
        write_pj: nominal.write_pj * 3.0,
        read_pj: nominal.read_pj * 8.0,
    };
    assert_eq!(measure_costs(&mut module, 192), expected);
    assert_eq!(
        module.statistics().usage_tracking.writes_by_signature,
        [0, 1]
    );
    assert_eq!(measure_costs(&mut module, 256), nominal);
}

/// Returns how many writes a line with an endurance of 400 takes. Write `n` stores `data(n)`.
fn count_writes_until_failure(
    configure: impl FnOnce(&mut Config),
    data: impl Fn(usize) -> [u8; 64],
) -> usize {
    let mut module = create_tracked_module(|config| {
        set_exact_endurance(config, 400.0);
        config.ecc.spares = Size::ZERO;
        configure(config);
    });
    (0..10_000)
        .take_while(|&step| write_persistent(&mut module, 0, &data(step)) == Status::Ok)
        .count()
}

#[test]
fn stronger_signal_wears_a_line_faster() {
    let with_current = |current| {
        let rows = vec![build_signature_row(0.0, |row| row.write.current = current)];
        count_writes_until_failure(|config| config.usage_tracking.signatures = rows, |_| LINE)
    };
    assert_eq!([1.0, 2.0].map(with_current), [400, 100]);
}

#[test]
fn too_weak_signal_fails_on_the_first_write() {
    let write_count = count_writes_until_failure(
        |config| {
            config.media.bits_per_cell = 2;
            config.usage_tracking.signatures =
                vec![build_signature_row(0.0, |row| row.write.current = 0.5)];
        },
        |_| LINE,
    );
    assert_eq!(write_count, 0);
}

#[test]
fn slower_waveform_takes_longer_and_causes_fewer_errors() {
    let [(square_ns, square_errors), (staircase_ns, staircase_errors)] =
        [Waveform::Square, Waveform::Staircase].map(|waveform| {
            let mut module = create_tracked_module(|config| {
                config.media.bits_per_cell = 2;
                config.media.ageing.level_spread = 0.16;
                config.usage_tracking.signatures = vec![build_signature_row(0.0, |row| {
                    row.write.waveform = waveform
                })];
            });
            let latency = measure_costs(&mut module, 0).write_ns;
            write_persistent(&mut module, 0, &[1; 65536]);
            read_status(&mut module, 0, 65536);
            (latency, module.statistics().errors.corrected)
        });
    assert_eq!(staircase_ns, square_ns + 600.0);
    assert!(
        staircase_errors * 20 < square_errors,
        "{staircase_errors} {square_errors}"
    );
}

#[test]
fn pre_read_costs_a_read_and_programs_only_the_bits_that_differ() {
    let mut module = create_tracked_module(|config| config.usage_tracking.pre_read = true);
    let nominal = measure_nominal_costs();
    let costs = measure_costs(&mut module, 0);
    assert!(costs.write_ns >= nominal.write_ns + 55.0);
    assert_eq!(costs.write_pj, nominal.write_pj / 2.0);
    assert_eq!(module.statistics().usage_tracking.bits_skipped, 256);
    assert_eq!(measure_costs(&mut module, 0).write_pj, 0.0);
}

#[test]
fn pre_read_reduces_wear_in_proportion_to_the_changed_bits() {
    let toggle_quarter_of_bits = |step| [if step % 2 == 0 { 0x03 } else { 0 }; 64];
    assert_eq!(
        count_writes_until_failure(
            |config| config.usage_tracking.pre_read = true,
            toggle_quarter_of_bits
        ),
        1600
    );
}

#[test]
fn data_age_selects_built_in_or_configured_thresholds() {
    let build_threshold_row = |after, log_ohms: [f64; 3]| {
        let mut row = ThresholdRow::default();
        row.after = after;
        row.log_ohms = log_ohms.to_vec();
        row
    };
    let fresh = build_threshold_row(Time::ZERO, [3.5, 4.5, 5.5]);
    let timely = build_threshold_row(parse_time("30d"), [3.6, 4.7, 6.0]);
    let late = build_threshold_row(parse_time("2y"), [3.6, 4.7, 6.0]);
    for (rows, is_readable) in [
        (vec![], true),
        (vec![fresh.clone(), timely], true),
        (vec![fresh, late], false),
    ] {
        let mut module = create_tracked_module(|config| {
            config.media.bits_per_cell = 2;
            config.usage_tracking.thresholds = rows;
        });
        write_persistent(&mut module, 0, &[1; 1024]);
        module.age(parse_time("1y"), 0).unwrap();
        assert_eq!(
            read_status(&mut restart_module(module), 0, 1024) == Status::Ok,
            is_readable
        );
    }
}

#[test]
fn write_resets_the_thresholds_only_of_its_read_set() {
    // Rows are 512 B, and there are four banks.
    let next_line = 64;
    let next_row_of_bank = 2048;
    for (decoder, expected_failures) in [
        (DecoderKind::Same, [true, true]),
        (DecoderKind::Row, [true, false]),
        (DecoderKind::Column, [false, true]),
        (DecoderKind::RowColumn, [false, false]),
        (DecoderKind::Interleaved, [false, false]),
    ] {
        let failures = [next_line, next_row_of_bank].map(|neighbor| {
            let mut module = create_tracked_module(|config| {
                config.media.bits_per_cell = 2;
                config.usage_tracking.read_decoder = decoder;
                if decoder != DecoderKind::Same {
                    config.usage_tracking.read_set_size = Size::new(512);
                }
            });
            write_persistent(&mut module, 0, &LINE);
            module.age(parse_time("10y"), 0).unwrap();
            write_persistent(&mut module, neighbor, &LINE);
            read_status(&mut module, 0, 64) != Status::Ok
        });
        assert_eq!(failures, expected_failures, "{decoder:?}");
    }
}

#[test]
fn placement_determines_the_extra_channel_bytes() {
    let nominal = measure_nominal_costs();
    for (placement, write_bytes, read_bytes) in [
        (TrackerPlacement::Module, 0, 0),
        (TrackerPlacement::HostDecoder, 1, 1),
        (TrackerPlacement::HostCounts, 5, 9),
        (TrackerPlacement::Host, 4, 3),
    ] {
        let mut module =
            create_tracked_module(|config| config.usage_tracking.placement = placement);
        let costs = measure_costs(&mut module, 0);
        assert_eq!(costs.write_ns, nominal.write_ns + 1.25 * write_bytes as f64);
        assert_eq!(costs.read_ns, nominal.read_ns + 1.25 * read_bytes as f64);
        assert_eq!(
            module.statistics().usage_tracking.channel_bytes,
            write_bytes + read_bytes
        );
    }
}
