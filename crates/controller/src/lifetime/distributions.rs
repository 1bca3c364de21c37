//! Poisson and normal tail probabilities, to test whether a line's write count is significant.

use std::f64::consts::SQRT_2;

/// Above this mean, the Poisson tail near the mean is approximated by a normal one.
const MIN_NORMAL_MEAN: f64 = 100.0;
/// Beyond this many standard deviations the normal tail nears underflow, so its asymptote is used.
const MAX_EXACT_DEVIATIONS: f64 = 30.0;
const SERIES_TOLERANCE: f64 = 1e-9;
const BISECTION_TOLERANCE: f64 = 1e-6;

/// Returns the probability that a standard normal variable exceeds `deviations`.
pub(super) fn normal_tail(deviations: f64) -> f64 {
    0.5 * libm::erfc(deviations / SQRT_2)
}

/// Returns the probability that a line's endurance is more than `deviations` standard deviations
/// above the mean. Its distribution is a sum of four uniform variables.
pub(super) fn endurance_tail(deviations: f64) -> f64 {
    let sum = (2.0 - deviations.abs() / 3f64.sqrt()).max(0.0);
    let tail = (sum.powi(4) - 4.0 * (sum - 1.0).max(0.0).powi(4)) / 24.0;
    if deviations < 0.0 { 1.0 - tail } else { tail }
}

/// Returns the natural logarithm of [`poisson_tail`].
pub(super) fn ln_poisson_tail(count: f64, mean: f64) -> f64 {
    if count <= 0.0 {
        return 0.0;
    }
    if mean > MIN_NORMAL_MEAN && count < 1.5 * mean {
        // The signed root of the deviance, with a continuity correction, is nearly normal.
        let corrected = count - 0.5;
        let deviance =
            (2.0 * (corrected * libm::log(corrected / mean) - (corrected - mean))).max(0.0);
        let deviations = deviance.sqrt().copysign(corrected - mean);
        return if deviations < MAX_EXACT_DEVIATIONS {
            libm::log(normal_tail(deviations))
        } else {
            -deviance / 2.0 - libm::log(2.5 * deviations)
        };
    }
    // Sums the probabilities from `count` up, each relative to that of `count`.
    let mut term = 1.0;
    let mut sum = 0.0;
    let mut next_count = count;
    while term > sum * SERIES_TOLERANCE {
        sum += term;
        next_count += 1.0;
        term *= mean / next_count;
    }
    (count * libm::log(mean) - mean - libm::lgamma(count + 1.0) + libm::log(sum)).min(0.0)
}

/// Returns the probability that a Poisson variable with `mean` is at least `count`.
pub(super) fn poisson_tail(count: f64, mean: f64) -> f64 {
    libm::exp(ln_poisson_tail(count, mean))
}

/// Returns the value between the positive bounds `low` and `high` at which the monotonic predicate
/// `is_too_high` becomes true, by bisection on a logarithmic scale.
pub(super) fn bisect_geometric(
    mut low: f64,
    mut high: f64,
    mut is_too_high: impl FnMut(f64) -> bool,
) -> f64 {
    while high > low * (1.0 + BISECTION_TOLERANCE) {
        let middle = low * (high / low).sqrt();
        if is_too_high(middle) {
            high = middle;
        } else {
            low = middle;
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tails_match_tabulated_values() {
        for (actual, expected) in [
            (poisson_tail(1.0, 1.0), 0.632_12),
            (poisson_tail(10.0, 5.0), 0.031_83),
            (poisson_tail(220.0, 200.0), 0.085_6),
            (normal_tail(2.0), 0.022_75),
            (endurance_tail(3f64.sqrt()), 1.0 / 24.0),
        ] {
            assert!(
                (actual / expected - 1.0).abs() < 0.05,
                "{actual}, expected {expected}"
            );
        }
    }
}
