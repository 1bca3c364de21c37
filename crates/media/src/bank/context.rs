//! The state that all banks share: the configuration, the scheduling policy and the outputs.

use pcmdimm_units::Time;
use rustc_hash::FxHashMap;

use super::custom_scheduler::CustomScheduler;
use crate::scheduler::{Scheduler, SchedulerPolicy};
use crate::{
    BankCommand, LineChange, MediaActivity, MediaAddress, MediaConfig, MediaLayout,
    PersistenceDomain, RowWrite,
};

pub(crate) struct BankContext {
    /// The result of [`MediaConfig::to_effective`].
    pub config: MediaConfig,
    /// The base-2 logarithm of the row size.
    pub row_shift: u32,
    partition_size: u64,
    /// Whether persistent writes and flushes must program the cells.
    pub persists_in_array: bool,
    pub translation_miss_latency: Time,

    pub policy: SchedulerPolicy,
    pub custom_scheduler: Option<CustomScheduler>,
    /// Whether the policy bypasses the oldest access only for a row buffer hit.
    pub only_hits_bypass: bool,
    pub max_bypasses: u32,
    pub has_non_blocking_reads: bool,

    /// The pre-read results of the queued writes, by sequence number and line.
    pub line_changes: FxHashMap<(u64, u64), LineChange>,
    pub activity: MediaActivity,
    /// The array writes whose wear has not been counted.
    pub row_writes: Vec<RowWrite>,
    pub command_log: Vec<BankCommand>,
    pub is_logging: bool,
}

impl BankContext {
    pub(crate) fn new(config: &MediaConfig, layout: &MediaLayout) -> Self {
        let scheduler = &layout.scheduler;
        let partition_size = layout
            .partition_span
            .bytes()
            .div_ceil(config.partitions.into());
        Self {
            config: config.to_effective(),
            row_shift: config.buffer_width.bytes().ilog2(),
            partition_size: partition_size.max(1),
            persists_in_array: matches!(
                layout.persistence_domain,
                PersistenceDomain::Array | PersistenceDomain::Auto
            ),
            translation_miss_latency: layout.translation.miss_latency,
            policy: scheduler.policy,
            custom_scheduler: None,
            only_hits_bypass: matches!(
                scheduler.policy,
                SchedulerPolicy::Fcfs | SchedulerPolicy::FrFcfs
            ),
            max_bypasses: scheduler.max_bypasses,
            has_non_blocking_reads: scheduler.non_blocking_reads,
            line_changes: FxHashMap::default(),
            activity: MediaActivity::default(),
            row_writes: Vec::new(),
            command_log: Vec::new(),
            is_logging: false,
        }
    }

    /// Replaces the built-in policy with `scheduler`, and disables the fast path that serves the
    /// oldest access without consulting the policy.
    pub(crate) fn set_scheduler(&mut self, scheduler: Box<dyn Scheduler>) {
        self.custom_scheduler = Some(CustomScheduler::new(scheduler, self.row_shift));
        self.only_hits_bypass = false;
    }

    #[inline(always)]
    pub(crate) fn row_size(&self) -> u64 {
        self.config.buffer_width.bytes()
    }

    #[inline(always)]
    pub(super) fn row_address(&self, row: u64) -> MediaAddress {
        MediaAddress(row << self.row_shift)
    }

    #[inline]
    pub(crate) fn has_row_buffers(&self) -> bool {
        self.config.buffer_rows > 0
    }

    /// Returns whether a write is outside the persistence domain until its array write has ended.
    #[inline]
    pub(super) fn is_durable_only_in_cells(&self) -> bool {
        self.persists_in_array || !self.has_row_buffers()
    }

    /// Returns whether `row` can be read while `written_row` is being programmed. That requires
    /// `scheduler.non_blocking_reads`, and that the rows are in different partitions of the bank.
    #[inline]
    pub(super) fn can_read_during_write(&self, row: u64, written_row: u64) -> bool {
        let partition_of_row =
            |row| self.row_address(row).0 / self.partition_size % u64::from(self.config.partitions);
        self.has_non_blocking_reads && partition_of_row(row) != partition_of_row(written_row)
    }
}
