//! The summary's table of request counts, rates and latencies.

use pcmdimm_controller::statistics::RequestStatistics;
use pcmdimm_units::format::{format_bytes, format_count, format_time, format_transfer_rate};

use super::rows::LabeledRows;
use crate::statistics::document::Document;

const HEADINGS: [&str; 7] = ["count", "data", "rate", "mean", "p50", "p99", "max"];
const COLUMN_WIDTHS: [usize; 7] = [11, 9, 10, 8, 8, 8, 8];
/// The number of leading columns that need no modelled time.
const UNTIMED_COLUMN_COUNT: usize = 2;
const EMPTY_CELL: &str = "-";

/// Adds the table. Reads and writes always have a row, and other kinds only if they occurred.
pub(super) fn add_table(rows: &mut LabeledRows, document: &Document) {
    let widths = if document.is_timed() {
        &COLUMN_WIDTHS[..]
    } else {
        &COLUMN_WIDTHS[..UNTIMED_COLUMN_COUNT]
    };
    let mut add_row = |label: &str, cells: [String; 7]| {
        let cells = std::iter::zip(cells, widths).map(|(cell, width)| format!(" {cell:>width$}"));
        rows.add_raw_line(format!("  {label:<8}{}", String::from_iter(cells)));
    };
    add_row("", HEADINGS.map(String::from));
    let requests = &document.model.requests;
    for (label, kind) in [("Reads", &requests.read), ("Writes", &requests.write)] {
        let data = format_bytes(kind.bytes);
        let rate = format_transfer_rate(kind.bytes, document.model.elapsed_ns);
        add_row(label, format_cells(kind, data, rate));
    }
    for (label, kind) in [
        ("Flushes", &requests.flush),
        ("Fences", &requests.fence),
        ("Discards", &requests.discard),
    ] {
        if kind.count > 0 {
            add_row(
                label,
                format_cells(kind, EMPTY_CELL.into(), EMPTY_CELL.into()),
            );
        }
    }
}

/// Returns the cells of one kind's row, given its `data` and `rate` cells.
fn format_cells(kind: &RequestStatistics, data: String, rate: String) -> [String; 7] {
    let latency = &kind.latency_ns;
    let [mean, p50, p99, max] =
        [latency.mean, latency.p50, latency.p99, latency.max].map(format_time);
    let mut cells = [format_count(kind.count), data, rate, mean, p50, p99, max];
    if kind.count == 0 {
        cells[1..].fill(EMPTY_CELL.into());
    }
    cells
}
