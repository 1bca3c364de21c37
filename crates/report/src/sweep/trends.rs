//! Plots of a program's time, energy and lifetime against each varied setting.

use std::collections::BTreeMap;

use maud::{Html, html};
use pcmdimm_device::statistics::text::mark_assumed;
use pcmdimm_units::format::{format_energy, format_number, format_time, format_years};

use super::result::{DELAY, ENERGY, LIFETIME};
use super::{SweepResults, WorkloadResults};
use crate::chart::{Axis, LineStyle, Plot, Point};
use crate::format::{Formatter, format_ratio};
use crate::html::{COLOR_COUNT, render_legend};

/// The metric on the y axis of one plot.
struct TrendMetric<'a> {
    title: &'a str,
    format: Formatter,
    /// `None` for a custom metric.
    column: Option<usize>,
    /// By design.
    values: Vec<Option<f64>>,
}

/// The designs, arranged along one varied setting.
struct TrendLayout<'a> {
    key: &'a str,
    /// The setting's distinct values, which are the categories of the x axis.
    categories: Vec<&'a str>,
    /// For each combination of the other settings, the category index and design index of each point.
    lines: BTreeMap<String, Vec<(usize, usize)>>,
}

impl SweepResults {
    /// Renders, for each varied setting, a plot of each metric.
    pub(super) fn render_trends(&self, workload: &WorkloadResults) -> Html {
        let metrics = self.list_trend_metrics(workload);
        html! {
            @for layout in (0..self.keys.len()).map(|key_index| self.arrange_designs(key_index)) {
                h3 { "By " (layout.key) }
                div.trends {
                    @for metric in &metrics { (self.render_trend(workload, &layout, metric)) }
                }
                @let names = layout.lines.keys().map(String::as_str).enumerate();
                (render_legend(names.filter(|(_, name)| !name.is_empty())))
            }
        }
    }

    /// Returns the metrics to plot for `workload`, each with a value for every design: time,
    /// energy, lifetime, and then the custom metrics.
    fn list_trend_metrics(&self, workload: &WorkloadResults) -> Vec<TrendMetric<'_>> {
        let built_in: [(_, Formatter, _); 3] = [
            ("Time", format_time, DELAY),
            ("Energy", format_energy, ENERGY),
            ("Lifetime", format_years, LIFETIME),
        ];
        let mut metrics = Vec::new();
        for (title, format, column) in built_in {
            let values = workload
                .results
                .iter()
                .map(|result| result.metrics[column])
                .collect();
            metrics.push(TrendMetric {
                title,
                format,
                column: Some(column),
                values,
            });
        }
        for (index, title) in self.custom_metric_names.iter().enumerate() {
            let values = workload
                .results
                .iter()
                .map(|result| result.get_custom_metric(index))
                .collect();
            metrics.push(TrendMetric {
                title,
                format: format_number,
                column: None,
                values,
            });
        }
        metrics
    }

    /// Groups the designs into plot lines whose x axis is the setting at `key_index`, with one line
    /// for each combination of the other settings. Lines beyond `COLOR_COUNT` are dropped.
    fn arrange_designs(&self, key_index: usize) -> TrendLayout<'_> {
        let key = &self.keys[key_index];
        let mut categories = Vec::new();
        let mut lines = BTreeMap::<_, Vec<_>>::new();
        for (design_index, design) in self.designs.iter().enumerate() {
            let Some(value) = design.values.get(key_index) else {
                continue;
            };
            let category = categories
                .iter()
                .take_while(|&known| known != value)
                .count();
            if category == categories.len() {
                categories.push(value.as_str());
            }
            let other_settings: Vec<_> = (self.keys.iter().zip(&design.values))
                .filter(|(other_key, _)| *other_key != key)
                .map(|(other_key, value)| format!("{other_key}={value}"))
                .collect();
            lines
                .entry(other_settings.join(" "))
                .or_default()
                .push((category, design_index));
        }
        let lines = lines.into_iter().take(COLOR_COUNT).collect();
        TrendLayout {
            key,
            categories,
            lines,
        }
    }

    /// Plots `metric` against the setting of `layout`, relative to the baseline's value if that is
    /// comparable. Returns empty HTML if no design has `metric`.
    fn render_trend(
        &self,
        workload: &WorkloadResults,
        layout: &TrendLayout,
        metric: &TrendMetric,
    ) -> Html {
        let has_lower_bounds = metric.column == Some(LIFETIME)
            && workload
                .results
                .iter()
                .any(|result| result.is_lifetime_lower_bound);
        // DRAM hardly wears, so a lifetime relative to its lifetime would be unreadably small.
        let is_comparable = |&baseline: &f64| {
            baseline > 0.0
                && metric
                    .values
                    .iter()
                    .flatten()
                    .all(|&value| value > baseline / 1e4)
        };
        let baseline = self.find_baseline().and_then(|index| metric.values[index]);
        let baseline = baseline.filter(|baseline| is_comparable(baseline) && !has_lower_bounds);
        let to_point = |&(category, design_index): &(usize, usize)| {
            Some(Point::new(
                category as f64,
                metric.values[design_index]? / baseline.unwrap_or(1.0),
            ))
        };
        let y_values: Vec<_> = layout
            .lines
            .values()
            .flatten()
            .filter_map(to_point)
            .map(|point| point.y)
            .collect();
        if y_values.is_empty() {
            return Html::default();
        }
        let (suffix, format): (_, Formatter) = match baseline {
            Some(_) => (", relative to the baseline", format_ratio),
            None if has_lower_bounds => (", with lower bounds", metric.format),
            None => ("", metric.format),
        };
        let is_assumed = metric
            .column
            .is_some_and(|column| workload.has_assumed(column));
        let title = mark_assumed(format!("{}{suffix}", metric.title), is_assumed);
        let x_axis = Axis::categorical(layout.key, &layout.categories);
        let mut plot = Plot::new(x_axis, Axis::from_zero(&title, format, y_values));
        for (series, (name, entries)) in layout.lines.iter().enumerate() {
            let points: Vec<_> = entries.iter().filter_map(to_point).collect();
            plot.add_line(series, LineStyle::Solid, name, &points);
            for entry @ &(_, design_index) in entries {
                let Some(point) = to_point(entry) else {
                    continue;
                };
                let mut tooltip = format(point.y);
                if let Some(column) = metric.column {
                    tooltip = workload.results[design_index].add_qualifiers(column, tooltip);
                }
                plot.add_dot(series, None, &tooltip, point);
            }
        }
        plot.render()
    }
}
