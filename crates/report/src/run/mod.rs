//! The page for one run, or for several side by side.

mod bottleneck;
mod breakdown;
mod curves;
mod hotspots;
mod overview;
mod phases;
mod settings;
mod statistics;
mod wear;

pub use hotspots::list_hotspot_metrics;
use maud::{Html, html};
pub(crate) use statistics::{Metric, get_latency, get_metric};
pub use statistics::{Run, RunError};

use crate::html::{Width, render_document, render_key, render_legend, render_table, render_text};

/// Renders one self-contained HTML page. Runs after the first are compared with the first.
pub fn render_page(runs: &[Run]) -> String {
    let sections = [
        Some(overview::render(runs)),
        Some(bottleneck::render(runs)),
        phases::render(runs),
        hotspots::render(runs),
        curves::render_latency(runs, |requests| &requests.read, "Read latency"),
        curves::render_latency(runs, |requests| &requests.write, "Write latency"),
        breakdown::render_cpu_time(runs),
        breakdown::render_latency(runs),
        breakdown::render_energy(runs),
        curves::render_bandwidth(runs),
        Some(wear::render(runs)),
        Some(settings::render(runs)),
    ];
    let names: Vec<_> = runs.iter().map(Run::name).collect();
    let body = html! { @for section in sections.iter().flatten() { (section) } };
    render_document("pcmdimm report", &names.join(", "), body)
}

fn render_run_legend(runs: &[Run]) -> Html {
    render_legend(runs.iter().map(Run::name).enumerate())
}

/// Renders a table with `first_heading` over the row headers, and then a column for each run.
fn render_run_table(runs: &[Run], first_heading: &str, rows: &[Vec<Html>]) -> Html {
    let mut headings = vec![render_text(first_heading)];
    headings.extend(
        runs.iter()
            .enumerate()
            .map(|(index, run)| render_key(index, run.name())),
    );
    render_table(&headings, rows)
}

/// The width of a section that grows with the number of `runs`.
fn select_width(runs: &[Run]) -> Width {
    if runs.len() > 3 {
        Width::Full
    } else {
        Width::Half
    }
}
