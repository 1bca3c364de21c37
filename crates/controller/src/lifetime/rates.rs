//! Estimates the write rate of the hottest lines from their counts, which include Poisson noise.
//!
//! A line that was written twice by chance is not a hot spot. So the most written lines are pooled
//! with as many of the next as can plausibly have the same rate, and the pool gives the estimate.

use super::distributions::{bisect_geometric, ln_poisson_tail, poisson_tail};
use super::histogram::{CountGroup, LineHistogram};

/// The significance level at which the hypothesis that all lines have the same rate is rejected.
const UNIFORMITY_SIGNIFICANCE: f64 = 1e-4;
/// The significance level at which a colder group is excluded from the pool of the hottest lines.
const POOLING_SIGNIFICANCE: f64 = 0.1;
/// Keeps the logarithm of a Poisson mean finite.
const MIN_POISSON_MEAN: f64 = 1e-300;
const MIN_RATE: f64 = 1e-12;
/// If chance would have rewritten more lines than this but none was, the writes are a sweep.
const MIN_SWEEP_REPEATS: f64 = 5.0;
/// The highest variance of counts that take only two adjacent values, as in a cyclic pattern.
const MAX_CYCLIC_VARIANCE: f64 = 0.25;

/// The pool of the lines with the highest rate. A *rate* is the expected number of writes to a line
/// in a run of the observed length.
#[derive(Clone, Debug)]
pub(super) struct WriteRates {
    /// The best estimate of the pool's rate, and its bounds.
    pub rate: f64,
    pub min_rate: f64,
    pub max_rate: f64,
    /// The number of lines in the pool, including those that happened not to be written.
    pub line_count: f64,
    /// The lowest write count in the pool.
    min_count: f64,
    /// The lines outside the pool.
    pub colder_groups: Vec<CountGroup>,
    /// The variance of a line's count divided by its mean: 1 for random writes, 0 for cyclic ones.
    pub dispersion: f64,
    /// Whether no line was written twice, although random writes would have repeated.
    pub is_sweep: bool,
}

/// Sums `value_per_line` over all lines of `groups`.
fn sum_over_lines(groups: &[CountGroup], value_per_line: impl Fn(&CountGroup) -> f64) -> f64 {
    groups
        .iter()
        .map(|group| group.line_count * value_per_line(group))
        .sum()
}

fn count_lines(groups: &[CountGroup]) -> f64 {
    sum_over_lines(groups, |_| 1.0)
}

/// Returns the Poisson rate for which the counts of at least `min_count` average `mean_count`.
fn fit_truncated_poisson(min_count: f64, mean_count: f64) -> f64 {
    bisect_geometric(MIN_RATE, mean_count, |rate| {
        let ln_ratio = ln_poisson_tail(min_count - 1.0, rate) - ln_poisson_tail(min_count, rate);
        rate * libm::exp(ln_ratio) >= mean_count
    })
}

/// Tests whether `groups`, which hold all write counts of at least `min_count`, fit a Poisson
/// distribution with mean `rate`. A small result means that they do not.
///
/// Returns the minimum, over the groups, of the probability that so many lines reach the group's
/// count. Lines come in clusters of `cluster_size` that count as one sample.
fn min_p_value(groups: &[CountGroup], min_count: f64, rate: f64, cluster_size: f64) -> f64 {
    let line_count = count_lines(groups);
    let ln_observed_fraction = ln_poisson_tail(min_count, rate);
    let mut cumulative_lines = 0.0;
    let mut min_p_value = 1f64;
    for group in groups {
        cumulative_lines += group.line_count;
        let expected_lines =
            line_count * libm::exp(ln_poisson_tail(group.min_count, rate) - ln_observed_fraction);
        // Less than one cluster, even a single word, counts as one sample.
        let sample_size = cluster_size.min(cumulative_lines);
        let expected_samples = (expected_lines / sample_size).max(MIN_POISSON_MEAN);
        min_p_value = min_p_value.min(poisson_tail(
            cumulative_lines / sample_size,
            expected_samples,
        ));
    }
    min_p_value
}

impl WriteRates {
    /// Estimates the write rate of the hottest lines from `histogram`, or returns `None` if it is
    /// empty. Sequential writes that have not repeated a line are assumed to continue over
    /// `sweep_len` lines.
    pub(super) fn estimate(histogram: &LineHistogram, sweep_len: f64) -> Option<Self> {
        let (first_line, last_line) = histogram.line_bounds?;
        let span_len = (last_line - first_line + 1) as f64;
        let groups = histogram.to_groups();
        let max_count = groups.first()?.mean_count;
        let line_count = count_lines(&groups);
        let write_count = sum_over_lines(&groups, |group| group.mean_count);
        let cluster_size = histogram.cluster_size().max(1.0);

        let span_rate = write_count / span_len;
        let sweep_rate = write_count / sweep_len.max(span_len);
        let max_rate = if span_len <= 1.0 {
            max_count
        } else {
            max_count + 2.0 * max_count.sqrt() + 1.0
        };
        let with_uniform_rate = |rate: f64| Self {
            rate,
            min_rate: (rate * (1.0 - 2.0 * (cluster_size / write_count).sqrt())).max(sweep_rate),
            max_rate,
            line_count: write_count / rate,
            min_count: 0.0,
            colder_groups: Vec::new(),
            dispersion: 1.0,
            is_sweep: false,
        };

        // The number of writes to an already written line, if all lines of the span had one rate.
        let expected_repeats = write_count + span_len * libm::expm1(-span_rate);
        if max_count == 1.0 {
            let is_sweep = expected_repeats > MIN_SWEEP_REPEATS || line_count * 2.0 > span_len;
            let rate = if is_sweep { sweep_rate } else { span_rate };
            return Some(Self {
                is_sweep,
                min_rate: sweep_rate,
                ..with_uniform_rate(rate)
            });
        }

        let mean_count = write_count / line_count;
        let variance =
            sum_over_lines(&groups, |group| (group.mean_count - mean_count).powi(2)) / line_count;
        let is_cyclic =
            max_count <= mean_count.ceil() && variance <= MAX_CYCLIC_VARIANCE && mean_count >= 1.5;
        if is_cyclic {
            return Some(Self {
                min_rate: groups.last()?.mean_count.min(mean_count),
                max_rate: max_count.max(mean_count),
                dispersion: 0.0,
                ..with_uniform_rate(mean_count)
            });
        }

        let repeat_samples = (write_count - line_count) / cluster_size;
        let expected_samples = (expected_repeats / cluster_size).max(MIN_POISSON_MEAN);
        let rate = if poisson_tail(repeat_samples, expected_samples) > UNIFORMITY_SIGNIFICANCE {
            span_rate
        } else {
            fit_truncated_poisson(1.0, mean_count).max(span_rate)
        };
        if min_p_value(&groups, 1.0, rate, cluster_size) > UNIFORMITY_SIGNIFICANCE {
            return Some(with_uniform_rate(rate));
        }
        Some(Self::fit_hottest_groups(&groups, max_rate))
    }

    /// Estimates the hottest lines' rate from the longest prefix of `groups`, in descending order
    /// of count, that fits one Poisson rate. The rest become `colder_groups`; `max_rate` is stored
    /// as the upper bound.
    fn fit_hottest_groups(groups: &[CountGroup], max_rate: f64) -> Self {
        let mut pool_len = 1;
        let mut rate = groups[0].mean_count;
        for len in 1..groups.len() {
            let pool = &groups[..len];
            let min_count = groups[len].end_count;
            let mean_count = sum_over_lines(pool, |group| group.mean_count) / count_lines(pool);
            let fitted_rate = fit_truncated_poisson(min_count, mean_count);
            if min_p_value(pool, min_count, fitted_rate, 1.0) < POOLING_SIGNIFICANCE {
                break;
            }
            // With counts just above `min_count` the fit extrapolates far, so it is bounded.
            rate = fitted_rate
                .max(mean_count - 2.0 * mean_count.sqrt())
                .max(mean_count / 2.0);
            pool_len = len;
        }
        let (pool, colder_groups) = groups.split_at(pool_len);
        let line_count = count_lines(pool);
        let relative_error = 2.0 / (rate * line_count.max(1.0)).sqrt();
        Self {
            rate,
            min_rate: rate * (1.0 - relative_error).max(0.05),
            max_rate,
            line_count,
            min_count: pool[pool_len - 1].min_count,
            colder_groups: colder_groups.to_vec(),
            dispersion: 1.0,
            is_sweep: false,
        }
    }

    /// Returns the estimated rate of a line that was written `count` times.
    pub(super) fn rate_of_count(&self, count: f64) -> f64 {
        if count >= self.min_count {
            self.rate
        } else {
            count.min(self.rate)
        }
    }
}
