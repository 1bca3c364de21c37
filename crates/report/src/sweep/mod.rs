//! The results of a sweep: several designs, each under the same workloads.

mod csv;
mod page;
mod pareto;
mod result;
mod trends;
mod warnings;

pub use csv::CSV_SIGNATURE;
use pareto::Cost;
use pcmdimm_device::statistics::text::mark_assumed;
use pcmdimm_units::format::{format_energy, format_number, format_time};
use result::ENERGY;
pub use result::{DesignResult, MissingMetric};

use crate::format::format_ratio;

/// One combination of settings.
#[derive(Clone, Debug)]
struct Design {
    /// A value for each varied key. It is empty for the baseline.
    values: Vec<String>,
    /// Present if this design is the baseline.
    baseline_name: Option<String>,
}

/// One workload's result for each design.
#[derive(Clone, Debug)]
struct WorkloadResults {
    name: String,
    results: Vec<DesignResult>,
}

impl WorkloadResults {
    /// Whether any design's metric in `column` is computed from assumed parameters.
    fn has_assumed(&self, column: usize) -> bool {
        self.results.iter().any(|result| result.is_assumed(column))
    }
}

/// How one design compares with the others under one workload.
#[derive(Clone, Copy)]
struct Comparison<'a> {
    design_index: usize,
    result: &'a DesignResult,
    /// The cost as a multiple of the baseline's.
    relative_cost: Option<Cost>,
    is_on_front: bool,
}

/// A grid of designs and their results, to be written as CSV or as a page.
#[derive(Clone, Debug)]
pub struct SweepResults {
    keys: Vec<String>,
    designs: Vec<Design>,
    workloads: Vec<WorkloadResults>,
    custom_metric_names: Vec<String>,
}

impl SweepResults {
    /// A sweep over `keys`, where each of `designs` has a value for each key.
    pub fn new(keys: Vec<String>, designs: impl IntoIterator<Item = Vec<String>>) -> Self {
        let designs = designs.into_iter().map(|values| Design {
            values,
            baseline_name: None,
        });
        Self {
            keys,
            designs: designs.collect(),
            workloads: Vec::new(),
            custom_metric_names: Vec::new(),
        }
    }

    /// Adds columns for metrics that are parsed from a command's output.
    #[must_use]
    pub fn with_custom_metrics(self, custom_metric_names: Vec<String>) -> Self {
        Self {
            custom_metric_names,
            ..self
        }
    }

    /// Appends a design that the others are compared with. It is never on the Pareto front.
    #[must_use]
    pub fn with_baseline(mut self, name: &str) -> Self {
        self.designs.push(Design {
            values: Vec::new(),
            baseline_name: Some(name.into()),
        });
        self
    }

    /// Adds the `results` of the workload `name`, in the order of the designs, the baseline's last.
    ///
    /// # Panics
    /// Unless there is one result for each design.
    pub fn add_workload(&mut self, name: &str, results: Vec<DesignResult>) {
        assert_eq!(
            results.len(),
            self.designs.len(),
            "one result for each design"
        );
        self.workloads.push(WorkloadResults {
            name: name.into(),
            results,
        });
    }

    /// A line for each design on the Pareto front of delay and energy, fastest first. With several
    /// workloads, it is the front of their geometric mean.
    pub fn describe_pareto_front(&self) -> Vec<String> {
        let mean = self.compute_mean();
        let Some(workload) = mean.as_ref().or(self.workloads.first()) else {
            return Vec::new();
        };
        let mut comparisons = self.compare_sorted(workload);
        comparisons.retain(|comparison| comparison.is_on_front);
        comparisons
            .iter()
            .map(|comparison| self.describe_cost(workload, comparison))
            .collect()
    }

    /// A line for each design and workload, with its custom metrics. It is empty if there are none.
    pub fn describe_custom_metrics(&self) -> Vec<String> {
        if self.custom_metric_names.is_empty() {
            return Vec::new();
        }
        let mut lines = Vec::new();
        for (design_index, result) in self
            .workloads
            .iter()
            .flat_map(|workload| workload.results.iter().enumerate())
        {
            let mut metrics = Vec::new();
            for (index, name) in self.custom_metric_names.iter().enumerate() {
                let value = result
                    .get_custom_metric(index)
                    .map_or("not found".into(), format_number);
                metrics.push(format!("{name} {value}"));
            }
            lines.push(format!(
                "{}: {}",
                self.describe_design(design_index),
                metrics.join(", ")
            ));
        }
        lines
    }

    /// The design's `key=value` pairs, or the baseline's name.
    fn describe_design(&self, design_index: usize) -> String {
        let design = &self.designs[design_index];
        let pairs = self
            .keys
            .iter()
            .zip(&design.values)
            .map(|(key, value)| format!("{key}={value}"));
        design
            .baseline_name
            .clone()
            .unwrap_or_else(|| Vec::from_iter(pairs).join(" "))
    }

    /// The design's settings with its delay and energy, relative to the baseline if there is one.
    fn describe_cost(&self, workload: &WorkloadResults, comparison: &Comparison) -> String {
        let cost = comparison.result.get_cost();
        let (delay, energy) = match comparison.relative_cost {
            Some(ratios) => (format_ratio(ratios.delay), format_ratio(ratios.energy)),
            None => (format_time(cost.delay), format_energy(cost.energy)),
        };
        // A ratio is assumed if either of its terms is.
        let baseline = self.find_baseline().map(|index| &workload.results[index]);
        let is_assumed = baseline
            .into_iter()
            .chain([comparison.result])
            .any(|term| term.is_assumed(ENERGY));
        let design = self.describe_design(comparison.design_index);
        format!(
            "{design}: delay {delay}, energy {}",
            mark_assumed(energy, is_assumed)
        )
    }

    /// Returns the index of the baseline in `designs`, if there is one.
    fn find_baseline(&self) -> Option<usize> {
        self.designs
            .iter()
            .position(|design| design.baseline_name.is_some())
    }

    /// The design's number from 1, or the baseline's name.
    fn get_design_label(&self, design_index: usize) -> String {
        let baseline_name = self.designs[design_index].baseline_name.clone();
        baseline_name.unwrap_or_else(|| (design_index + 1).to_string())
    }

    /// Returns, for each design in order, its cost under `workload` relative to the baseline and
    /// whether it is on the Pareto front. Relative costs need a baseline with positive delay and
    /// energy.
    fn compare_designs<'a>(&self, workload: &'a WorkloadResults) -> Vec<Comparison<'a>> {
        let costs: Vec<_> = workload
            .results
            .iter()
            .map(DesignResult::get_cost)
            .collect();
        let baseline_index = self.find_baseline();
        let front = pareto::find_front(&costs[..baseline_index.unwrap_or(costs.len())]);
        let baseline = baseline_index
            .map(|index| costs[index])
            .filter(|cost| cost.delay > 0.0 && cost.energy > 0.0);
        let compare = |(design_index, result): (usize, &'a DesignResult)| Comparison {
            design_index,
            result,
            relative_cost: baseline.map(|baseline| Cost {
                delay: costs[design_index].delay / baseline.delay,
                energy: costs[design_index].energy / baseline.energy,
            }),
            is_on_front: front.get(design_index) == Some(&true),
        };
        workload.results.iter().enumerate().map(compare).collect()
    }

    /// As [`compare_designs`](Self::compare_designs), fastest first.
    fn compare_sorted<'a>(&self, workload: &'a WorkloadResults) -> Vec<Comparison<'a>> {
        let mut comparisons = self.compare_designs(workload);
        comparisons.sort_by(|a, b| {
            a.result
                .get_cost()
                .delay
                .total_cmp(&b.result.get_cost().delay)
        });
        comparisons
    }

    /// Each design's geometric mean over the workloads, if there are several.
    fn compute_mean(&self) -> Option<WorkloadResults> {
        let average_design = |design_index: usize| {
            let results: Vec<_> = self
                .workloads
                .iter()
                .map(|workload| &workload.results[design_index])
                .collect();
            DesignResult::from_geometric_mean(&results)
        };
        (self.workloads.len() > 1).then(|| WorkloadResults {
            name: "All workloads (geometric mean)".into(),
            results: (0..self.designs.len()).map(average_design).collect(),
        })
    }
}
