//! One statistics file, and the metrics that are derived from it.

use pcmdimm_controller::ModelStatistics;
use pcmdimm_controller::statistics::RequestStatistics;
use pcmdimm_device::statistics::document::{AssumedMetric, Document, SCHEMA_VERSION};
use pcmdimm_device::statistics::stored::{FieldError, ReadError, StoredStatistics};
use pcmdimm_device::statistics::text::mark_assumed;

/// The metric of a [`Run`] at a path such as `energy_pj.total`, if its file has a valid one.
macro_rules! get_metric {
    ($run:expr, $($field:ident).+) => {
        pcmdimm_device::stored_metric!($run.stored(), $($field).+).and_then($crate::run::Metric::to_valid)
    };
}
pub(crate) use get_metric;

/// A latency statistic, such as `mean`, of one kind of request, if there was any such request.
macro_rules! get_latency {
    ($run:expr, $kind:ident, $statistic:ident) => {
        $crate::run::get_metric!($run, requests.$kind.latency_ns.$statistic)
            .filter(|_| $run.model().requests.$kind.count > 0)
    };
}
pub(crate) use get_latency;

/// The statistics of one run, with its name in the report.
#[derive(Clone, Debug)]
pub struct Run {
    name: String,
    stored: StoredStatistics,
}

/// Why a file is not a [`Run`]. The caller adds the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// The file is not complete JSON.
    #[error("not JSON, or cut short ({0}); name a file that --stats wrote")]
    Syntax(serde_json::Error),
    /// The JSON lacks a field that all statistics have.
    #[error("not pcmdimm's statistics, since it lacks {0:?}; name a file that --stats wrote")]
    MissingField(&'static str),
    /// A later release wrote the file.
    #[error(
        "its schema is {0}, and this release reads 1 to {SCHEMA_VERSION}; use the pcmdimm that wrote it"
    )]
    UnsupportedSchema(u64),
    /// A field has a value of the wrong type.
    #[error("its field {} {}; name a file as --stats wrote it", .0.field, .0.problem)]
    InvalidField(FieldError),
    /// The document would take too much memory.
    #[error("it has more rows than any run's statistics; name a file as --stats wrote it")]
    TooLarge,
}

impl Run {
    /// Reads the JSON that `--stats` writes, in UTF-8 or, with a byte-order mark, UTF-16.
    pub fn from_json(name: &str, bytes: &[u8]) -> Result<Self, RunError> {
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        let json = serde_json::from_str(&text).map_err(RunError::Syntax)?;
        let stored = StoredStatistics::from_json(json).map_err(|error| match error {
            ReadError::MissingField(field) => RunError::MissingField(field),
            ReadError::UnsupportedSchema(schema) => RunError::UnsupportedSchema(schema),
            ReadError::TooLarge => RunError::TooLarge,
            ReadError::Field(error) => RunError::InvalidField(error),
        })?;
        Ok(Self {
            name: name.into(),
            stored,
        })
    }

    /// The run's name in the report.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The end of the command's output, which only the runs of a sweep record.
    pub fn output(&self) -> Option<&str> {
        self.document().output.as_deref()
    }

    /// False if a signal or a failure ended the workload early.
    pub fn is_complete(&self) -> bool {
        self.document().run.is_complete
    }

    /// Whether the run has the metrics that need modelled time.
    pub(crate) fn is_timed(&self) -> bool {
        self.document().is_timed()
    }

    /// Appends a marker to `text` if `metric` is computed from assumed parameters.
    pub(crate) fn mark_if_assumed(&self, metric: AssumedMetric, text: String) -> String {
        mark_assumed(text, self.document().is_assumed(metric))
    }

    pub(crate) fn stored(&self) -> &StoredStatistics {
        &self.stored
    }

    pub(crate) fn document(&self) -> &Document {
        &self.stored.document
    }

    /// Returns the model's statistics, for sums and lists. A metric that the file lacks is 0 here,
    /// so one that is displayed by itself must come from `get_metric!`.
    pub(crate) fn model(&self) -> &ModelStatistics {
        &self.stored.document.model
    }

    pub(crate) fn elapsed_ns(&self) -> f64 {
        self.model().elapsed_ns.or_zero()
    }

    pub(crate) fn count_reads_and_writes(&self) -> f64 {
        self.model().requests.read.count.or_zero() + self.model().requests.write.count.or_zero()
    }

    /// Bytes read and written per second.
    pub(crate) fn compute_bandwidth(&self) -> Option<f64> {
        let read_bytes = get_metric!(self, requests.read.bytes);
        let written_bytes = get_metric!(self, requests.write.bytes);
        let bytes = read_bytes
            .into_iter()
            .chain(written_bytes)
            .reduce(|a, b| a + b)?;
        checked_divide(bytes * 1e9, self.elapsed_ns())
    }

    /// The mean number of outstanding requests, by Little's law.
    pub(crate) fn compute_concurrency(&self) -> f64 {
        let sum_latency =
            |kind: &RequestStatistics| kind.latency_ns.mean.or_zero() * kind.count.or_zero();
        let requests = &self.model().requests;
        let kinds = [
            &requests.read,
            &requests.write,
            &requests.flush,
            &requests.discard,
        ];
        let total_latency_ns = kinds.into_iter().map(sum_latency).sum();
        checked_divide(total_latency_ns, self.elapsed_ns()).unwrap_or(0.0)
    }

    /// Whether the run is timed and its mean number of outstanding requests is below 0.5.
    pub(crate) fn is_mostly_idle(&self) -> bool {
        self.is_timed() && self.compute_concurrency() < 0.5
    }

    /// Returns whether the lifetime is only a lower bound, because the shutdown caused most writes
    /// and the estimate assumes that they recur. Uses the file's lifetime range if it has one, or
    /// else its write-back counts.
    pub(crate) fn is_lifetime_lower_bound(&self) -> bool {
        let near = &self.model().near;
        match pcmdimm_device::stored_metric!(self.stored, wear.lifetime_range_years) {
            Some(range) => range.low.is_some() && range.high.is_none(),
            None => near.shutdown_write_backs.or_zero() * 2.0 > near.write_backs.or_zero(),
        }
    }

    /// The lower and upper end of the lifetime's confidence interval, in years.
    pub(crate) fn get_lifetime_range(&self) -> Option<(f64, f64)> {
        let range = self.model().wear.lifetime_range_years;
        range.low.to_valid().zip(range.high.to_valid())
    }

    /// The mean power, in watts.
    pub(crate) fn compute_power(&self) -> Option<f64> {
        checked_divide(get_metric!(self, energy_pj.total)? / 1e3, self.elapsed_ns())
    }

    pub(crate) fn compute_near_hit_rate(&self) -> Option<f64> {
        let hits = get_metric!(self, near.hits)?;
        checked_divide(hits, hits + get_metric!(self, near.misses)?)
    }

    pub(crate) fn compute_row_buffer_hit_rate(&self) -> Option<f64> {
        let hits = get_metric!(self, media.buffer_hits)?;
        checked_divide(hits, hits + get_metric!(self, media.buffer_misses)?)
    }

    /// Bytes programmed in the media for each byte that requests wrote.
    pub(crate) fn compute_write_amplification(&self) -> Option<f64> {
        checked_divide(
            get_metric!(self, media.bytes_written)?,
            get_metric!(self, requests.write.bytes)?,
        )
    }
}

/// A number from a statistics file, which a user may have edited.
pub(crate) trait Metric: Sized {
    /// `None` for a value that no statistic can have.
    fn to_valid(self) -> Option<f64>;

    /// The valid value or 0, for sums and charts.
    fn or_zero(self) -> f64 {
        self.to_valid().unwrap_or(0.0)
    }
}

impl Metric for f64 {
    fn to_valid(self) -> Option<f64> {
        // Below this bound, sums and products of a few values stay finite.
        (0.0..1e60).contains(&self).then_some(self)
    }
}

impl Metric for u64 {
    fn to_valid(self) -> Option<f64> {
        Some(self as f64)
    }
}

impl Metric for Option<f64> {
    fn to_valid(self) -> Option<f64> {
        self?.to_valid()
    }
}

/// Returns `dividend / divisor`, or `None` if `divisor` is at most 1e-60, where the quotient of
/// valid metrics could overflow.
pub(crate) fn checked_divide(dividend: f64, divisor: f64) -> Option<f64> {
    (divisor > 1e-60).then(|| dividend / divisor)
}
