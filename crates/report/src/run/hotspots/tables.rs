//! The hotspot tables. Each row carries its rank under every metric, and CSS sorts by the selected one.

use std::collections::BTreeMap;
use std::path::Path;

use maud::{Html, html};
use pcmdimm_device::statistics::document::hotspots::{
    CostMetrics, HotspotLocation, HotspotTables, PageLocation,
};

use super::{METRICS, get_values};
use crate::format::format_optional;
use crate::html::{Width, get_color_class, render_section};
use crate::run::{Run, phases, render_run_legend};

/// A row is shown if it is among this many under some metric.
const TOP_ROW_COUNT: usize = 12;
/// Only the first phases get a table.
const MAX_PHASE_COUNT: usize = 16;
const NO_FILE: &str = "(no file: the file system's metadata, or a deleted file)";

/// What the rows of a table are.
#[derive(Clone, Copy)]
enum Grouping {
    Line,
    Function,
    FunctionWithCallees,
    File,
    Page,
}

impl Grouping {
    fn get_heading(self) -> &'static str {
        match self {
            Self::Line => "Line",
            Self::Function => "Function",
            Self::FunctionWithCallees => "Function, with its callees",
            Self::File => "File",
            Self::Page => "4 KiB at",
        }
    }

    /// The name and the costs of each row of this grouping in `tables`.
    fn list_rows(self, tables: &HotspotTables) -> Vec<(String, CostMetrics)> {
        let functions = tables
            .functions
            .iter()
            .map(|row| (describe_function(&row.function, &row.object), row));
        match self {
            Self::Line => tables
                .lines
                .iter()
                .map(|row| (describe_line(&row.key), row.costs))
                .collect(),
            Self::Function => functions.map(|(name, row)| (name, row.exclusive)).collect(),
            Self::FunctionWithCallees => {
                functions.map(|(name, row)| (name, row.inclusive)).collect()
            }
            Self::File => tables
                .files
                .iter()
                .map(|row| (row.key.file.as_deref().unwrap_or(NO_FILE).into(), row.costs))
                .collect(),
            Self::Page => tables
                .pages
                .iter()
                .map(|row| (describe_page(&row.key), row.costs))
                .collect(),
        }
    }
}

struct TableRow {
    name: String,
    /// For each run, the value of each metric.
    values: Vec<[f64; METRICS.len()]>,
    /// For each metric, the row's position when the table is sorted by it.
    ranks: [usize; METRICS.len()],
}

impl TableRow {
    /// The largest value that any run has in `column`.
    fn find_max(&self, column: usize) -> f64 {
        self.values
            .iter()
            .map(|values| values[column])
            .fold(0.0, f64::max)
    }
}

/// Renders the sections of hot source lines (also for each phase), hot functions and hot data.
pub(super) fn render(runs: &[Run]) -> Html {
    let whole_runs: Vec<_> = runs
        .iter()
        .map(|run| Some(&run.document().hotspots.as_ref()?.whole_run))
        .collect();
    let lines = html! {
        @if runs.len() > 1 { (render_run_legend(runs)) }
        (render_table(&whole_runs, Grouping::Line))
        @for name in phases::list_names(runs).into_iter().take(MAX_PHASE_COUNT) {
            @let tables = Vec::from_iter(runs.iter().map(|run| find_phase_tables(run, name)));
            details { summary { "In the phase " (name) } (render_table(&tables, Grouping::Line)) }
        }
    };
    let render_pair = |heading, groupings: [Grouping; 2]| {
        let body = html! { @for grouping in groupings { (render_table(&whole_runs, grouping)) } };
        render_section(heading, "", Width::Full, body)
    };
    let caption = "Each line of your own code, with all that libraries and the kernel did for it. \
                   Click a heading to sort by it.";
    html! {
        (render_section("Hot lines", caption, Width::Full, lines))
        (render_pair("Hot functions", [Grouping::Function, Grouping::FunctionWithCallees]))
        (render_pair("Hot data", [Grouping::File, Grouping::Page]))
    }
}

fn find_phase_tables<'a>(run: &'a Run, phase_name: &str) -> Option<&'a HotspotTables> {
    run.document()
        .hotspots
        .as_ref()?
        .phases
        .get(phases::find_index(run, phase_name)?)
}

/// Renders one table that merges the rows of all runs. `runs` has each run's tables.
fn render_table(runs: &[Option<&HotspotTables>], grouping: Grouping) -> Html {
    html! {
        // Each form has its own group of radio buttons.
        form.scroll.choice { table.sorted {
            thead { tr {
                th scope="col" { (grouping.get_heading()) }
                @for (column, metric) in METRICS.iter().enumerate() {
                    th scope="col" {
                        label { input type="radio" name="by" value=(column) checked[column == 0]; (metric.heading) }
                    }
                }
            } }
            tbody { @for row in rank_rows(runs, grouping) { (render_row(&row)) "\n" } }
        } }
    }
}

/// Renders `row` with a cell for each metric and a value for each run. Its ranks become the CSS
/// variables `--r0`, `--r1` and so on, by which the style sheet sorts the table.
fn render_row(row: &TableRow) -> Html {
    html! {
        tr style={ @for (column, rank) in row.ranks.iter().enumerate() { "--r" (column) ":" (rank) ";" } } {
            th scope="row" { (row.name) }
            @for (column, metric) in METRICS.iter().enumerate() {
                td {
                    @for (series, values) in row.values.iter().enumerate() {
                        @let value = Some(values[column]).filter(|&value| value > 0.0);
                        span class=[(row.values.len() > 1).then(|| get_color_class(series))] {
                            (format_optional(value, metric.format))
                        }
                    }
                }
            }
        }
    }
}

/// Merges the rows of `grouping` from all `runs` by name, and ranks them under each metric by the
/// largest value in any run. Returns those among the top `TOP_ROW_COUNT` under some metric, sorted
/// by the first metric.
fn rank_rows(runs: &[Option<&HotspotTables>], grouping: Grouping) -> Vec<TableRow> {
    let mut values_by_name = BTreeMap::new();
    for (run_index, tables) in runs.iter().enumerate() {
        for (name, costs) in tables.iter().flat_map(|tables| grouping.list_rows(tables)) {
            let sums = values_by_name
                .entry(name)
                .or_insert_with(|| vec![[0.0; METRICS.len()]; runs.len()]);
            for (sum, value) in sums[run_index].iter_mut().zip(get_values(&costs)) {
                *sum += value;
            }
        }
    }
    let build_row = |(name, values)| TableRow {
        name,
        values,
        ranks: Default::default(),
    };
    let mut rows: Vec<_> = values_by_name.into_iter().map(build_row).collect();
    for column in (0..METRICS.len()).rev() {
        rows.sort_by(|a, b| b.find_max(column).total_cmp(&a.find_max(column)));
        for (rank, row) in rows.iter_mut().enumerate() {
            row.ranks[column] = rank;
        }
    }
    rows.retain(|row| {
        (0..METRICS.len())
            .any(|column| row.ranks[column] < TOP_ROW_COUNT && row.find_max(column) > 0.0)
    });
    rows
}

/// Returns the label of the function `name` in the file `object`. A name in brackets, such as
/// `[kernel]`, has no object file.
fn describe_function(name: &str, object: &str) -> String {
    if name.starts_with('[') || object.is_empty() {
        return name.into();
    }
    format!("{name} in {object}")
}

/// Formats `location` as `function (file:line)`, or as its function if the source line is unknown.
fn describe_line(location: &HotspotLocation) -> String {
    let file_name = location
        .file
        .as_ref()
        .and_then(|file| Path::new(file).file_name());
    match file_name.zip(location.line) {
        Some((file_name, line)) => {
            format!("{} ({}:{line})", location.function, file_name.display())
        }
        None => describe_function(&location.function, &location.object),
    }
}

/// Formats `page` as `file+offset`, or as its far-memory address if it is in no file.
fn describe_page(page: &PageLocation) -> String {
    match page.file.as_ref().zip(page.offset) {
        Some((file, offset)) => format!("{file}+{offset:#x}"),
        None => format!("{:#x} of far memory", page.address),
    }
}
