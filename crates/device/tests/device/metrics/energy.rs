//! A run is charged for the energy of its own work.

use super::{build_ten_persists, build_trace, replay_input, replay_on_device};
use crate::{TempImage, assert_close, open_device, parse_options};

/// The energy to program every bit of a line.
const LINE_WRITE_PJ: f64 = 512.0 * 16.82;
const PRE_READ_MODULE: &str = "pcm-buffered usage_tracking.pre_read=true";

#[test]
fn one_word_write_programs_only_that_word() {
    for assignments in [
        "",
        "media.bits_per_cell=2",
        "usage_tracking.pre_read=true",
        "near.block_size=32B",
        "near.block_size=1KiB near.write_buffer_size=8KiB",
    ] {
        let module = format!("hybrid media.partial_writes=word {assignments}");
        let media = replay_input("W 0x5024 4\n", &module).media;
        assert_eq!(media.bytes_written, 4, "{assignments}");
    }
}

#[test]
fn two_bit_cells_take_more_time_and_energy() {
    let [one_bit, two_bit] = ["simple", "simple media.bits_per_cell=2"].map(|module| {
        let statistics = replay_input("D 0\nP 64\n", module);
        [
            statistics.requests.read.latency_ns.mean,
            statistics.requests.write.latency_ns.mean,
            statistics.energy_pj.array_read,
            statistics.energy_pj.array_write,
        ]
    });
    for (index, factor) in [2.0, 4.0, 1.5, 2.0].into_iter().enumerate() {
        assert_close(two_bit[index] / one_bit[index], factor, 1e-9);
    }
}

#[test]
fn write_backs_of_warm_up_data_are_not_charged_to_the_run() {
    let statistics = replay_input("W 0 4194304\nB\nR 0\n", "hybrid");
    assert_close(statistics.energy_pj.total, 0.12e6, 0.1);
    assert_eq!(statistics.wear.lifetime_years, None);
    assert_eq!(statistics.wear.lines_written, 65_536);
    for (module, evicted_bytes) in [("hybrid", 0), ("pcm-buffered", 512)] {
        let media = replay_input("W 0 4194304\nB\nW 0x800000 128\n", module).media;
        assert_eq!(media.bytes_written, 128 + evicted_bytes, "{module}");
    }
}

#[test]
fn idle_power_grows_with_the_dram_and_matches_lee_at_256_mib() {
    let get_watts = |module: &str| {
        replay_input("R 0x40\n@250ms R 0x40\n", module)
            .power_w
            .total
    };
    for (size, factor) in [("256MiB", 1.0), ("4KiB", 0.9), ("8GiB", 4.1)] {
        let watts = get_watts(&format!("hybrid far.size=32GiB near.size={size}"));
        assert_close(watts - get_watts("pcm-buffered"), 0.524 * factor, 0.001);
    }
    for profile in ["dram", "nvdimm-n", "plain-dram"] {
        for (size, factor) in [("256MiB", 1.0), ("8GiB", 4.1)] {
            let watts = get_watts(&format!("{profile} far.size={size} block.size=0"));
            assert_close(watts, 0.524 * factor, 0.001);
        }
    }
}

#[test]
fn near_memory_energy_scales_with_the_feature_size() {
    let [large, small] = [80, 40].map(|nm| {
        let module = format!("hybrid media.energy.process_nm={nm}");
        replay_input(&build_ten_persists(), &module).energy_pj
    });
    assert_close(large.near / small.near, 1.5, 1e-9);
    assert_close(large.near_background / small.near_background, 1.5, 1e-9);
}

#[test]
fn write_without_data_changes_half_of_its_bits_with_or_without_an_image() {
    let image = TempImage::new();
    let device = open_device(&parse_options(PRE_READ_MODULE).image(&image.path));
    let with_image = replay_on_device(&build_ten_persists(), device);
    let expected = replay_input(&build_ten_persists(), PRE_READ_MODULE);
    assert_close(
        expected.energy_pj.array_write,
        10.0 * LINE_WRITE_PJ / 2.0,
        1e-9,
    );
    assert!(expected.wear.lifetime_years.is_some());
    assert_eq!(with_image.model().energy_pj, expected.energy_pj);
    assert_eq!(with_image.model().wear, expected.wear);
}

#[test]
fn pre_read_charges_only_the_bits_that_differ_from_the_cells() {
    let fill_line = |line: u64, byte: &str| format!("W {} 64 {}\n", line * 64, byte.repeat(64));
    let count_charged_lines = |input: String| {
        let statistics = replay_on_device(&input, open_device(&parse_options(PRE_READ_MODULE)));
        statistics.model().energy_pj.array_write / LINE_WRITE_PJ
    };
    let ones = build_trace(7, |line| fill_line(line, "ff"));
    let zeros = fill_line(7, "00");
    assert_close(count_charged_lines(format!("{ones}{zeros}")), 7.0, 1e-9);
    assert_close(count_charged_lines(format!("{zeros}{ones}")), 7.0, 1e-9);
    assert_close(count_charged_lines(fill_line(0, "ff").repeat(2)), 1.0, 1e-9);
    assert_eq!(
        count_charged_lines(fill_line(0, "ff") + &fill_line(0, "00")),
        0.0
    );
}
