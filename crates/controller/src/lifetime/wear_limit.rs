//! Finds the time at which the lines of a forecast reach a write limit.

use super::distributions::{bisect_geometric, endurance_tail, normal_tail};
use super::forecast::{WearClass, WearForecast};

/// A line whose limit is this many standard deviations away cannot have failed.
const MAX_DEVIATIONS: f64 = 9.0;
/// Beyond this many times the limit, the failures of a replaced line are at their steady rate.
const STEADY_STATE_LIMITS: f64 = 4.0;
/// The number of successive failures of a replaced line that are summed before that.
const MAX_SUMMED_FAILURES: u32 = 6;
/// The search range for the number of runs, as multiples of the limit.
const MIN_RUNS_PER_WRITE: f64 = 1e-11;
const MAX_RUNS_PER_WRITE: f64 = 1e26;

/// The distribution of the number of writes after which a line fails.
#[derive(Clone, Copy)]
pub(super) struct WearLimit {
    pub mean_writes: f64,
    /// The standard deviation between lines.
    pub deviation: f64,
    /// Whether a failed line is replaced by a spare, which can fail in turn.
    pub is_replaced: bool,
}

impl WearLimit {
    /// Returns the expected number of times that lines of `class` reach this limit. With
    /// `is_replaced`, a line can fail repeatedly.
    fn expected_failures(self, class: WearClass) -> f64 {
        if self.is_replaced && class.mean > STEADY_STATE_LIMITS * self.mean_writes {
            return class.line_count * (class.mean / self.mean_writes - 0.5);
        }
        let probability_of_at_least = |failure_count: u32| {
            let limit_variance = f64::from(failure_count) * self.deviation.powi(2);
            let remaining_writes = f64::from(failure_count) * self.mean_writes - class.mean;
            let deviations = remaining_writes
                / (limit_variance + class.variance)
                    .sqrt()
                    .max(1e-9 * self.mean_writes);
            if deviations >= MAX_DEVIATIONS {
                0.0
            } else if limit_variance > class.variance && failure_count == 1 {
                endurance_tail(deviations)
            } else {
                normal_tail(deviations)
            }
        };
        let max_failure_count = if self.is_replaced {
            MAX_SUMMED_FAILURES
        } else {
            1
        };
        class.line_count
            * (1..=max_failure_count)
                .map(probability_of_at_least)
                .sum::<f64>()
    }

    /// Returns the number of runs after which `failure_count` failures are expected in `forecast`.
    /// Returns 0 if the lines are already at the limit.
    pub(super) fn find_run_count(self, forecast: &WearForecast, failure_count: f64) -> f64 {
        if self.mean_writes <= 0.0 {
            return 0.0;
        }
        let has_failed_after = |run_count| {
            let mut expected_count = 0.0;
            let mut line_count = 0.0;
            forecast.for_each_class(run_count, |class| {
                expected_count += self.expected_failures(class);
                line_count += class.line_count;
            });
            if self.is_replaced {
                expected_count >= failure_count
            } else {
                // Each line fails only once, so the target must stay below `line_count`.
                expected_count >= -line_count * libm::expm1(-failure_count / line_count) * 0.999
            }
        };
        let min_run_count = self.mean_writes * MIN_RUNS_PER_WRITE;
        let run_count = bisect_geometric(
            min_run_count,
            self.mean_writes * MAX_RUNS_PER_WRITE,
            has_failed_after,
        );
        if run_count > 2.0 * min_run_count {
            run_count
        } else {
            0.0
        }
    }
}
