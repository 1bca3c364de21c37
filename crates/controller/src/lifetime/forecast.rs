//! Extrapolates the write rates to the wear of the media's lines, under each wear leveler.
//!
//! Time is measured in runs: after one run, the lines have had the writes that were counted.

use std::collections::BTreeMap;

use pcmdimm_units::{LINE_LEN, LINE_SIZE};

use super::rates::WriteRates;
use super::{ProjectionInput, WriteProfile};
use crate::wear::{BlockMap, StartGap};

/// A Start-Gap region counts as busier than average beyond this many standard deviations.
const REGION_DEVIATIONS: f64 = 5.0;
/// A hot/cold swap writes two blocks, but it also restarts the count of the colder one.
const BLOCK_WRITES_PER_SWAP: f64 = 1.5;

/// The estimate of the hottest lines' rate that a forecast uses.
#[derive(Clone, Copy)]
pub(super) enum Scenario {
    Likely,
    Worst,
    Best,
}

impl Scenario {
    /// Returns the write rate that this scenario assumes for the hottest lines: the estimate in
    /// `rates`, its upper bound (`Worst`) or its lower bound (`Best`).
    fn select_rate(self, rates: &WriteRates) -> f64 {
        match self {
            Self::Likely => rates.rate,
            Self::Worst => rates.max_rate,
            Self::Best => rates.min_rate.min(rates.rate),
        }
    }
}

/// Lines of the media whose write counts have the same normal distribution.
#[derive(Clone, Copy, Debug)]
pub(super) struct WearClass {
    pub line_count: f64,
    pub mean: f64,
    pub variance: f64,
}

/// One of the most written lines.
struct HotLineRate {
    logical_block: u64,
    column: u64,
    rate: f64,
}

/// The wear of one run, which [`for_each_class`](Self::for_each_class) extrapolates.
#[derive(Default)]
pub(super) struct WearForecast {
    /// The classes whose mean and variance are proportional to time.
    linear_classes: Vec<WearClass>,
    /// The variance that the leveler leaves at any time.
    residual_variance: f64,
    rotating_columns: Vec<RotatingColumn>,
    /// See [`WriteRates::dispersion`].
    dispersion: f64,
}

/// Converts `rates` to classes of lines with equal expected wear after one run, with each line's
/// writes spread over `spread_count` physical lines. `scenario` selects the hottest lines' rate.
fn build_classes(rates: &WriteRates, scenario: Scenario, spread_count: f64) -> Vec<WearClass> {
    let build_class = |line_count: f64, rate: f64| WearClass {
        line_count: line_count * spread_count,
        mean: rate / spread_count,
        variance: rates.dispersion * rate / spread_count,
    };
    let hottest_rate = scenario.select_rate(rates);
    let mut classes = Vec::new();
    if hottest_rate > rates.rate {
        // Sampling noise cannot have hidden more than one line that is much hotter than estimated.
        classes.push(build_class(rates.line_count.min(1.0), hottest_rate));
    }
    classes.push(build_class(rates.line_count, hottest_rate.min(rates.rate)));
    for group in &rates.colder_groups {
        classes.push(build_class(
            group.line_count,
            group.mean_count.min(hottest_rate),
        ));
    }
    classes
}

/// Returns the most written lines with their rates in `scenario`, in descending order of count.
fn list_hot_lines(
    input: &ProjectionInput,
    line_rates: &WriteRates,
    scenario: Scenario,
) -> Vec<HotLineRate> {
    let histogram = &input.profile.lines;
    let hottest_rate = scenario.select_rate(line_rates);
    let to_hot_line = |(rank, line): (usize, u64)| {
        let (logical_block, offset) = input.layout.split_address(line * LINE_SIZE);
        let rate = line_rates.rate_of_count(histogram.max_word_count(line));
        HotLineRate {
            logical_block,
            column: input.layout.column_index(logical_block, offset),
            rate: if rank == 0 {
                hottest_rate
            } else {
                rate.min(hottest_rate)
            },
        }
    };
    histogram
        .hottest_lines()
        .into_iter()
        .enumerate()
        .map(to_hot_line)
        .collect()
}

impl WearForecast {
    /// Models how one run wears the physical lines under the leveler of `input`. `line_rates` are
    /// the write rates by line, and `column_rates` those by position within a block, or `None` if
    /// there is no leveler.
    pub(super) fn new(
        input: &ProjectionInput,
        line_rates: &WriteRates,
        column_rates: Option<&WriteRates>,
        scenario: Scenario,
    ) -> Self {
        let mut forecast = Self {
            dispersion: line_rates.dispersion,
            ..Self::default()
        };
        let Some(column_rates) = column_rates else {
            forecast.linear_classes = build_classes(line_rates, scenario, 1.0);
            return forecast;
        };
        let hot_lines = list_hot_lines(input, line_rates, scenario);
        if let BlockMap::StartGap(start_gap) = input.block_map {
            forecast.add_rotating_columns(input, start_gap, column_rates, &hot_lines);
            forecast.add_start_gap_classes(input, start_gap, column_rates, scenario);
            return forecast;
        }
        let block_count = input
            .layout
            .blocks_per_channel(input.line_count * LINE_SIZE) as f64;
        forecast.linear_classes = build_classes(column_rates, scenario, block_count);
        if let BlockMap::HotCold(_, policy) = input.block_map {
            forecast.apply_hot_cold(
                input,
                policy.swap_threshold as f64,
                block_count,
                column_rates,
                &hot_lines,
            );
        }
        forecast
    }

    /// Adds the swap writes and the remaining unevenness of hot/cold leveling to the forecast, for
    /// channels of `block_count` blocks that are swapped every `swap_threshold` writes.
    ///
    /// That leveler equalizes the writes per physical block. The writes to one physical line still
    /// depend on which logical blocks have resided there. A *residence* lasts until the next swap.
    fn apply_hot_cold(
        &mut self,
        input: &ProjectionInput,
        swap_threshold: f64,
        block_count: f64,
        column_rates: &WriteRates,
        hot_lines: &[HotLineRate],
    ) {
        let ProjectionInput {
            profile, layout, ..
        } = input;
        let write_count = profile.lines.write_count as f64;
        let channel_count = layout.channel_count as f64;
        let lines_per_residence =
            swap_threshold * write_count / profile.submission_count.max(1) as f64;
        let mean_residence_writes = (lines_per_residence * column_rates.rate
            / (write_count / channel_count))
            .min(swap_threshold);
        let sum_block_writes = |block| -> f64 {
            let offsets = (0..layout.block_size()).step_by(LINE_LEN);
            offsets
                .map(|offset| {
                    f64::from(
                        profile
                            .lines
                            .get(layout.join_address(block, offset) / LINE_SIZE),
                    )
                })
                .sum()
        };
        let mut writes_by_block = BTreeMap::new();
        let mut variance_by_column = BTreeMap::new();
        for line in hot_lines.iter().filter(|line| line.rate >= 2.0) {
            let block_writes = *writes_by_block
                .entry(line.logical_block)
                .or_insert_with(|| sum_block_writes(line.logical_block));
            let residence_writes =
                (lines_per_residence * line.rate / block_writes.max(line.rate)).min(swap_threshold);
            *variance_by_column.entry(line.column).or_insert(0.0) +=
                line.rate * (residence_writes - mean_residence_writes);
        }
        // The extra variance of the worst column, per write.
        let extra_dispersion =
            variance_by_column.into_values().fold(0.0, f64::max) / column_rates.rate;
        for class in &mut self.linear_classes {
            class.variance += class.mean * extra_dispersion * (1.0 - 1.0 / block_count) / 2.0;
        }
        if block_count > 1.0 {
            let swap_writes = BLOCK_WRITES_PER_SWAP * profile.submission_count as f64
                / swap_threshold
                / (block_count * channel_count);
            self.linear_classes
                .iter_mut()
                .for_each(|class| class.mean += swap_writes);
            // The current residence is complete to a uniformly distributed extent.
            self.residual_variance = mean_residence_writes * mean_residence_writes / 12.0;
        }
    }

    /// Adds a `RotatingColumn` for each column (position within a block) of each Start-Gap region
    /// that has `hot_lines`, so that their wear is followed from one physical block to the next.
    fn add_rotating_columns(
        &mut self,
        input: &ProjectionInput,
        start_gap: &StartGap,
        column_rates: &WriteRates,
        hot_lines: &[HotLineRate],
    ) {
        let profile = input.profile;
        let mut hot_slots: BTreeMap<(u64, u64), Vec<HotSlot>> = BTreeMap::new();
        let mut hot_rate_by_region = BTreeMap::new();
        let mut hot_rate_by_column = BTreeMap::new();
        for &HotLineRate {
            logical_block,
            column,
            rate,
        } in hot_lines
        {
            let slot = start_gap.locate_logical_block(logical_block);
            hot_slots
                .entry((slot.region, column))
                .or_default()
                .push(HotSlot {
                    index: slot.index,
                    rate,
                });
            *hot_rate_by_region.entry(slot.region).or_insert(0.0) += rate;
            *hot_rate_by_column.entry(column).or_insert(0.0) += rate;
        }
        let total_hot_rate: f64 = hot_rate_by_region.values().sum();
        let total_cold_rate = (profile.lines.write_count as f64 - total_hot_rate).max(1e-9);
        let loads = RegionLoads::new(input, start_gap);
        for ((region, column), hot_slots) in hot_slots {
            let load = loads.estimate_load(region);
            let block_count = start_gap.region_len(region);
            let column_rate = column_rates.rate_of_count(profile.columns.max_word_count(column));
            let column_cold_rate = (column_rate - hot_rate_by_column[&column]).max(0.0);
            let column_fraction =
                column_cold_rate * input.layout.channel_count as f64 / total_cold_rate;
            let region_hot_rate = hot_rate_by_region[&region];
            let region_cold_rate = (load.programmed_lines - region_hot_rate).max(0.0);
            self.rotating_columns.push(RotatingColumn {
                block_count,
                gap_rotations: load.submitted_lines.max(region_hot_rate)
                    / lines_per_rotation(start_gap, region),
                hot_slots,
                cold_rate: region_cold_rate * column_fraction.min(1.0) / block_count as f64,
            });
        }
    }

    /// Sets `linear_classes` to the wear of all lines that `add_rotating_columns` did not cover, as
    /// if they were in the busiest Start-Gap region. It includes the writes of the gap's moves.
    fn add_start_gap_classes(
        &mut self,
        input: &ProjectionInput,
        start_gap: &StartGap,
        column_rates: &WriteRates,
        scenario: Scenario,
    ) {
        let loads = RegionLoads::new(input, start_gap);
        let programmed_lines = |region: &u64| loads.estimate_load(*region).programmed_lines;
        let regions = input.profile.regions.keys().copied();
        let region = regions
            .max_by(|left, right| {
                programmed_lines(left)
                    .total_cmp(&programmed_lines(right))
                    .then(right.cmp(left))
            })
            .unwrap_or(0);
        let load = loads.estimate_load(region);
        // The number of such regions that would take all the writes of a channel.
        let region_count = input.profile.lines.write_count as f64
            / input.layout.channel_count as f64
            / load.programmed_lines;
        let spread_count = (start_gap.region_len(region) as f64 + 1.0) * region_count;
        self.linear_classes = build_classes(column_rates, scenario, spread_count);

        let gap_rotations = load.submitted_lines / lines_per_rotation(start_gap, region);
        let rotating_line_count: f64 = self
            .rotating_columns
            .iter()
            .map(|column| column.block_count as f64)
            .sum();
        let line_count: f64 = self
            .linear_classes
            .iter()
            .map(|class| class.line_count)
            .sum();
        let linear_fraction = (1.0 - rotating_line_count / line_count).max(1e-3);
        for class in &mut self.linear_classes {
            class.mean += gap_rotations;
            class.line_count *= linear_fraction;
        }
    }

    /// Calls `visit` with each class of equally worn lines, with the mean and variance of their
    /// write counts after `run_count` repetitions of the run.
    pub(super) fn for_each_class(&self, run_count: f64, mut visit: impl FnMut(WearClass)) {
        for class in &self.linear_classes {
            visit(WearClass {
                line_count: class.line_count,
                mean: class.mean * run_count,
                variance: class.variance * run_count + self.residual_variance,
            });
        }
        let mut steps = Vec::new();
        for column in &self.rotating_columns {
            column.compute_steps(run_count, &mut steps);
            let mut mean = column.gap_rotations * run_count
                + column.cold_rate * run_count * column.occupied_fraction();
            for [step, next_step] in steps.array_windows() {
                mean += step.write_delta;
                if next_step.index > step.index {
                    visit(WearClass {
                        line_count: (next_step.index - step.index) as f64,
                        mean,
                        variance: self.dispersion * mean.max(0.0),
                    });
                }
            }
        }
    }
}

/// Returns the number of line writes to the Start-Gap `region` that move its gap (the unmapped
/// block) through all its blocks once.
fn lines_per_rotation(start_gap: &StartGap, region: u64) -> f64 {
    ((start_gap.region_len(region) + 1) * start_gap.lines_per_move) as f64
}

/// The line writes to a Start-Gap region in one run, before and after coalescing.
#[derive(Clone, Copy)]
struct RegionLoad {
    submitted_lines: f64,
    programmed_lines: f64,
}

/// Estimates the load of each Start-Gap region without the sampling noise.
struct RegionLoads<'a> {
    profile: &'a WriteProfile,
    mean: RegionLoad,
    /// A region with more programmed lines than this is significantly busier than the mean.
    busy_threshold: f64,
}

impl<'a> RegionLoads<'a> {
    /// Computes the mean load of the regions of `start_gap`, and the load above which a region is
    /// significantly busier.
    fn new(input: &ProjectionInput<'a>, start_gap: &StartGap) -> Self {
        let profile = input.profile;
        let region_count = start_gap.region_count() as f64;
        let submitted_lines: f64 = profile
            .regions
            .values()
            .map(|region| region.submitted_lines as f64)
            .sum();
        let mean = RegionLoad {
            submitted_lines: submitted_lines / region_count,
            programmed_lines: profile.lines.write_count as f64 / region_count,
        };
        let cluster_size = profile.lines.cluster_size();
        let deviation = (mean.programmed_lines * cluster_size).sqrt();
        let busy_threshold = mean.programmed_lines
            + REGION_DEVIATIONS * deviation
            + REGION_DEVIATIONS * cluster_size;
        Self {
            profile,
            mean,
            busy_threshold,
        }
    }

    /// Returns the line writes per run to `region`: its own counts if it is significantly busier
    /// than the mean, and otherwise the mean of all regions.
    fn estimate_load(&self, region: u64) -> RegionLoad {
        match self.profile.regions.get(&region) {
            Some(counters) if counters.programmed_lines as f64 > self.busy_threshold => {
                RegionLoad {
                    submitted_lines: counters.submitted_lines as f64,
                    programmed_lines: counters.programmed_lines as f64,
                }
            }
            _ => self.mean,
        }
    }
}

/// A hot line, by the index of its logical block in a Start-Gap region.
struct HotSlot {
    index: u64,
    rate: f64,
}

/// A step of a piecewise constant function: the write count changes at physical block `index`.
struct WearStep {
    index: u64,
    write_delta: f64,
}

/// The lines of one column in one Start-Gap region. Each physical block holds the region's logical
/// blocks in turn, each for one rotation of the gap.
struct RotatingColumn {
    /// The number of logical blocks in the region.
    block_count: u64,
    /// The number of rotations in one run. Each writes every physical block once.
    gap_rotations: f64,
    hot_slots: Vec<HotSlot>,
    /// The rate of each of the other lines.
    cold_rate: f64,
}

impl RotatingColumn {
    /// Returns the fraction of the time for which a physical block is not the gap.
    fn occupied_fraction(&self) -> f64 {
        self.block_count as f64 / (self.block_count + 1) as f64
    }

    /// Replaces `steps` with the writes that the hot lines cause in each physical block over
    /// `run_count` runs. They are stored as differences from the preceding block, sorted by block
    /// index.
    fn compute_steps(&self, run_count: f64, steps: &mut Vec<WearStep>) {
        let physical_count = self.block_count + 1;
        steps.clear();
        let mut add_writes = |start: u64, len: u64, writes: f64| {
            let mut add_range = |start, end| {
                steps.push(WearStep {
                    index: start,
                    write_delta: writes,
                });
                steps.push(WearStep {
                    index: end,
                    write_delta: -writes,
                });
            };
            let start = start % physical_count;
            add_range(start, (start + len).min(physical_count));
            if start + len > physical_count {
                add_range(0, start + len - physical_count);
            }
        };
        add_writes(0, physical_count, 0.0);
        let runs_per_residence = self.occupied_fraction() / self.gap_rotations.max(1e-300);
        for &HotSlot { index, rate } in &self.hot_slots {
            // The last block of a region moves first, so its first residence is the shortest.
            let skipped_fraction = index as f64 / self.block_count as f64;
            let residence_count = run_count / runs_per_residence + skipped_fraction;
            if residence_count < 1.0 {
                add_writes(index, 1, rate * run_count);
                continue;
            }
            let full_cycles = (residence_count / physical_count as f64).floor();
            let remainder = residence_count % physical_count as f64;
            let residence_writes = rate * runs_per_residence;
            add_writes(0, physical_count, residence_writes * full_cycles);
            add_writes(index, remainder as u64, residence_writes);
            add_writes(
                index + remainder as u64,
                1,
                residence_writes * remainder.fract(),
            );
            add_writes(index, 1, -residence_writes * skipped_fraction);
        }
        steps.sort_by_key(|step| step.index);
    }
}
