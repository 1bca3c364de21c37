//! The lifetime estimate describes the workload, and not the length or shape of the run.

use pcmdimm_controller::statistics::LifetimeAssumption;
use pcmdimm_units::format::NS_PER_YEAR;

use super::{build_ten_persists, build_trace, replay_input};
use crate::assert_close;

/// Returns the lifetime in years of `pcm-buffered` with `assignments`.
fn estimate_lifetime(input: &str, assignments: &str) -> f64 {
    let wear = replay_input(input, &format!("pcm-buffered {assignments}")).wear;
    wear.lifetime_years.unwrap()
}

#[test]
fn uniform_writes_give_one_lifetime_whose_range_narrows_with_their_count() {
    let lower_bounds = ["1k", "10k", "100k", "1M"].map(|count| {
        let workload = format!("g:random,writes=100%,footprint=1GiB,count={count}");
        let wear = replay_input(&workload, "pcm-buffered block.size=0").wear;
        let years = wear.lifetime_years.unwrap();
        assert_close(years, 2.9, 0.06);
        assert!((years..years * 1.1).contains(&wear.lifetime_range_years.high.unwrap()));
        wear.lifetime_range_years.low.unwrap()
    });
    let is_narrowing = lower_bounds.is_sorted_by(|shorter, longer| 3.0 * shorter < *longer);
    assert!(is_narrowing, "{lower_bounds:?}");
}

#[test]
fn lifetime_follows_the_footprint_and_not_the_request_pattern() {
    for pattern in ["random", "random,size=4KiB", "random,run=8"] {
        for count in ["3k", "60k"] {
            let workload = format!("g:{pattern},writes=100%,footprint=64MiB,count={count}");
            let wear = replay_input(&workload, "pcm-buffered").wear;
            let share = wear.lifetime_years.unwrap() / wear.ideal_lifetime_years.unwrap();
            assert_close(share, 64.0 / 2048.0, 0.1);
        }
    }
}

#[test]
fn statistically_significant_hot_line_determines_the_lifetime() {
    let input = build_trace(20_000, |index| match index % 1000 {
        0 => "P 0x40".to_owned(),
        _ => format!("P {}", index * index % 999_983 * 1024),
    });
    let statistics = replay_input(&input, "pcm-buffered");
    let expected_years = 1e8 / 20.0 * statistics.elapsed_ns / NS_PER_YEAR;
    assert_close(
        statistics.wear.lifetime_years.unwrap(),
        expected_years,
        0.05,
    );
}

#[test]
fn writes_merged_in_a_row_buffer_do_not_shorten_a_leveled_lifetime() {
    let input = build_trace(6144, |index| {
        format!("W {}\nW 0x1c0", 65_536 + index % 3072 * 64)
    });
    let [unleveled, hot_cold, start_gap] = ["none", "hot-cold", "start-gap"].map(|leveling| {
        let assignments = format!("far.size=256KiB block.size=0 wear.leveling={leveling}");
        estimate_lifetime(&input, &assignments)
    });
    // Three quarters of the module are written, and levelling also uses the rest.
    for gain in [hot_cold / unleveled, start_gap / unleveled] {
        assert!((1.0..1.4).contains(&gain), "{gain}");
    }
}

#[test]
fn time_before_a_reset_does_not_count() {
    let persists = build_ten_persists();
    let expected = estimate_lifetime(&format!("B\n{persists}"), "");
    assert_close(expected, 5.5e-7, 0.1);
    let after_idling = estimate_lifetime(&format!("R 0\n@2s B\n{persists}"), "");
    assert_close(after_idling, expected, 0.04);
}

#[test]
fn word_writes_multiply_the_lifetime_by_the_number_of_words_used() {
    for word_count in [16, 4, 1] {
        let input = build_trace(160, |index| {
            format!("P {} 4", 20_480 + index % word_count * 4)
        });
        let by_word = estimate_lifetime(&input, "media.partial_writes=word");
        let by_line = estimate_lifetime(&input, "");
        assert_close(by_word / by_line, word_count as f64, 0.03);
    }
}

#[test]
fn two_bit_cells_have_half_the_lifetime() {
    let input = build_trace(10, |index| format!("@{}us P 0x1c0", 100 * index));
    let two_bit = estimate_lifetime(&input, "media.bits_per_cell=2");
    assert_close(two_bit, estimate_lifetime(&input, "") / 2.0, 0.001);
}

#[test]
fn shrinking_to_32_nm_gives_ten_thousand_times_the_lifetime() {
    let small = estimate_lifetime(&build_ten_persists(), "media.energy.process_nm=32");
    let large = estimate_lifetime(&build_ten_persists(), "media.energy.process_nm=80");
    assert_close(small / large, 1e4, 0.001);
}

#[test]
fn usage_tracking_counts_merged_writes_once() {
    let module = "pcm-buffered media.bits_per_cell=2 media.endurance=2000 \
        usage_tracking.enabled=true usage_tracking.set_size=64B";
    let statistics = replay_input(&"W 0x1c0\n".repeat(3000), module);
    assert_eq!(statistics.media.array_writes, 1);
    assert_eq!(statistics.errors.spares_used, 0);
    let tracked_writes = statistics.usage_tracking.writes_by_signature;
    assert_eq!(tracked_writes.iter().sum::<u64>(), 1);
}

#[test]
fn lifetime_lists_its_assumptions() {
    use LifetimeAssumption::{Levelling, Sweep, SwitchOff, UnusedDisk};
    for (module, expected) in [
        ("hybrid", &[Levelling, UnusedDisk, SwitchOff][..]),
        ("hybrid block.size=0 near.size=0", &[Levelling]),
        ("pcm-buffered", &[Sweep]),
    ] {
        let wear = replay_input("g:sequential,writes=100%,count=5k", module).wear;
        assert_eq!(wear.lifetime_assumes, expected, "{module}");
    }
}
