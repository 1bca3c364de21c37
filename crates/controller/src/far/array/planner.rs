//! Selects the signals of each array access, and appends the timed access to the request's plan.

use pcmdimm_media::aging::{CellModel, WriteSignal};
use pcmdimm_media::line::{ALL_WORDS, split_line_chunks};
use pcmdimm_media::{AccessMetadata, LineChange, MediaAddress, SignalCost, Storage};
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_SIZE, Time};

use super::history::AgingHistory;
use super::line_range;
use crate::Config;
use crate::plan::AccessRole;
use crate::transfer::AccessContext;
use crate::usage::{ArrayGeometry, Signature, UsageStatistics, UsageTracker};

/// The precomputed costs of one row of the signature table.
#[derive(Clone, Copy, Debug)]
pub(super) struct SignatureCost {
    pub read: SignalCost,
    /// A read followed by an ECC correction.
    pub corrected_read: SignalCost,
    pub write: SignalCost,
    pub is_nominal_write: bool,
}

/// Addresses and lines are physical ones of the media.
pub(in crate::far) struct AccessPlanner {
    pub(super) tracker: UsageTracker,
    /// Indexed like the tracker's signatures.
    pub(super) costs: Vec<SignatureCost>,
    pub(super) is_pre_read_enabled: bool,
    /// The module address of the current access minus its media address, wrapping.
    pub address_offset: u64,
    pub statistics: UsageStatistics,
}

impl AccessPlanner {
    /// Creates the planner for an array of `line_count` lines, including the spares.
    pub(super) fn new(config: &Config, line_count: u64, cell_model: &CellModel) -> Self {
        let geometry = ArrayGeometry {
            line_count,
            lines_per_row: config.media.buffer_width.bytes() / LINE_SIZE,
            bank_count: u64::from(config.media.banks * config.channels),
        };
        let mut planner = Self {
            tracker: UsageTracker::new(&config.usage_tracking, geometry, cell_model),
            costs: Vec::new(),
            is_pre_read_enabled: config.usage_tracking.pre_read,
            address_offset: 0,
            statistics: UsageStatistics::default(),
        };
        planner.update_costs(config);
        planner.reset_statistics();
        planner
    }

    /// Recomputes the latency and energy of each signature (a pair of read and write signals) from
    /// `config`. Each latency includes the transfer of the usage-tracking bytes over the channel.
    pub(in crate::far) fn update_costs(&mut self, config: &Config) {
        let media = config.media.to_effective();
        let (extra_read_bytes, extra_write_bytes) = self.tracker.extra_bytes();
        let read_delay = config.usage_tracking.byte_time * extra_read_bytes;
        let write_delay = config.usage_tracking.byte_time * extra_write_bytes;
        let signal_cost = |nominal: Time, duration_factor: f64, energy_factor: f64, delay: Time| {
            let pulse = Time::from_ns_f64(nominal.as_ns_f64() * duration_factor);
            SignalCost::new(nominal, pulse + delay, energy_factor as f32)
        };
        let signature_cost = |Signature { read, write, .. }: &Signature| {
            let read_cost = |delay| {
                signal_cost(
                    media.read_latency,
                    read.duration_factor(),
                    read.energy_factor(),
                    delay,
                )
            };
            SignatureCost {
                read: read_cost(read_delay),
                corrected_read: read_cost(read_delay + config.ecc.correction_latency),
                write: signal_cost(
                    media.write_latency,
                    write.duration_factor(),
                    write.energy_factor(),
                    write_delay,
                ),
                is_nominal_write: *write == WriteSignal::NOMINAL,
            }
        };
        self.costs = self
            .tracker
            .signatures()
            .iter()
            .map(signature_cost)
            .collect();
    }

    pub(in crate::far) fn reset_statistics(&mut self) {
        self.statistics = UsageStatistics {
            sets: self.tracker.set_count(),
            writes_by_signature: vec![0; self.costs.len()],
            ..UsageStatistics::default()
        };
    }

    /// Returns the size of the aligned ranges, at most a page, whose lines share their signals.
    #[inline(always)]
    pub(super) fn signal_run_size(&self) -> u64 {
        self.tracker.run_length().min(LINES_PER_PAGE) * LINE_SIZE
    }

    /// Returns the index of the signature (a pair of read and write signals) that usage tracking
    /// currently selects for `line`.
    #[inline(always)]
    pub(super) fn find_signature(
        &mut self,
        storage: &mut dyn Storage,
        line: u64,
        history: &AgingHistory,
    ) -> usize {
        self.tracker
            .signature_index(storage, line, history.aged_writes)
    }

    /// Returns the metadata of the current access, which changes the word mask `changed_words` of
    /// each line.
    #[inline(always)]
    pub(super) fn build_metadata(&self, changed_words: u16) -> AccessMetadata {
        AccessMetadata {
            address_offset: self.address_offset,
            changed_words,
            is_synthetic: false,
        }
    }

    /// Appends a media read of `len` bytes at `address` with `signal` to `cx.plan`, and counts the
    /// bytes that usage tracking adds on the channel.
    #[inline(always)]
    pub(super) fn plan_read(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        len: usize,
        signal: SignalCost,
        role: AccessRole,
    ) {
        let lines = line_range(address, len);
        let (extra_bytes, _) = self.tracker.extra_bytes();
        self.statistics.channel_bytes += (lines.end - lines.start) * extra_bytes;
        let metadata = self.build_metadata(ALL_WORDS);
        cx.plan
            .push_media_step(false, MediaAddress(address), len, signal, role, metadata);
    }

    /// Appends an error-free read of `len` bytes at `address`, within one page, to `cx.plan`: one
    /// step for each range of lines that share a read signal.
    #[inline(always)]
    pub(super) fn plan_clean_read(
        &mut self,
        cx: &mut AccessContext,
        history: &AgingHistory,
        address: u64,
        len: usize,
        role: AccessRole,
    ) {
        let run_size = if self.costs.len() == 1 {
            PAGE_SIZE
        } else {
            self.signal_run_size()
        };
        for (address, chunk) in split_line_chunks(address, len, run_size) {
            let index = self.find_signature(cx.storage, address / LINE_SIZE, history);
            self.plan_read(cx, address, chunk.len(), self.costs[index].read, role);
        }
    }

    /// Records `cx.now` as the last write time of the usage-tracking sets that contain `line`.
    /// Untimed writes need this too, or their data would be read with thresholds for older data.
    #[inline(always)]
    pub(super) fn record_write_time(
        &mut self,
        cx: &mut AccessContext,
        line: u64,
        history: &AgingHistory,
    ) {
        self.tracker
            .record_write_time(cx.storage, line, history.age_at(cx.now));
    }

    /// Appends a media write of `len` bytes at `address` to `cx.plan`, with the write signal at
    /// `signature_index`. It changes the word mask `changed_words` of each line.
    #[inline(always)]
    pub(super) fn plan_write(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        len: usize,
        signature_index: usize,
        changed_words: u16,
        role: AccessRole,
    ) {
        let lines = line_range(address, len);
        let (_, extra_bytes) = self.tracker.extra_bytes();
        self.statistics.channel_bytes += (lines.end - lines.start) * extra_bytes;
        let signal = self.costs[signature_index].write;
        let metadata = self.build_metadata(changed_words);
        cx.plan
            .push_media_step(true, MediaAddress(address), len, signal, role, metadata);
    }

    /// Plans a background write of unknown data within one page, which causes no wear.
    pub(in crate::far) fn plan_synthetic_write(
        &mut self,
        cx: &mut AccessContext,
        history: &AgingHistory,
        address: u64,
        len: usize,
    ) {
        let role = AccessRole::Background;
        let metadata = AccessMetadata {
            is_synthetic: true,
            ..self.build_metadata(ALL_WORDS)
        };
        let change = LineChange {
            unknown_words: ALL_WORDS,
            ..LineChange::default()
        };
        for (address, chunk) in split_line_chunks(address, len, self.signal_run_size()) {
            let index = self.find_signature(cx.storage, address / LINE_SIZE, history);
            let cost = self.costs[index];
            let len = chunk.len();
            let start = MediaAddress(address);
            if self.is_pre_read_enabled {
                cx.plan
                    .push_media_step(false, start, len, cost.read, role, metadata);
            }
            cx.plan
                .push_media_step(true, start, len, cost.write, role, metadata);
            if self.is_pre_read_enabled {
                let step_index = cx.plan.media_steps.len() - 1;
                let changes = line_range(address, len).map(|line| (step_index, line, change));
                cx.plan.pre_read_changes.extend(changes);
            }
        }
    }
}
