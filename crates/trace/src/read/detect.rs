//! Detects the format of a text trace: by the lines that parse, then by the file name, and then by
//! the values.

use super::cursor::pack_keyword;
use super::foreign_lines::is_title;
use super::parser::{Dialect, LineFailure};
use super::sample::{LineSample, SampleLine, has_hex_prefix, parse_decimal, resembles_timestamps};
use crate::Format;

/// The result of format detection.
#[derive(Clone, Copy)]
pub(super) struct Detection {
    pub format: Format,
    /// Another format that is also plausible.
    pub alternative: Option<Format>,
}

impl Detection {
    fn certain(format: Format) -> Self {
        Self {
            format,
            alternative: None,
        }
    }

    fn ambiguous(format: Format, alternative: Format) -> Self {
        Self {
            format,
            alternative: Some(alternative),
        }
    }
}

/// Returns the format that fits the most lines, or `None` if no line parses. `name_hints` are the
/// formats that the file name suggests.
pub(super) fn detect_format(sample: &LineSample, name_hints: &[Format]) -> Option<Detection> {
    let scores: Vec<_> = Format::ALL
        .iter()
        .map(|&format| count_supporting_lines(sample, format, name_hints.contains(&format)))
        .collect();
    let best_score = *scores.iter().max().filter(|&&best_score| best_score > 0)?;
    let tied = Format::ALL
        .iter()
        .zip(scores)
        .filter(|&(_, score)| score == best_score);
    let tied: Vec<_> = tied.map(|(&format, _)| format).collect();

    Some(
        match tied.iter().find(|format| name_hints.contains(format)) {
            Some(&format @ (Format::Dramsys | Format::DramsysRelative)) => {
                select_dramsys_variant(sample, Some(format))
            }
            Some(&format) => Detection::certain(format),
            None => match tied[0] {
                Format::RamulatorCpu if tied.contains(&Format::Dinero) => {
                    select_ramulator_cpu_or_dinero(sample)
                }
                Format::Pin if tied.contains(&Format::Dramsys) => select_pin_or_dramsys(sample),
                Format::Dramsys => select_dramsys_variant(sample, None),
                Format::Gem5 if tied.contains(&Format::Alibaba) => select_gem5_or_alibaba(sample),
                Format::Disksim if tied.contains(&Format::DisksimNs) => select_disksim_unit(sample),
                Format::Pcmdimm if resembles_extended_dinero(sample) => Detection {
                    format: Format::Pcmdimm,
                    alternative: Some(Format::DineroExtended),
                },
                format => Detection::certain(format),
            },
        },
    )
}

/// Returns whether detection considers `format` for `sample`. A format that would accept the typing
/// errors of other formats needs specific evidence, such as fio's header or a matching file name
/// (`has_name_hint`). Versioned gem5 formats are never candidates.
fn is_candidate(sample: &LineSample, format: Format, has_name_hint: bool) -> bool {
    let has_line_starting_with = |words: &[&str]| {
        let is_word = |(field, word): (&&[u8], &&str)| field.eq_ignore_ascii_case(word.as_bytes());
        sample
            .lines
            .iter()
            .any(|line| line.fields.len() >= 3 && line.fields.iter().zip(words).all(is_word))
    };
    match format {
        Format::Fio => has_line_starting_with(&["fio", "version"]),
        Format::DineroExtended => has_name_hint || has_line_starting_with(&["i"]),
        Format::Disksim | Format::DisksimNs => !resembles_tencent(sample),
        _ => format == format.without_version(),
    }
}

/// Counts the lines of `sample` that parse in `format`, except weak matches, such as a blkparse
/// summary line. Returns 0 unless `is_candidate`. `has_name_hint` is whether the file name suggests
/// `format`.
fn count_supporting_lines(sample: &LineSample, format: Format, has_name_hint: bool) -> usize {
    if !is_candidate(sample, format, has_name_hint) {
        return 0;
    }
    let valid_lines: Vec<_> = sample
        .parse_lines(format)
        .filter_map(|parsed| parsed.failure.is_none().then_some(parsed.line))
        .collect();
    let is_all_valid = valid_lines.len() == sample.lines.len();
    let is_unprefixed_hex =
        |field: &&[u8]| !has_hex_prefix(field) && parse_decimal(field).is_none();
    let hex_addresses = valid_lines
        .iter()
        .filter(|line| line.fields.get(1).is_some_and(is_unprefixed_hex));
    let has_hex_addresses = 10 * hex_addresses.count() > valid_lines.len();
    let is_evidence = |line: &&&SampleLine| match (format, &line.fields[..]) {
        (Format::Ramulator, [address]) => {
            is_all_valid && address.len() > 2 || has_hex_prefix(address)
        }
        (Format::Dramsim2Misc, [_, _, data]) => data.len() >= 16,
        (Format::Dinero, [_, _, _, ..]) => has_name_hint || has_hex_addresses,
        (Format::Blkparse | Format::Drmemtrace, [first, ..]) => first[0].is_ascii_digit(),
        _ => true,
    };
    valid_lines.iter().filter(is_evidence).count()
}

/// Chooses between Ramulator's CPU format and Dinero's, which both have a small number and an
/// address. Dinero needs at least 4 labels from 0 to 2, with both writes (1) and others, and
/// addresses that look like hex.
fn select_ramulator_cpu_or_dinero(sample: &LineSample) -> Detection {
    let labels = sample.get_column(0).parse_values();
    let addresses = sample.get_column(1);
    let is_mixed = labels.contains(&1) && labels.iter().any(|&label| label != 1);
    if !is_mixed || labels.iter().any(|&label| label > 2) || addresses.looks_decimal() {
        Detection {
            format: Format::RamulatorCpu,
            alternative: None,
        }
    } else if labels.len() >= 4 && (addresses.looks_hex() || !addresses.has_only_decimal_digits()) {
        Detection {
            format: Format::Dinero,
            alternative: Some(Format::RamulatorCpu),
        }
    } else {
        Detection {
            format: Format::RamulatorCpu,
            alternative: Some(Format::Dinero),
        }
    }
}

/// Chooses between Pin's format and DRAMSys's, which both have a number, a colon, R or W and an
/// address. A number below 1000 selects DRAMSys, because no instruction is in the first page.
fn select_pin_or_dramsys(sample: &LineSample) -> Detection {
    if sample
        .get_column(0)
        .parse_values()
        .iter()
        .any(|&value| value < 1000)
    {
        select_dramsys_variant(sample, None)
    } else {
        Detection {
            format: Format::Pin,
            alternative: Some(Format::Dramsys),
        }
    }
}

/// Chooses between gem5's format and Alibaba's, which both have a number, R or W, an address, a
/// size and a time. Alibaba wins if at least half of the sizes are a sector (512 bytes) or more,
/// because gem5's packets are at most a cache line long.
fn select_gem5_or_alibaba(sample: &LineSample) -> Detection {
    let sizes = sample
        .lines
        .iter()
        .filter_map(|line| parse_decimal(line.text().split(|&byte| byte == b',').nth(3)?));
    let (sector_sizes, line_sizes): (Vec<_>, Vec<_>) = sizes.partition(|&size| size >= 512);
    let (format, alternative) = if sector_sizes.len() >= line_sizes.len() {
        (Format::Alibaba, Format::Gem5)
    } else {
        (Format::Gem5, Format::Alibaba)
    };
    let is_mixed = !sector_sizes.is_empty() && !line_sizes.is_empty();
    Detection {
        format,
        alternative: is_mixed.then_some(alternative),
    }
}

/// Returns whether `sample` is in Tencent's format with tabs for commas, whose rows have five
/// numbers like DiskSim's. The first is a Unix time in seconds, and the fourth, which would be a
/// sector count, is 0 or 1.
fn resembles_tencent(sample: &LineSample) -> bool {
    let times = sample.get_column(0).parse_values();
    !times.is_empty()
        && times
            .iter()
            .all(|time| (1_000_000_000..2_000_000_000).contains(time))
        && sample
            .get_column(3)
            .parse_values()
            .iter()
            .all(|&operation| operation <= 1)
}

/// Chooses the time unit of a DiskSim trace with integer times: nanoseconds, unless the mean
/// interval would be below 100 ns, and then milliseconds. The result is always ambiguous.
fn select_disksim_unit(sample: &LineSample) -> Detection {
    const MIN_MEAN_INTERVAL_NS: u64 = 100;
    let times = sample.get_column(0).parse_values();
    let span = times.iter().max().unwrap_or(&0) - times.iter().min().unwrap_or(&0);
    if span >= MIN_MEAN_INTERVAL_NS * times.len() as u64 {
        Detection::ambiguous(Format::DisksimNs, Format::Disksim)
    } else {
        Detection::ambiguous(Format::Disksim, Format::DisksimNs)
    }
}

/// Chooses between DRAMSys's absolute and relative cycles. `name_hints`, the variant that the file
/// extension suggests, decides; without it, constant or often decreasing cycles are relative. A
/// guess of relative cycles, or values that contradict the hint, make the result ambiguous.
fn select_dramsys_variant(sample: &LineSample, name_hints: Option<Format>) -> Detection {
    let cycles = sample.get_column(0).parse_values();
    let decrease_count = cycles.windows(2).filter(|pair| pair[0] > pair[1]).count();
    let is_constant =
        cycles.len() >= 3 && cycles[1] > 0 && cycles[1..].iter().all(|&cycle| cycle == cycles[1]);
    let absolute = Format::Dramsys;
    let relative = Format::DramsysRelative;
    let looks_relative = is_constant || decrease_count > 0 && 8 * decrease_count >= cycles.len();
    let (format, alternative) = match name_hints {
        Some(Format::DramsysRelative) => {
            (relative, resembles_timestamps(&cycles).then_some(absolute))
        }
        None if looks_relative => (relative, Some(absolute)),
        _ => (absolute, looks_relative.then_some(relative)),
    };
    Detection {
        format,
        alternative,
    }
}

/// Returns whether `sample` looks like the output of Dinero's tools: lowercase operations, and
/// sizes in hex of at most a cache line (`40`).
fn resembles_extended_dinero(sample: &LineSample) -> bool {
    sample
        .lines
        .iter()
        .all(|line| matches!(line.fields[..], [b"r" | b"w", _, _]))
        && sample
            .get_column(2)
            .parse_values()
            .iter()
            .all(|&size| size <= 40)
}

/// The format that comes closest to parsing a sample, and its first rejected line.
pub(super) struct ClosestFormat<'a> {
    pub format: Format,
    pub line: &'a SampleLine<'a>,
    pub failure: LineFailure,
    /// The total number of bytes before the invalid fields of all lines.
    parsed_len: usize,
}

/// For a `sample` in which no line parses, returns the format that parses the most bytes;
/// `name_hints` break ties. Returns `None` unless a format gets past the first field in about half
/// of the lines.
pub(super) fn find_closest_format<'a>(
    sample: &'a LineSample,
    name_hints: &[Format],
) -> Option<ClosestFormat<'a>> {
    let try_format = |format| {
        let failures: Vec<_> = sample
            .parse_lines(format)
            .filter(|parsed| !is_title(parsed.line.text()))
            .filter_map(|parsed| Some((parsed.line, parsed.failure?)))
            .collect();
        let parsed_lens = failures.iter().map(|(_, failure)| failure.field_start);
        let partial_count = parsed_lens.clone().filter(|&len| len > 0).count();
        let parsed_len = parsed_lens.sum();
        let &(line, failure) = failures.first()?;
        let is_close = 2 * partial_count > sample.lines.len().saturating_sub(1);
        is_close.then_some(ClosestFormat {
            format,
            line,
            failure,
            parsed_len,
        })
    };
    // `max_by_key` returns the last maximum, and the first format should win a tie.
    Format::ALL
        .iter()
        .rev()
        .copied()
        .filter(|format| is_candidate(sample, *format, name_hints.contains(format)))
        .filter_map(try_format)
        .max_by_key(|closest| (closest.parsed_len, name_hints.contains(&closest.format)))
}

/// Returns the dialect of a sample in `format`, and a warning if it is a guess.
pub(super) fn detect_dialect(sample: &LineSample, format: Format) -> (Dialect, Option<String>) {
    match format {
        Format::Blkparse => detect_blkparse_action(sample),
        Format::Gem5 => detect_gem5_columns(sample),
        _ => (Dialect::default(), None),
    }
}

/// Selects the blkparse events to replay: the queued (`Q`) ones or, if `sample` has none, the
/// issued (`D`) or else the completed (`C`) ones, with a warning.
fn detect_blkparse_action(sample: &LineSample) -> (Dialect, Option<String>) {
    const ACTION_COLUMN: usize = 5;
    let has_action = |action: &&str| {
        let mut fields = sample
            .lines
            .iter()
            .filter_map(|line| line.fields.get(ACTION_COLUMN));
        fields.any(|field| field.eq_ignore_ascii_case(action.as_bytes()))
    };
    let action = ["Q", "D", "C"].into_iter().find(has_action).unwrap_or("Q");
    let dialect = Dialect {
        action: pack_keyword(action),
        ..Dialect::default()
    };
    let warning = (action != "Q").then(|| {
        format!("no request is queued (Q) in the first lines, so the {action} events are replayed")
    });
    (dialect, warning)
}

/// Detects whether the third or the fourth of four numbers after a gem5 command is the tick, from
/// which column increases. Also returns a warning if the third is chosen although both increase.
fn detect_gem5_columns(sample: &LineSample) -> (Dialect, Option<String>) {
    let parse_last_columns = |line: &SampleLine| {
        let columns = line.text().split(|&byte| byte == b',').map(parse_decimal);
        let after_command: Vec<_> = columns.skip_while(Option::is_some).skip(1).collect();
        match after_command[..] {
            [_address, _size, third, fourth] => third.zip(fourth),
            _ => None,
        }
    };
    let (third, fourth): (Vec<_>, Vec<_>) =
        sample.lines.iter().filter_map(parse_last_columns).unzip();
    let is_increasing = |values: &[u64]| values.is_sorted() && values.first() < values.last();
    let gem5_ends_with_pc =
        is_increasing(&third) && (resembles_timestamps(&third) || !is_increasing(&fourth));
    let warning = (gem5_ends_with_pc && is_increasing(&fourth))
        .then(|| "the last two columns both increase, and are read as a tick and a PC".into());
    (
        Dialect {
            gem5_ends_with_pc,
            ..Dialect::default()
        },
        warning,
    )
}
