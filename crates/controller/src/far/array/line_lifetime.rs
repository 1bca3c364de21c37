//! Estimates how many writes a line of mean endurance takes before it has a given number of errors.

use pcmdimm_media::aging::CellModel;
use pcmdimm_units::Time;

use crate::usage::UsageTracker;

/// The number of integration steps per endurance.
const STEP_COUNT: u32 = 200;
/// The integration stops at this multiple of the endurance.
const MAX_RELATIVE_WEAR: u32 = 4;

/// Returns the probability of at least `min_count` successes in `trial_count` trials.
fn binomial_tail(min_count: u32, trial_count: u32, probability: f64) -> f64 {
    if min_count > trial_count {
        return 0.0;
    }
    let mut term = libm::pow(1.0 - probability, trial_count.into());
    let mut lower_tail = 0.0;
    for count in 0..min_count {
        lower_tail += term;
        term *= f64::from(trial_count - count) / f64::from(count + 1) * probability
            / (1.0 - probability);
    }
    (1.0 - lower_tail).max(0.0)
}

/// Returns the number of writes to a line of mean endurance after which one write that leaves at
/// least `error_count` wrong bits is expected.
///
/// The signals are selected by the mean write count of the line's set, which is `set_fraction` of
/// the line's own. `stuck_spacing` is the setting of that name.
pub(super) fn estimate_writes_until_errors(
    cells: &CellModel,
    tracker: &UsageTracker,
    stuck_spacing: f64,
    set_fraction: f64,
    error_count: u32,
) -> f64 {
    let cell_count = cells.cells_per_line();
    let bits_per_cell = cells.level_count().ilog2();
    let thresholds = tracker.all_thresholds()[0];
    let mut write_count = 0.0;
    let mut expected_failures = 0.0;
    for step in 0..STEP_COUNT * MAX_RELATIVE_WEAR {
        let relative_wear = (f64::from(step) + 0.5) / f64::from(STEP_COUNT);
        let signature = tracker.signature_after(write_count * set_fraction);
        let levels = cells.program_at_relative_wear(relative_wear, &signature.write);
        let misread_rate = cells.error_rate(levels, Time::ZERO, &signature.read, thresholds);
        let stuck_count = if relative_wear > 1.0 {
            (1.0 + (relative_wear - 1.0) / stuck_spacing) as u32
        } else {
            0
        };
        let stuck_bits = stuck_count.min(cell_count) * bits_per_cell;
        let failure_probability = binomial_tail(error_count, stuck_bits, 0.5)
            + binomial_tail(error_count, cell_count, misread_rate.min(0.5));
        let step_writes = cells.endurance() / f64::from(STEP_COUNT) / signature.wear_per_write;
        if expected_failures + failure_probability * step_writes >= 1.0 {
            return write_count + (1.0 - expected_failures) / failure_probability;
        }
        write_count += step_writes;
        expected_failures += failure_probability * step_writes;
    }
    write_count
}
