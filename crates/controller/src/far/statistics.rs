//! The statistics of far memory: wear, projected lifetime, errors and usage tracking.

use pcmdimm_media::bits::{is_bit_set, iter_set_bits};
use pcmdimm_media::{HotLine, RowWrite, Storage, WearCell};
use pcmdimm_units::{LINE_SIZE, Time};
use serde::{Deserialize, Serialize};

use super::FarLevel;
use super::array::ArrayCounters;
use super::moves::MoveCounters;
use crate::Config;
use crate::ecc::ErrorStatistics;
use crate::lifetime::{
    ColumnLocation, EnduranceModel, LifetimeAssumption, LifetimeProjection, LifetimeRange,
    ProjectionInput, project_lifetime,
};
use crate::usage::UsageStatistics;
use crate::wear::{BlockMap, HotAddress, HotAddressTracker};

/// Array writes to the 64 B lines of the media, over the module's whole life.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WearStatistics {
    /// The write count of the most worn line, including `aged_writes`.
    pub max_writes: u64,
    /// The mean write count of all lines, written or not, including `aged_writes`.
    pub mean_writes: f64,
    /// The writes that artificial aging has added to every line.
    pub aged_writes: u64,
    /// The module's powered time, plus the idle time that artificial aging has added.
    pub age_years: f64,
    /// The number of lines that were written at least once.
    pub lines_written: u64,
    /// The estimated years under this workload until a line reaches `media.endurance`. Without
    /// spares it equals `failure_years` instead. Once all spares are used, it is at most the
    /// powered time. `None` if nothing was written.
    pub lifetime_years: Option<f64>,
    /// The bounds of `lifetime_years`.
    pub lifetime_range_years: LifetimeRange,
    /// The assumptions of `lifetime_years`.
    pub lifetime_assumes: Vec<LifetimeAssumption>,
    /// The estimated years until a write is lost, allowing for weak lines, ECC and spares. Also
    /// `None` if cells do not age.
    pub failure_years: Option<f64>,
    /// The value that `lifetime_years` would have with perfectly even wear.
    pub ideal_lifetime_years: Option<f64>,
    /// The module addresses that this run wrote to far memory most often, in descending order.
    pub hottest: Vec<HotAddress>,
    /// The most worn lines of the media, in descending order, excluding `aged_writes`.
    pub most_worn: Vec<HotLine>,
    /// The number of the wear leveler's moves and swaps in this run.
    pub moves: u64,
    /// The number of bytes that those moves wrote.
    pub bytes_moved: u64,
    /// The wear by media address, excluding `aged_writes`.
    pub map: WearMap,
}

/// The wear of equally sized address ranges of the media.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WearMap {
    /// The size of each range.
    pub cell_bytes: u64,
    /// The ranges, from address 0 up.
    pub cells: Vec<WearCell>,
}

/// The times at which statistics are taken.
#[derive(Clone, Copy)]
pub(crate) struct RunProgress {
    pub now: Time,
    /// The time since the statistics were reset.
    pub elapsed: Time,
    /// The powered time over the module's whole life.
    pub powered_time: Time,
    pub had_requests: bool,
}

/// The counters as of [`FarLevel::suspend_counters`].
pub(crate) struct SuspendedCounters {
    array: ArrayCounters,
    usage: UsageStatistics,
    moves: MoveCounters,
}

impl FarLevel {
    /// Projects the lifetime from the writes of the last `elapsed`. Returns `None` if there were
    /// none, or if estimates are disabled.
    pub(crate) fn project_lifetime(
        &self,
        config: &Config,
        elapsed: Time,
    ) -> Option<LifetimeProjection> {
        if !self.estimates_lifetime {
            return None;
        }
        let array = &self.array;
        let aging = &config.media.ageing;
        project_lifetime(&ProjectionInput {
            profile: &self.write_profile,
            block_map: &self.block_map,
            layout: self.block_layout,
            run_years: elapsed.as_years_f64(),
            line_count: config.capacity().bytes() / LINE_SIZE,
            far_line_count: config.far.size.bytes() / LINE_SIZE,
            endurance_model: EnduranceModel {
                endurance: array.endurance(),
                variation: aging.endurance_variation,
                aged_wear: array.history.aged_wear,
                aged_writes: array.history.aged_writes as f64,
                spare_count: config.ecc.spares.bytes() / LINE_SIZE,
                estimate_line_lifetime: &|set_fraction| {
                    array.estimate_line_lifetime(aging.stuck_spacing, set_fraction)
                },
            },
        })
    }

    /// Returns the projection to report: this run's or, for a module that is unused since power-on,
    /// an earlier run's. It is capped at the powered time once all spares are used.
    fn select_projection(&self, config: &Config, run: RunProgress) -> Option<LifetimeProjection> {
        let mut projection = self.project_lifetime(config, run.elapsed).or_else(|| {
            let is_unused = !run.had_requests && !self.write_profile.was_reset;
            let earlier = self.earlier_projection.as_ref().filter(|_| is_unused)?;
            Some(
                earlier.rescale_to_endurance(self.array.endurance() - self.array.history.aged_wear),
            )
        })?;
        if self.array.spares.used_count() > 0 && self.array.spares.remaining_count() == 0 {
            projection.limit_to(run.powered_time.as_years_f64());
        }
        Some(projection)
    }

    /// Collects the lifetime wear counts, and projects the module's lifetime from `run`.
    pub(crate) fn wear_statistics(&self, config: &Config, run: RunProgress) -> WearStatistics {
        let counts = &self.array.write_counts;
        let totals = counts.totals();
        let aged_writes = self.array.history.aged_writes;
        // The mean is over the module's capacity, so that unused spares do not lower it.
        let mean_count = counts.mean_count() * self.physical_size.bytes() as f64
            / config.capacity().bytes() as f64;
        let projection = self.select_projection(config, run);
        let projection = projection.as_ref();
        WearStatistics {
            max_writes: aged_writes.saturating_add(counts.max_count().into()),
            mean_writes: aged_writes as f64 + mean_count,
            aged_writes,
            age_years: self.array.age_at(run.now).as_years_f64(),
            lines_written: totals.lines_written,
            lifetime_years: projection.map(|years| years.best),
            lifetime_range_years: LifetimeRange {
                low: projection.map(|years| years.low),
                high: projection.and_then(|years| years.high),
            },
            lifetime_assumes: projection
                .map_or_default(|projection| projection.assumptions.clone()),
            failure_years: projection.and_then(|years| years.failure),
            ideal_lifetime_years: projection.map(|years| years.ideal),
            hottest: self.hot_addresses.hottest_addresses(),
            most_worn: totals
                .hottest
                .into_iter()
                .filter(|line| line.writes > 0)
                .collect(),
            moves: self.mover.counters.move_count,
            bytes_moved: self.mover.counters.bytes_written,
            map: WearMap {
                cell_bytes: counts.cell_size(),
                cells: totals.map.clone(),
            },
        }
    }

    /// Counts the wear of an array `write`. Adds its lines, except those that only maintenance
    /// wrote, to `write_profile`, from which the lifetime is projected.
    #[inline]
    pub(crate) fn record_row_write(&mut self, storage: &mut dyn Storage, write: &mut RowWrite) {
        let wear = self.array.record_row_write(storage, write);
        let host_lines = write.programmed_lines & !write.maintenance_lines;
        let has_several_lines = host_lines & host_lines.wrapping_sub(1) != 0;
        if has_several_lines && self.try_record_line_run(storage, write, host_lines, wear) {
            return;
        }
        for index in iter_set_bits(host_lines) {
            if let Some(line) = self
                .array
                .spares
                .find_home_line(write.row.0 / LINE_SIZE + index as u64)
                && let Some(address) = self.to_module_address(storage, line * LINE_SIZE)
            {
                let location = self.locate_column(line);
                let line_write = write.get_line_write(index);
                let line_wear = wear * line_write.programmed_fraction;
                self.write_profile.record_line(
                    address / LINE_SIZE,
                    location,
                    line_write.words,
                    line_wear,
                );
            }
        }
    }

    /// Adds the mask `lines` of `write` to the write profile at once, if they are whole, consecutive,
    /// in one block and not spares. Returns whether they are.
    #[inline(never)]
    fn try_record_line_run(
        &mut self,
        storage: &mut dyn Storage,
        write: &RowWrite,
        lines: u64,
        wear: f64,
    ) -> bool {
        let first_index = lines.trailing_zeros();
        let len = (lines >> first_index).trailing_ones();
        let first_line = write.row.0 / LINE_SIZE + u64::from(first_index);
        let last_line = first_line + u64::from(len) - 1;
        let is_run = write.has_only_whole_lines()
            && first_index + len + lines.leading_zeros() == u64::BITS
            && (first_line ^ last_line) * LINE_SIZE < self.block_layout.chunk_size
            && self.array.spares.find_home_line(last_line) == Some(last_line);
        if is_run && let Some(address) = self.to_module_address(storage, first_line * LINE_SIZE) {
            let location = self.locate_column(first_line);
            self.write_profile
                .record_run(address / LINE_SIZE, len.into(), location, wear);
        }
        is_run
    }

    /// Returns the column (the position within a block, which leveling does not change) and any
    /// Start-Gap region of the media's `line`, or `None` without a wear leveler.
    #[inline(always)]
    fn locate_column(&self, line: u64) -> Option<ColumnLocation> {
        if let BlockMap::Identity = self.block_map {
            return None;
        }
        let (physical_block, offset) = self.block_layout.split_address(line * LINE_SIZE);
        Some(ColumnLocation {
            column: self.block_layout.column_index(physical_block, offset),
            region: self.block_map.find_region(physical_block),
        })
    }

    /// Yields the module address of each line that the host dirtied in `write`, with the number of
    /// worn lines attributed to it: normally 1. Clean lines that were programmed too are attributed
    /// to the first dirty one.
    pub(crate) fn attribute_wear<'a>(
        &'a self,
        storage: &'a mut dyn Storage,
        write: &'a RowWrite,
    ) -> impl Iterator<Item = (u64, u32)> {
        let mut clean_count =
            (write.worn_lines & !write.maintenance_lines & !write.dirty_lines).count_ones();
        iter_set_bits(write.dirty_lines & !write.maintenance_lines).filter_map(move |index| {
            let line = self
                .array
                .spares
                .find_home_line(write.row.0 / LINE_SIZE + index as u64)?;
            let address = self.to_module_address(storage, line * LINE_SIZE)?;
            let worn_count =
                u32::from(is_bit_set(write.worn_lines, index)) + std::mem::take(&mut clean_count);
            Some((address, worn_count))
        })
    }

    /// Returns the number of lines that the host's writes sent to far memory, excluding shutdown.
    pub(crate) fn submitted_line_count(&self) -> u64 {
        self.write_profile.submitted_line_count()
    }

    /// Attributes the following writes to shutdown, until [`end_shutdown`](Self::end_shutdown).
    pub(crate) fn begin_shutdown(&mut self) {
        self.write_profile.is_shutting_down = true;
    }

    pub(crate) fn end_shutdown(&mut self) {
        self.write_profile.is_shutting_down = false;
    }

    /// Stops recording the write profile, and returns a copy of the counters. Passing that to
    /// `resume_counters` excludes the accesses in between from the statistics.
    pub(crate) fn suspend_counters(&mut self) -> SuspendedCounters {
        self.write_profile.is_suspended = true;
        SuspendedCounters {
            array: self.array.counters.clone(),
            usage: self.usage_statistics(),
            moves: self.mover.counters,
        }
    }

    /// Restores the `saved` counters, except that lines poisoned in the meantime still count.
    pub(crate) fn resume_counters(&mut self, mut saved: SuspendedCounters) {
        saved.array.errors.lines_lost = self.array.counters.errors.lines_lost;
        self.array.counters = saved.array;
        self.array.planner.statistics = saved.usage;
        self.mover.counters = saved.moves;
        self.write_profile.is_suspended = false;
    }

    pub(crate) fn error_statistics(&self) -> ErrorStatistics {
        ErrorStatistics {
            spares_used: self.array.spares.used_count(),
            spares_left: self.array.spares.remaining_count(),
            ..self.array.counters.errors
        }
    }

    pub(crate) fn usage_statistics(&self) -> UsageStatistics {
        self.array.planner.statistics.clone()
    }

    /// Returns the bytes that the patrol scrub has read and written without going through the
    /// banks, in that order.
    pub(crate) fn untimed_bytes(&self) -> (u64, u64) {
        let counters = &self.array.counters;
        (counters.untimed_bytes_read, counters.untimed_bytes_written)
    }

    pub(crate) fn reset_statistics(&mut self) {
        self.array.counters = ArrayCounters::default();
        self.array.planner.reset_statistics();
        self.write_profile.reset();
        self.hot_addresses = HotAddressTracker::default();
        self.mover.counters = MoveCounters::default();
    }
}
