//! The benefits of wear leveling and usage tracking.

use pcmdimm_controller::Leveling;
use pcmdimm_units::Size;
use pcmdimm_validation::aging::{
    measure_errors_after_one_year, measure_relative_lifetime, measure_tracked_lifetime,
};

#[test]
fn hot_spot_without_leveling_gets_under_a_tenth_of_the_ideal_lifetime() {
    let fraction = measure_relative_lifetime(Leveling::None, Size::kib(4), 50_000).unwrap();
    assert!(fraction < 0.1, "{fraction}");
}

#[test]
fn start_gap_reaches_nine_tenths_of_the_ideal_lifetime_on_a_hot_spot() {
    let fraction = measure_relative_lifetime(Leveling::StartGap, Size::kib(4), 50_000).unwrap();
    assert!((0.9..1.0).contains(&fraction), "{fraction}");
}

#[test]
fn hot_cold_reaches_eight_tenths_of_the_ideal_lifetime_at_a_low_endurance() {
    let fraction = measure_relative_lifetime(Leveling::HotCold, Size::kib(4), 2000).unwrap();
    assert!((0.8..1.0).contains(&fraction), "{fraction}");
}

#[test]
fn smaller_sets_poison_fewer_lines() {
    let set_sizes = [
        Some(Size::new(256)),
        Some(Size::kib(4)),
        Some(Size::kib(64)),
        None,
    ];
    let counts = set_sizes.map(|size| measure_errors_after_one_year(size).unwrap().lines_lost);
    assert_eq!(counts[0], 0);
    assert!(
        counts.is_sorted_by(|fewer, more| fewer < more),
        "{counts:?}"
    );
}

#[test]
fn usage_tracking_extends_the_lifetime_and_costs_energy() {
    let tracked = measure_tracked_lifetime(Some(Size::kib(4))).unwrap();
    let untracked = measure_tracked_lifetime(None).unwrap();
    assert!(tracked.write_count > untracked.write_count);
    assert!(tracked.energy_per_write_pj > untracked.energy_per_write_pj);
}
