//! Compares the lifetime that is projected early in a run with the time at which the run fails.

use anyhow::{Context, Result};
use fastrand::Rng;
use pcmdimm_controller::statistics::WearStatistics;
use pcmdimm_controller::{Kind, Status};
use pcmdimm_units::{LINE_SIZE, Time};

use crate::comparison::{format_number, format_table};
use crate::experiment::{TestModule, build_line_request, create_module};

const LINE_COUNT: u64 = 512;
const MS_PER_YEAR: f64 = 365.25 * 86_400e3;
/// The changes to `pcm-buffered` for a module of `LINE_COUNT` lines that wears out quickly.
const SMALL_MODULE_SETTINGS: [&str; 7] = [
    "far.size=32KiB",
    "block.size=0",
    "media.endurance=3000",
    "ecc.spares=0",
    "wear.block_size=256B",
    "wear.gap_interval=8",
    "seed=0",
];

/// The distribution of the written lines.
#[derive(Clone, Copy)]
enum WritePattern {
    Uniform,
    /// Zipf's law with exponent 1, and randomly placed ranks.
    Zipf,
    /// Nine writes in ten go to the first sixteenth.
    HotSpot,
}

impl WritePattern {
    /// Returns an endless sequence of line numbers, which is the same for each call.
    fn generate_lines(self) -> impl Iterator<Item = u64> {
        let mut rng = Rng::with_seed(0);
        let mut lines_by_rank: Vec<_> = (0..LINE_COUNT).collect();
        rng.shuffle(&mut lines_by_rank);
        let mut total_weight = 0.0;
        let mut cumulative_weights = Vec::new();
        for rank in 1..=LINE_COUNT {
            total_weight += 1.0 / rank as f64;
            cumulative_weights.push(total_weight);
        }
        std::iter::repeat_with(move || match self {
            Self::HotSpot if rng.u8(..10) < 9 => rng.u64(..LINE_COUNT / 16),
            Self::Uniform | Self::HotSpot => rng.u64(..LINE_COUNT),
            Self::Zipf => {
                let sample = rng.f64() * total_weight;
                lines_by_rank[cumulative_weights.partition_point(|&weight| weight < sample)]
            }
        })
    }
}

struct LifetimeMeasurement {
    /// The time at which the module first lost a write.
    actual_years: f64,
    /// The statistics after a hundredth of that time.
    early_statistics: WearStatistics,
}

/// Writes to a small module with the settings `overrides` until a write fails. Then repeats the
/// first 1% of that time on a new module, for the early wear statistics.
fn measure_lifetime(pattern: WritePattern, overrides: &[&str]) -> Result<LifetimeMeasurement> {
    let run_until = |deadline: Time| -> Result<TestModule> {
        let mut module = create_module(
            "pcm-buffered",
            &[&SMALL_MODULE_SETTINGS, overrides].concat(),
        )?;
        for line in pattern.generate_lines() {
            let write =
                module.execute(build_line_request(Kind::PersistentWrite, line * LINE_SIZE))?;
            if write.status != Status::Ok || module.now() >= deadline {
                break;
            }
        }
        Ok(module)
    };
    let failure_time = run_until(Time::MAX)?.now();
    Ok(LifetimeMeasurement {
        actual_years: failure_time.as_years_f64(),
        early_statistics: run_until(failure_time / 100)?.statistics().wear,
    })
}

/// Wears out a module under `pattern` and the wear `leveler`, and returns one table row without its
/// name: five cells that compare the actual and projected lifetimes without spares, and two with 16
/// spare lines.
fn generate_cells(pattern: WritePattern, leveler: &str) -> Result<[String; 7]> {
    let format_ms = |years: f64| format_number(years * MS_PER_YEAR);
    let format_error = |ratio: f64| format!("{:+.0}%", 100.0 * (ratio - 1.0));
    let leveling = format!("wear.leveling={leveler}");
    let LifetimeMeasurement {
        actual_years,
        early_statistics,
    } = measure_lifetime(pattern, &[&leveling])?;
    let projected_years = early_statistics
        .lifetime_years
        .context("wear.lifetime_years is missing")?;
    let range = early_statistics.lifetime_range_years;
    let (low, high) = range
        .low
        .zip(range.high)
        .context("wear.lifetime_range_years lacks a bound")?;
    let is_in_range = (low..=high).contains(&actual_years);
    let with_spares = measure_lifetime(pattern, &[&leveling, "ecc.spares=1KiB"])?;
    let failure_years = with_spares
        .early_statistics
        .failure_years
        .context("wear.failure_years is missing")?;
    Ok([
        format_ms(actual_years),
        format_ms(projected_years),
        format_error(projected_years / actual_years),
        format!("{} to {}", format_ms(low), format_ms(high)),
        String::from(if is_in_range { "yes" } else { "no" }),
        format_ms(with_spares.actual_years),
        format_error(failure_years / with_spares.actual_years),
    ])
}

/// Returns a Markdown table of the actual and projected lifetimes for each write pattern under each
/// wear leveler.
pub(crate) fn generate_lifetime_table() -> Result<String> {
    let mut rows = Vec::new();
    for leveler in ["none", "start-gap", "hot-cold"] {
        for (name, pattern) in [
            ("Uniform", WritePattern::Uniform),
            ("Zipf", WritePattern::Zipf),
            ("Hot spot", WritePattern::HotSpot),
        ] {
            let mut row = vec![format!("{name}, `{leveler}`")];
            row.extend(generate_cells(pattern, leveler)?);
            rows.push(row);
        }
    }
    let header = [
        "Writes, leveller",
        "Dies (ms)",
        "Projected (ms)",
        "Off by",
        "Range (ms)",
        "Holds it",
        "With spares, dies (ms)",
        "`failure_years` off by",
    ];
    Ok(format_table(&header, rows))
}
