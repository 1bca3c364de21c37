//! Projects the module's lifetime from one run.
//!
//! A run is far shorter than a lifetime, so its writes are treated as a statistical sample.
//! `write_profile` counts them, `rates` removes the sampling noise, `forecast` extrapolates the rates
//! under the wear leveler, and `wear_limit` finds when the lines fail.

mod distributions;
mod forecast;
mod histogram;
mod rates;
mod wear_limit;
mod write_profile;

use std::fmt;

use pcmdimm_units::LINE_SIZE;
use serde::{Deserialize, Serialize};

use forecast::{Scenario, WearForecast};
use rates::WriteRates;
use wear_limit::WearLimit;
pub(crate) use write_profile::{ColumnLocation, WriteProfile};

use crate::wear::{BlockLayout, BlockMap};

/// The expected numbers of failed lines at which the first failure has a probability of 1%, 50%
/// and 99%.
const EARLY_FAILURE_COUNT: f64 = 0.01;
const MEDIAN_FAILURE_COUNT: f64 = std::f64::consts::LN_2;
const LATE_FAILURE_COUNT: f64 = 4.6;
/// The factors that widen the range for the model's approximations, with and without a leveler.
const LEVELED_MARGIN: f64 = 1.1;
const UNLEVELED_MARGIN: f64 = 1.01;
/// The assumed mean write count of a hot line's usage-tracking set, relative to that line's count.
const HOT_LINE_SET_FRACTION: f64 = 0.1;
/// If the highest possible rate exceeds the estimate by this factor, a hot line may be hidden.
const HIDDEN_HOT_LINE_FACTOR: f64 = 4.0;

/// An assumption of a lifetime estimate, besides that the workload continues unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LifetimeAssumption {
    /// The leveler spreads the wear over all blocks, including unused ones.
    Levelling,
    /// The leveler also spreads the wear over the block region, which the run did not write.
    UnusedDisk,
    /// No line was written twice, so the writes continue over the rest of their region.
    Sweep,
    /// The most written lines differ from the others only by chance.
    NoHotLine,
    /// Most writes left volatile memory only at shutdown, which recurs after each such run. A
    /// module that stays on lasts longer.
    SwitchOff,
    /// The module has had no request since power-on, so the estimate is from an earlier run.
    EarlierRun,
}

impl fmt::Display for LifetimeAssumption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Levelling => "levelling spreads the wear over the whole module",
            Self::UnusedDisk => "the unused disk takes its share",
            Self::Sweep => "the writes go on over the rest of their region",
            Self::NoHotLine => "no line is hotter than the run could show",
            Self::SwitchOff => "the module is switched off after each such run",
            Self::EarlierRun => "it is used as in the last run that wrote",
        })
    }
}

/// The range of lifetimes that are consistent with a run. Both are `None` if nothing was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LifetimeRange {
    /// The lower bound. It allows for weak lines, so no write should be lost before it.
    pub low: Option<f64>,
    /// The upper bound. Also `None` if most writes happened only at shutdown.
    pub high: Option<f64>,
}

/// Lifetime estimates in years. [`WearStatistics`](crate::statistics::WearStatistics) defines them.
#[derive(Clone, Debug)]
pub(crate) struct LifetimeProjection {
    pub best: f64,
    pub low: f64,
    pub high: Option<f64>,
    pub ideal: f64,
    pub failure: Option<f64>,
    pub assumptions: Vec<LifetimeAssumption>,
    /// The remaining endurance of a line, on which the estimates are based.
    pub endurance: f64,
}

impl LifetimeProjection {
    /// Applies `convert` to the best estimate and to its bounds.
    fn map_estimates(&mut self, convert: impl Fn(f64) -> f64) {
        self.best = convert(self.best);
        self.low = convert(self.low);
        self.high = self.high.map(convert);
    }

    /// Returns this projection scaled to a later power-on, at which lines have `endurance`
    /// remaining, and marked as `EarlierRun`. `failure` is dropped if the endurance has changed.
    pub(crate) fn rescale_to_endurance(&self, endurance: f64) -> Self {
        let factor = if self.endurance > 0.0 {
            endurance.max(0.0) / self.endurance
        } else {
            0.0
        };
        let mut projection = Self {
            ideal: self.ideal * factor,
            failure: self.failure.filter(|_| endurance == self.endurance),
            ..self.clone()
        };
        projection.map_estimates(|years| years * factor);
        projection
            .assumptions
            .retain(|&assumption| assumption != LifetimeAssumption::EarlierRun);
        projection.assumptions.push(LifetimeAssumption::EarlierRun);
        projection
    }

    /// Caps the best estimate and its bounds at `max_years`, for a module that has worn out.
    pub(crate) fn limit_to(&mut self, max_years: f64) {
        self.high.get_or_insert(max_years);
        self.map_estimates(|years| years.min(max_years));
    }
}

/// The number of writes that a line of mean endurance takes.
#[derive(Clone, Copy)]
pub(crate) struct LineLifetime {
    pub writes_until_retired: f64,
    pub writes_until_data_loss: f64,
}

/// The endurance of the module's lines.
pub(crate) struct EnduranceModel<'a> {
    pub endurance: f64,
    /// The standard deviation of a line's endurance, as a fraction of `endurance`.
    pub variation: f64,
    /// The wear and the writes that artificial aging has added to every line.
    pub aged_wear: f64,
    pub aged_writes: f64,
    pub spare_count: u64,
    /// Takes the mean write count of a line's usage-tracking set, relative to the line's own.
    /// Returns `None` if cells do not age.
    pub estimate_line_lifetime: &'a dyn Fn(f64) -> Option<LineLifetime>,
}

impl EnduranceModel<'_> {
    /// Returns the number of runs of `forecast` until a write is lost, allowing for spares.
    /// `failure_count` is the expected number of lost lines by then: ln 2 gives the median.
    /// `wear_per_write` is relative to a nominal write.
    fn find_data_loss_run_count(
        &self,
        lifetime: LineLifetime,
        wear_per_write: f64,
        forecast: &WearForecast,
        failure_count: f64,
    ) -> f64 {
        let LineLifetime {
            writes_until_retired,
            writes_until_data_loss,
        } = lifetime;
        // `lifetime` already allows for stronger signals, but not for writes that skip cells.
        let wear_per_write = wear_per_write.min(1.0);
        let build_limit = |writes: f64| WearLimit {
            mean_writes: (writes - self.aged_writes) / wear_per_write,
            deviation: writes * self.variation / wear_per_write,
            is_replaced: false,
        };
        let without_spares =
            build_limit(writes_until_data_loss).find_run_count(forecast, failure_count);
        if self.spare_count == 0 {
            return without_spares;
        }
        let retirement = WearLimit {
            is_replaced: true,
            ..build_limit(writes_until_retired)
        };
        let until_spares_used =
            retirement.find_run_count(forecast, self.spare_count as f64 + failure_count);
        without_spares.max(until_spares_used * writes_until_data_loss / writes_until_retired)
    }
}

/// A run, and the module on which it ran.
pub(crate) struct ProjectionInput<'a> {
    pub profile: &'a WriteProfile,
    pub block_map: &'a BlockMap,
    pub layout: BlockLayout,
    pub run_years: f64,
    /// The number of lines in the whole module.
    pub line_count: u64,
    /// The number of lines in the far-memory region, which precedes the block region.
    pub far_line_count: u64,
    pub endurance_model: EnduranceModel<'a>,
}

impl ProjectionInput<'_> {
    /// Returns the size in lines of the part of the module that contains `first_line..=last_line`:
    /// the far region, all that follows it, or the whole module.
    fn count_region_lines(&self, first_line: u64, last_line: u64) -> u64 {
        if last_line < self.far_line_count {
            self.far_line_count
        } else if first_line >= self.far_line_count {
            self.line_count.saturating_sub(self.far_line_count)
        } else {
            self.line_count
        }
    }

    /// Returns the assumptions of a projection from `line_rates`.
    fn list_assumptions(&self, line_rates: &WriteRates) -> Vec<LifetimeAssumption> {
        let profile = self.profile;
        let mut assumptions = Vec::new();
        if profile.columns.write_count > 0 {
            assumptions.push(LifetimeAssumption::Levelling);
            let wrote_only_far = profile
                .lines
                .line_bounds
                .is_some_and(|(_, last)| last < self.far_line_count);
            if wrote_only_far && self.line_count > self.far_line_count {
                assumptions.push(LifetimeAssumption::UnusedDisk);
            }
        } else if line_rates.is_sweep {
            assumptions.push(LifetimeAssumption::Sweep);
        } else if line_rates.max_rate > HIDDEN_HOT_LINE_FACTOR * line_rates.rate {
            assumptions.push(LifetimeAssumption::NoHotLine);
        }
        if profile.shutdown_line_count * 2 > profile.programmed_line_count {
            assumptions.push(LifetimeAssumption::SwitchOff);
        }
        assumptions
    }
}

/// Projects the lifetime under the run's workload, or returns `None` if the run wore nothing.
pub(crate) fn project_lifetime(input: &ProjectionInput) -> Option<LifetimeProjection> {
    let ProjectionInput {
        profile,
        layout,
        endurance_model: model,
        ..
    } = input;
    let has_wear = input.run_years > 0.0 && profile.total_wear > 0.0;
    let (first_line, last_line) = profile.lines.line_bounds.filter(|_| has_wear)?;
    let line_rates = WriteRates::estimate(
        &profile.lines,
        input.count_region_lines(first_line, last_line) as f64,
    )?;
    let column_count = layout.channel_count * layout.block_size() / LINE_SIZE;
    let column_rates = WriteRates::estimate(&profile.columns, column_count as f64);
    let is_leveled = column_rates.is_some();
    let [likely_case, worst_case, best_case] = [Scenario::Likely, Scenario::Worst, Scenario::Best]
        .map(|scenario| WearForecast::new(input, &line_rates, column_rates.as_ref(), scenario));

    // The histograms may cover only the start of the run.
    let years_per_run =
        input.run_years * profile.lines.write_count as f64 / profile.programmed_line_count as f64;
    let wear_per_write = profile.total_wear / profile.programmed_volume;
    let endurance = model.endurance - model.aged_wear;
    let rated_limit = WearLimit {
        mean_writes: endurance / wear_per_write,
        deviation: 0.0,
        is_replaced: false,
    };
    let rated_years = |forecast, failure_count| {
        rated_limit.find_run_count(forecast, failure_count) * years_per_run
    };

    let is_uniform = is_leveled || line_rates.colder_groups.is_empty();
    let line_lifetime = (model.estimate_line_lifetime)(if is_uniform {
        1.0
    } else {
        HOT_LINE_SET_FRACTION
    });
    let data_loss_years = |forecast, failure_count| {
        Some(
            model.find_data_loss_run_count(line_lifetime?, wear_per_write, forecast, failure_count)
                * years_per_run,
        )
    };

    let ideal = rated_limit.mean_writes.max(0.0) * input.line_count as f64
        / profile.programmed_volume
        * input.run_years;
    let failure = data_loss_years(&likely_case, MEDIAN_FAILURE_COUNT);
    let best = match failure {
        Some(years) if model.spare_count == 0 => years.min(ideal),
        _ => rated_years(&likely_case, MEDIAN_FAILURE_COUNT).min(ideal),
    };
    let early_data_loss = data_loss_years(&worst_case, EARLY_FAILURE_COUNT);
    let low = rated_years(&worst_case, EARLY_FAILURE_COUNT).min(early_data_loss.unwrap_or(best));
    let mut high = rated_years(&best_case, LATE_FAILURE_COUNT).min(ideal);
    if model.spare_count == 0 {
        high = high.max(data_loss_years(&best_case, LATE_FAILURE_COUNT).unwrap_or(0.0));
    }

    let sampling_margin = 1.0 + 1.0 / (profile.programmed_line_count as f64).sqrt();
    let margin = sampling_margin
        * if is_leveled {
            LEVELED_MARGIN
        } else {
            UNLEVELED_MARGIN
        };
    let assumptions = input.list_assumptions(&line_rates);
    let has_upper_bound = !assumptions.contains(&LifetimeAssumption::SwitchOff);
    Some(LifetimeProjection {
        best,
        low: low.min(best) / margin,
        high: has_upper_bound.then_some(high.max(best) * margin),
        ideal,
        failure,
        assumptions,
        endurance,
    })
}
