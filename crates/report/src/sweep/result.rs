//! The metrics of one design under one workload.

use pcmdimm_device::statistics::document::AssumedMetric;
use pcmdimm_device::statistics::text::mark_assumed;

use super::pareto::Cost;
use crate::run::{Run, get_latency, get_metric};

/// A column's name in the CSV, and how to get its value from a run.
type Column = (&'static str, fn(&Run) -> Option<f64>);

#[rustfmt::skip]
pub(super) const COLUMNS: [Column; 17] = [
    ("elapsed_ns", |run| get_metric!(run, elapsed_ns)),
    ("energy_pj", |run| get_metric!(run, energy_pj.total)),
    ("read_mean_ns", |run| get_latency!(run, read, mean)),
    ("write_mean_ns", |run| get_latency!(run, write, mean)),
    ("lifetime_years", |run| get_metric!(run, wear.lifetime_years)),
    ("read_p99_ns", |run| get_latency!(run, read, p99)),
    ("write_p99_ns", |run| get_latency!(run, write, p99)),
    ("bytes_per_s", Run::compute_bandwidth),
    ("near_hit_rate", Run::compute_near_hit_rate),
    ("media_bytes_read", |run| get_metric!(run, media.bytes_read)),
    ("media_bytes_written", |run| get_metric!(run, media.bytes_written)),
    ("relative_area", |run| get_metric!(run, media.relative_area)),
    ("max_writes", |run| get_metric!(run, wear.max_writes)),
    ("uncorrectable_errors", |run| get_metric!(run, errors.uncorrectable)),
    ("power_w", Run::compute_power),
    ("lifetime_low_years", |run| get_metric!(run, wear.lifetime_range_years.low)),
    ("lifetime_high_years", |run| get_metric!(run, wear.lifetime_range_years.high)),
];

// Indices into `COLUMNS`.
pub(super) const DELAY: usize = 0;
pub(super) const ENERGY: usize = 1;
pub(super) const LIFETIME: usize = 4;

/// A run's statistics lack a metric by which designs are compared.
#[derive(Debug, thiserror::Error)]
#[error("the statistics have no {0}, by which a sweep compares designs")]
pub struct MissingMetric(&'static str);

/// The metrics of one design under one workload.
#[derive(Clone, Debug, Default)]
pub struct DesignResult {
    /// The name of the statistics file. It is empty for a mean of several workloads.
    pub(super) file: String,
    /// The value of each of [`COLUMNS`].
    pub(super) metrics: [Option<f64>; COLUMNS.len()],
    /// Whether the trace's own timestamps account for nearly all of the delay.
    pub(super) is_trace_bound: bool,
    /// Whether the workload is a command in a guest.
    pub(super) is_program: bool,
    pub(super) is_lifetime_lower_bound: bool,
    is_energy_assumed: bool,
    is_lifetime_assumed: bool,
    pub(super) warnings: Vec<String>,
    /// The metrics that were parsed from the command's output.
    custom_metrics: Vec<Option<f64>>,
}

impl DesignResult {
    /// Extracts what a sweep shows of `run`, whose name should be that of its statistics file.
    /// Fails if `run` has no elapsed time or no energy.
    pub fn new(run: &Run) -> Result<Self, MissingMetric> {
        let metrics = COLUMNS.map(|(_, get_value)| get_value(run));
        for column in [DELAY, ENERGY] {
            let (name, _) = COLUMNS[column];
            metrics[column].ok_or(MissingMetric(name))?;
        }
        let document = run.document();
        let trace_ns = document
            .trace
            .as_ref()
            .map(|trace| trace.outcome.own_ns as f64);
        Ok(Self {
            file: run.name().into(),
            metrics,
            is_trace_bound: trace_ns.is_some_and(|ns| ns > 0.95 * run.elapsed_ns()),
            is_program: run.output().is_some(),
            is_lifetime_lower_bound: metrics[LIFETIME].is_some() && run.is_lifetime_lower_bound(),
            is_energy_assumed: document.is_assumed(AssumedMetric::Energy),
            is_lifetime_assumed: document.is_assumed(AssumedMetric::Lifetime),
            warnings: document.warnings.clone(),
            custom_metrics: Vec::new(),
        })
    }

    /// Sets the values of the metrics that [`SweepResults::with_custom_metrics`] names, in order.
    ///
    /// [`SweepResults::with_custom_metrics`]: crate::SweepResults::with_custom_metrics
    #[must_use]
    pub fn with_custom_metrics(self, custom_metrics: Vec<Option<f64>>) -> Self {
        Self {
            custom_metrics,
            ..self
        }
    }

    /// The geometric mean of each metric over `results`. A metric is missing if any result lacks it.
    pub(super) fn from_geometric_mean(results: &[&Self]) -> Self {
        let compute_mean = |column: usize| {
            let logarithms = results
                .iter()
                .map(|result| result.metrics[column].map(f64::ln));
            Some((logarithms.sum::<Option<f64>>()? / results.len() as f64).exp())
        };
        Self {
            metrics: std::array::from_fn(compute_mean),
            is_lifetime_lower_bound: results.iter().any(|result| result.is_lifetime_lower_bound),
            is_energy_assumed: results.iter().any(|result| result.is_energy_assumed),
            is_lifetime_assumed: results.iter().any(|result| result.is_lifetime_assumed),
            ..Self::default()
        }
    }

    pub(super) fn get_custom_metric(&self, index: usize) -> Option<f64> {
        self.custom_metrics.get(index).copied().flatten()
    }

    /// Returns the delay in nanoseconds and the energy in picojoules, by which designs are
    /// compared.
    pub(super) fn get_cost(&self) -> Cost {
        Cost {
            delay: self.metrics[DELAY].unwrap_or_default(),
            energy: self.metrics[ENERGY].unwrap_or_default(),
        }
    }

    /// Adds "at least" and "(assumed)" to `text`, which shows the metric in `column`, where they apply.
    pub(super) fn add_qualifiers(&self, column: usize, mut text: String) -> String {
        if column == LIFETIME && self.is_lifetime_lower_bound {
            text.insert_str(0, "at least ");
        }
        mark_assumed(text, self.is_assumed(column))
    }

    /// Whether the metric in `column` is computed from assumed parameters.
    pub(super) fn is_assumed(&self, column: usize) -> bool {
        match column {
            ENERGY => self.is_energy_assumed,
            LIFETIME => self.is_lifetime_assumed,
            _ => false,
        }
    }
}
