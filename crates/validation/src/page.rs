//! Generates the tables of `docs/validation.md`.

use std::{panic, thread};

use anyhow::{Context, Result, bail};

use crate::{
    Comparison, aging, bibim, format_comparisons, lee, lifetime, mean_relative_error, optane,
};

const START_MARKER: &str = "<!-- table: ";
const END_MARKER: &str = "<!-- end -->";

/// Like [`format_comparisons`], with a last row for the mean error.
fn format_with_mean(title: &str, comparisons: &[Comparison]) -> String {
    let mean_percent = 100.0 * mean_relative_error(comparisons);
    format_comparisons(title, comparisons) + &format!("| Mean | | | {mean_percent:.1}% |\n")
}

/// Runs the experiments of the table `name`, and returns its Markdown.
fn generate_table(name: &str) -> Result<String> {
    Ok(match name {
        "lee-accesses" => format_comparisons("A lone read", &lee::compare_read_costs()?),
        "lee-equations" => format_comparisons(
            "Figure",
            &[lee::compare_areas()?, lee::compare_lifetimes()?].concat(),
        ),
        "lee-scaling" => {
            format_comparisons("PCM's energy over DRAM's", &lee::compare_energy_scaling()?)
        }
        "bibim-exact" => format_comparisons("Figure", &bibim::compare_latencies()?),
        "bibim-whisper" => bibim::generate_whisper_table()?,
        "optane-latency" => format_with_mean(
            "Dependent random reads in a region of",
            &optane::compare_read_latencies()?,
        ),
        "optane-bandwidth" => format_with_mean("Peak bandwidth", &optane::compare_bandwidths()?),
        "optane-other" => format_comparisons("Figure", &optane::compare_latencies_and_stalls()?),
        "wear-levelling" => aging::generate_leveling_table()?,
        "lifetime" => lifetime::generate_lifetime_table()?,
        "usage-tracking" => aging::generate_usage_tracking_table()?,
        _ => bail!("unknown table {name:?}; see crates/validation/src/page.rs for the names"),
    })
}

/// Regenerates the table in `section`, which is the text from one start marker to the next.
fn regenerate_section(section: &str) -> Result<String> {
    let (name, body) = section
        .split_once(" -->")
        .context("a table's start marker lacks its `-->`")?;
    let (_, trailing_text) = body
        .split_once(END_MARKER)
        .with_context(|| format!("table {name} has no {END_MARKER}"))?;
    let table = generate_table(name)?;
    Ok(format!(
        "{START_MARKER}{name} -->\n{table}{END_MARKER}{trailing_text}"
    ))
}

/// Returns `page` with each table between `<!-- table: NAME -->` and `<!-- end -->` regenerated.
/// Each table has its own thread.
pub fn regenerate_tables(page: &str) -> Result<String> {
    let mut sections = page.split(START_MARKER);
    let mut new_page = sections.next().unwrap_or_default().to_owned();
    thread::scope(|scope| {
        let threads: Vec<_> = sections
            .map(|section| scope.spawn(|| regenerate_section(section)))
            .collect();
        for thread in threads {
            new_page += &thread
                .join()
                .unwrap_or_else(|payload| panic::resume_unwind(payload))?;
        }
        Ok(new_page)
    })
}
