//! The summary's title, and the order of its rows.

use pcmdimm_units::Size;
use pcmdimm_units::format::{format_bytes, format_time};

use super::rows::LabeledRows;
use super::{backup, guest, hotspots, model, phases, replay, requests};
use crate::statistics::document::Document;

/// Formats the summary of `document`, without a final newline. Rows without data are omitted.
pub(crate) fn format_summary(document: &Document) -> String {
    let mut rows = LabeledRows::default();
    rows.add_raw_line(format_title(document));
    if document.run.is_measured {
        requests::add_table(&mut rows, document);
        model::add_rows(&mut rows, document);
        phases::add_rows(&mut rows, document);
        guest::add_rows(&mut rows, document);
    }
    hotspots::add_rows(&mut rows, document);
    backup::add_power_cut_rows(&mut rows, document);
    replay::add_rows(&mut rows, document);
    for warning in &document.warnings {
        rows.add_raw_line(format!("warning: {warning}"));
    }
    rows.into_text()
}

/// Formats the summary's first line: the profile, the region sizes, the modelled time or why there
/// is none, and whether the run ended early.
fn format_title(document: &Document) -> String {
    let profile = document.profile().filter(|name| !name.is_empty());
    let profile = profile.unwrap_or("a");
    let [far_size, block_size] = ["far", "block"].map(|region| {
        let text = document.config[region]["size"].as_str().unwrap_or_default();
        format_bytes(text.parse().map_or(0, Size::bytes))
    });
    let mut title = format!("{profile} module ({far_size} far, {block_size} block), ");
    if document.is_timed() {
        title += &format!(
            "{} of modelled time",
            format_time(document.model.elapsed_ns)
        );
    } else if document.run.is_measured {
        title += "not timed";
    } else {
        title += "not measured";
    }
    if !document.run.is_complete {
        title += "; incomplete: the run ended early";
    }
    title
}
