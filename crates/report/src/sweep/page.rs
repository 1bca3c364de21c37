//! A sweep as a page: for each workload, the Pareto front and a table of the designs.

use maud::{Html, html};
use pcmdimm_device::statistics::text::mark_assumed;
use pcmdimm_units::format::{format_energy, format_number, format_time, format_years};

use super::result::{DELAY, ENERGY};
use super::{Comparison, SweepResults, WorkloadResults};
use crate::chart::{Axis, LineStyle, Plot, Point};
use crate::format::{Formatter, MISSING, format_optional, format_ratio};
use crate::html::{
    Width, render_document, render_key, render_legend, render_section, render_table, render_text,
};

/// The maximum number of designs off the front that a table lists. The CSV has them all.
const MAX_LISTED_DESIGNS: usize = 300;

// The series, and so the color, of each kind of design.
const ON_FRONT: usize = 0;
const BASELINE: usize = 1;
const OFF_FRONT: usize = 7;

/// The heading and the formatter of each of the first metrics.
const TABLE_COLUMNS: [(&str, Formatter); 5] = [
    ("Delay", format_time),
    ("Energy", format_energy),
    ("Mean read", format_time),
    ("Mean write", format_time),
    ("Lifetime", format_years),
];

impl SweepResults {
    /// Renders one self-contained HTML page.
    pub fn render_page(&self) -> String {
        let caption = "Delay is the time that the workload takes. A design is on the front if no \
                       other is at least as good in both delay and energy, and better in one.";
        let mean = self.compute_mean();
        let body = html! {
            @for (index, workload) in mean.iter().chain(&self.workloads).enumerate() {
                @let caption = if index == 0 { caption } else { "" };
                (render_section(&workload.name, caption, Width::Full, self.render_workload(workload)))
            }
        };
        render_document("pcmdimm sweep", &self.keys.join(" × "), body)
    }

    /// Renders the warnings, the Pareto plot and the design tables of `workload`. A guest command
    /// also gets a plot of each metric against each varied setting.
    fn render_workload(&self, workload: &WorkloadResults) -> Html {
        let comparisons = self.compare_sorted(workload);
        html! {
            @for warning in self.list_warnings(workload) { p.warning { (warning) } }
            @if workload.results.iter().any(|result| result.is_program) {
                (self.render_trends(workload))
                h3 { "The front" }
            }
            (self.render_front(workload, &comparisons))
            (self.render_tables(&comparisons))
        }
    }

    /// Plots energy against delay. `comparisons` is sorted by delay.
    fn render_front(&self, workload: &WorkloadResults, comparisons: &[Comparison]) -> Html {
        let to_point = |comparison: &Comparison| {
            let cost = comparison
                .relative_cost
                .unwrap_or(comparison.result.get_cost());
            Point::new(cost.delay, cost.energy)
        };
        let is_relative = comparisons
            .iter()
            .any(|comparison| comparison.relative_cost.is_some());
        let build_axis = |column: usize, get_coordinate: fn(Point) -> f64| {
            let (heading, mut format) = TABLE_COLUMNS[column];
            let mut title = heading.to_owned();
            if is_relative {
                title += ", relative to the baseline";
                format = format_ratio;
            }
            let values = comparisons
                .iter()
                .map(to_point)
                .map(get_coordinate)
                .collect();
            fit_axis(
                &mark_assumed(title, workload.has_assumed(column)),
                format,
                values,
            )
        };
        let mut plot = Plot::new(
            build_axis(DELAY, |point| point.x),
            build_axis(ENERGY, |point| point.y),
        );
        let front = comparisons
            .iter()
            .filter(|comparison| comparison.is_on_front);
        plot.add_line(
            ON_FRONT,
            LineStyle::Solid,
            "The front",
            &Vec::from_iter(front.map(to_point)),
        );
        for series in [OFF_FRONT, BASELINE, ON_FRONT] {
            for comparison in comparisons
                .iter()
                .filter(|comparison| self.get_series(comparison) == series)
            {
                let label =
                    (series != OFF_FRONT).then(|| self.get_design_label(comparison.design_index));
                let tooltip = self.describe_cost(workload, comparison);
                plot.add_dot(series, label, &tooltip, to_point(comparison));
            }
        }
        let mut keys = vec![(ON_FRONT, "On the front, by number"), (OFF_FRONT, "Off it")];
        keys.extend(self.find_baseline().map(|_| (BASELINE, "The baseline")));
        html! { (plot.render()) (render_legend(keys)) }
    }

    /// Returns the design's chart series: a baseline, on the Pareto front, or off it.
    fn get_series(&self, comparison: &Comparison) -> usize {
        match self.designs[comparison.design_index].baseline_name {
            Some(_) => BASELINE,
            None if comparison.is_on_front => ON_FRONT,
            None => OFF_FRONT,
        }
    }

    /// Renders a table of the front and the baseline, and a collapsed one of the other designs.
    fn render_tables(&self, comparisons: &[Comparison]) -> Html {
        let mut headings = vec![render_text("Design")];
        headings.extend(self.keys.iter().map(render_text));
        headings.extend(TABLE_COLUMNS.map(|(heading, _)| render_text(heading)));
        headings.extend(self.custom_metric_names.iter().map(render_text));
        let render_designs = |designs: &[&Comparison]| {
            let rows: Vec<_> = designs
                .iter()
                .map(|design| self.render_cells(design))
                .collect();
            render_table(&headings, &rows)
        };
        let (dominated, featured): (Vec<_>, Vec<_>) = comparisons
            .iter()
            .partition(|comparison| self.get_series(comparison) == OFF_FRONT);
        let listed_count = dominated.len().min(MAX_LISTED_DESIGNS);
        html! {
            (render_designs(&featured))
            @if !dominated.is_empty() {
                details {
                    summary {
                        "Designs off the front ("
                        @if listed_count < dominated.len() { "the fastest " (listed_count) " of " }
                        (dominated.len()) ")"
                    }
                    (render_designs(&dominated[..listed_count]))
                }
            }
        }
    }

    /// Renders one design's table row: its label, settings, `TABLE_COLUMNS` metrics with any ratios
    /// to the baseline, and custom metrics.
    fn render_cells(&self, comparison: &Comparison) -> Vec<Html> {
        let &Comparison {
            design_index,
            result,
            relative_cost,
            ..
        } = comparison;
        let mut cells = vec![render_key(
            self.get_series(comparison),
            &self.get_design_label(design_index),
        )];
        for index in 0..self.keys.len() {
            cells.push(render_text(
                self.designs[design_index]
                    .values
                    .get(index)
                    .map_or(MISSING, String::as_str),
            ));
        }
        let ratios = relative_cost.map_or(Vec::new(), |ratios| vec![ratios.delay, ratios.energy]);
        for (column, (_, format)) in TABLE_COLUMNS.iter().enumerate() {
            cells.push(html! {
                (format_optional(result.metrics[column], |value| result.add_qualifiers(column, format(value))))
                @if let Some(&ratio) = ratios.get(column) { " " small { (format_ratio(ratio)) } }
            });
        }
        for index in 0..self.custom_metric_names.len() {
            cells.push(render_text(format_optional(
                result.get_custom_metric(index),
                format_number,
            )));
        }
        cells
    }
}

/// Returns an axis for `values`. It is logarithmic if all are positive and they span more than a
/// factor of 20, where a linear one would crowd the best designs together.
fn fit_axis(title: &str, format: Formatter, values: Vec<f64>) -> Axis {
    let min = values.iter().copied().fold(f64::INFINITY, f64::min);
    if min > 0.0 && values.iter().any(|&value| value > 20.0 * min) {
        Axis::logarithmic(title, format, values)
    } else {
        Axis::linear(title, format, values)
    }
}
