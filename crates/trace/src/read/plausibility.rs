//! Warnings for a trace whose lines parse in a format, but whose values are implausible in it.

use pcmdimm_units::LINE_SIZE;

use super::detect::Detection;
use super::sample::{LineSample, resembles_timestamps};
use crate::Format;

/// The meaning of a column in a format.
#[derive(Clone, Copy)]
enum ColumnRole {
    /// An address that is decimal unless it has `0x`.
    Address,
    /// The same, after an instruction count. Files with other column orders parse like this too.
    AddressAfterCount,
    HexAddress,
    InstructionCount,
    Size,
    Cycle,
}

/// Returns the index and the role of each column of `format` that is checked.
fn get_checked_columns(format: Format) -> &'static [(usize, ColumnRole)] {
    use ColumnRole::*;
    match format {
        Format::Pcmdimm => &[(1, Address), (2, Size)],
        Format::Ramulator2 => &[(1, Address)],
        Format::RamulatorCpu => &[
            (1, AddressAfterCount),
            (2, AddressAfterCount),
            (0, InstructionCount),
        ],
        Format::RamulatorUnfiltered => &[(1, AddressAfterCount), (0, InstructionCount)],
        Format::Ramulator | Format::Dramsim2Misc => &[(0, HexAddress)],
        Format::Dramsim3 => &[(0, HexAddress), (2, Cycle)],
        Format::Usimm => &[(2, HexAddress), (0, InstructionCount)],
        Format::Dinero => &[(1, HexAddress)],
        _ => &[],
    }
}

/// Returns the warnings for an ambiguous `detection`, and for implausible columns in `sample`.
pub(super) fn collect_warnings(sample: &LineSample, detection: Detection) -> Vec<String> {
    let format = detection.format;
    let syntax = format.syntax();
    let ambiguity = detection.alternative.map(|alternative| {
        format!("read as {format} ({syntax}), but it may be {alternative} ({}); select one with --format", alternative.syntax())
    });
    let anomalies = find_anomalies(sample, format).map(|anomaly| {
        format!(
            "{anomaly}. The trace is read as {format} ({syntax}); convert it, or confirm the \
             format with --format {format}"
        )
    });
    ambiguity.into_iter().chain(anomalies).collect()
}

/// Describes each column of `sample` whose values are implausible in `format`.
pub(super) fn find_anomalies(sample: &LineSample, format: Format) -> impl Iterator<Item = String> {
    get_checked_columns(format)
        .iter()
        .filter_map(|&(index, role)| {
            let anomaly = check_column(sample, index, role)?;
            Some(format!("column {} {anomaly}", index + 1))
        })
}

/// Returns what is implausible about the column at `index` in its `role`, if anything.
fn check_column(sample: &LineSample, index: usize, role: ColumnRole) -> Option<&'static str> {
    let column = sample.get_column(index);
    let values = column.parse_values();
    match role {
        ColumnRole::Address | ColumnRole::AddressAfterCount if column.looks_hex() => {
            Some("has addresses that look like hex, which without 0x are read as decimal")
        }
        ColumnRole::Address => None,
        ColumnRole::AddressAfterCount => {
            let is_small = values.len() >= 2 && values.iter().all(|&value| value < LINE_SIZE);
            is_small.then_some("holds no addresses, only values below 64 like operations or flags")
        }
        ColumnRole::HexAddress => {
            let is_only_column = sample.lines.iter().all(|line| line.fields.len() == 1);
            let is_decimal = column.looks_decimal()
                || is_only_column && column.has_only_decimal_digits() && !column.looks_hex();
            is_decimal.then_some("has addresses that look decimal, which are read as hex")
        }
        ColumnRole::InstructionCount => resembles_timestamps(&values)
            .then_some("only increases, like timestamps, but is read as instruction counts"),
        ColumnRole::Size => {
            let is_round =
                |&size: &u64| size.is_power_of_two() || size > 0 && size.is_multiple_of(LINE_SIZE);
            let has_times = sample
                .lines
                .iter()
                .any(|line| matches!(line.text(), [b'@' | b'+', ..]));
            (!has_times && resembles_timestamps(&values) && !values.iter().all(is_round))
                .then_some("has sizes that look like times, because they only increase")
        }
        ColumnRole::Cycle => {
            let is_size = values.len() >= 4
                && values.iter().all(|&cycle| cycle == values[0])
                && (4..=4096).contains(&values[0])
                && values[0].is_power_of_two();
            is_size.then_some("has cycles that look like sizes: all are the same power of two")
        }
    }
}
