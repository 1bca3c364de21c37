//! One bank: a state machine that takes an access from its queue and issues the commands for it,
//! one event for each.

mod context;
mod custom_scheduler;
mod dirty_state;
mod persistence;
mod queue;
mod queue_index;
mod row_access;
mod row_buffers;

use std::ops::Range;

use pcmdimm_units::Time;

pub(crate) use context::BankContext;
use queue::AccessQueue;
use row_access::{BusyTotals, NO_ROW};
pub(crate) use row_access::{RowAccess, RowAccessKind};
use row_buffers::RowBuffers;

use crate::bits::is_bit_set;
use crate::bus::ChannelBus;
use crate::line::ALL_WORDS;
use crate::scheduler::Scheduler;
use crate::{AccessCompletion, BankCommand, CommandKind, MediaConfig, SignalCost, WrappingTime};

/// The action of the bank's next event. An access passes through a subset of these, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
enum BankStage {
    /// Takes the next access from the queue.
    Select,
    /// Writes back the row in the buffer that the access needs.
    Evict,
    /// Reads the row of the access into the buffer.
    Sense,
    /// Transfers the data over the bus.
    Transfer,
    /// Writes the row of the access to the cells.
    Program,
    /// Completes a flush that has nothing to program.
    ConfirmFlush,
}

/// A bank's latest array write.
#[derive(Default)]
struct ArrayWrite {
    row: u64,
    /// The first and last sequence number of its writes; `None` if it only restores a DRAM row.
    sequence_numbers: Option<(u64, u64)>,
    start: Time,
    end: Time,
}

pub(crate) struct Bank {
    channel_index: u32,
    bank_index: u32,
    queue: AccessQueue,
    buffers: RowBuffers,
    stage: BankStage,
    /// The earliest time at which `stage` can run.
    stage_time: Time,
    /// The access in service, unless `stage` is `Select`.
    access: RowAccess,
    /// The row buffer that `access` uses.
    buffer_index: usize,
    service_start: Time,
    /// The duration of the array operations and bursts of `access` so far.
    service_time: Time,
    /// How many times the oldest queued access has been bypassed.
    bypass_count: u32,
    array_write: ArrayWrite,
    /// When the data of the latest write burst has arrived.
    write_data_end: Time,
    busy_totals: BusyTotals,
}

impl Bank {
    pub(crate) fn new(
        channel_index: u32,
        bank_index: u32,
        config: &MediaConfig,
        window_len: usize,
    ) -> Self {
        Self {
            channel_index,
            bank_index,
            queue: AccessQueue::new(window_len),
            buffers: RowBuffers::new(config),
            stage: BankStage::Select,
            stage_time: Time::ZERO,
            access: RowAccess::placeholder(),
            buffer_index: 0,
            service_start: Time::ZERO,
            service_time: Time::ZERO,
            bypass_count: 0,
            array_write: ArrayWrite::default(),
            write_data_end: Time::ZERO,
            busy_totals: BusyTotals::default(),
        }
    }

    /// Queues `access`, and returns the time of the bank's next event.
    #[inline(always)]
    pub(crate) fn enqueue_access(&mut self, access: RowAccess) -> Time {
        self.queue
            .push(self.stamp_busy_totals(access), &self.buffers);
        self.stage_time.max(access.enqueue_time)
    }

    /// Returns `access` with the time that the bank had spent on array writes and maintenance by
    /// its enqueue time. `complete_access` computes the waiting times from these totals.
    #[inline(always)]
    fn stamp_busy_totals(&self, access: RowAccess) -> RowAccess {
        // The total already includes the whole of an array write that is still in progress.
        let remaining_ticks = (self.array_write.end - access.enqueue_time).ticks() as u32;
        let mut busy_totals = self.busy_totals;
        busy_totals.array_write_ticks = busy_totals.array_write_ticks.wrapping_sub(remaining_ticks);
        RowAccess {
            busy_totals,
            ..access
        }
    }

    /// Returns the time from which no completed access delays a new one.
    pub(crate) fn idle_time(&self) -> Time {
        let evictable_times = self.buffers.iter().map(|buffer| buffer.evictable_time);
        evictable_times.fold(self.stage_time.max(self.array_write.end), Time::max)
    }

    /// Runs the stages that are due at `now`. Returns the time of the next event unless the bank
    /// is idle, and the completion of the access if it has completed.
    #[inline(always)]
    pub(crate) fn handle_event(
        &mut self,
        now: Time,
        bus: &mut ChannelBus,
        context: &mut BankContext,
    ) -> (Option<Time>, Option<AccessCompletion>) {
        // The current stage is always due, and stages only advance in declaration order.
        if self.stage < BankStage::Transfer {
            if self.stage == BankStage::Select && !self.start_next_access(now, context) {
                return (Some(self.array_write.end), None);
            }
            if self.is_stage_due(BankStage::Evict, now) {
                self.evict_row(now, bus, context);
            }
            if self.is_stage_due(BankStage::Sense, now) {
                self.sense_row(now, bus, context);
            }
            if self.stage_time > now {
                return (Some(self.stage_time), None);
            }
        }
        let mut end_time = None;
        if self.stage == BankStage::Transfer {
            end_time = self.transfer_data(now, bus, context);
        }
        if end_time.is_none() {
            end_time = self.run_final_stage(now, bus, context);
        }
        let is_idle = self.stage == BankStage::Select && self.queue.is_empty();
        let next_time = (!is_idle).then_some(self.stage_time.max(now));
        (next_time, end_time.map(|time| self.complete_access(time)))
    }

    /// Runs the `Program` or `ConfirmFlush` stage, and returns the completion time of the access.
    /// Returns `None` if neither stage is due.
    #[inline(never)]
    fn run_final_stage(
        &mut self,
        now: Time,
        bus: &mut ChannelBus,
        context: &mut BankContext,
    ) -> Option<Time> {
        match self.stage {
            BankStage::Program if self.stage_time <= now => {
                Some(self.program_row(now, bus, context))
            }
            BankStage::ConfirmFlush => Some(self.confirm_flush(now, context)),
            _ => None,
        }
    }

    #[inline(always)]
    fn schedule_stage(&mut self, stage: BankStage, time: Time) {
        self.stage = stage;
        self.stage_time = time;
    }

    #[inline(always)]
    fn is_stage_due(&self, stage: BankStage, now: Time) -> bool {
        self.stage == stage && self.stage_time <= now
    }

    /// Starts the next queued access. Returns false if all must wait for the array write to end.
    #[inline(always)]
    fn start_next_access(&mut self, now: Time, context: &mut BankContext) -> bool {
        let is_hit;
        if self.array_write.end <= now && context.only_hits_bypass && self.queue.is_oldest_first() {
            self.bypass_count = 0;
            is_hit = self.queue.is_hit(0);
            self.queue.remove_into(0, &self.buffers, &mut self.access);
        } else if let Some(is_selected_hit) = self.dequeue_by_policy(now, context) {
            is_hit = is_selected_hit;
        } else {
            return false;
        }
        self.service_start = now;
        self.service_time = Time::ZERO;
        if self.access.kind == RowAccessKind::Flush {
            self.start_flush(now, context);
        } else if is_hit && let Some(buffer_index) = self.buffers.find_row(self.access.row) {
            self.start_hit(now, buffer_index, context);
        } else {
            self.start_miss(now, context);
        }
        true
    }

    /// Moves the access that the policy selects to `self.access`, and returns whether it is a row
    /// buffer hit. Returns `None` if no access is ready. The oldest access takes precedence after
    /// `max_bypasses` bypasses, and accesses to one row stay in order.
    #[inline(never)]
    fn dequeue_by_policy(&mut self, now: Time, context: &mut BankContext) -> Option<bool> {
        let candidates = if self.array_write.end <= now {
            self.queue.find_candidates()
        } else {
            let can_read_row = |row| context.can_read_during_write(row, self.array_write.row);
            self.queue
                .candidates_during_write(context.has_non_blocking_reads.then_some(can_read_row))
        };
        if candidates.ready == 0 {
            return None;
        }
        let is_oldest_ready = is_bit_set(candidates.ready, 0);
        let selected_index = if is_oldest_ready && self.bypass_count >= context.max_bypasses {
            0
        } else if let Some(scheduler) = &mut context.custom_scheduler {
            let window = self.queue.iter_window();
            scheduler.select_access(now, self.channel_index, self.bank_index, window, candidates)
        } else {
            context.policy.pick(candidates) as usize
        };
        let index = self.queue.find_oldest_of_row(selected_index);
        if index == 0 {
            self.bypass_count = 0;
        } else {
            self.bypass_count += u32::from(is_oldest_ready);
        }
        let is_hit = self.queue.is_hit(index);
        self.queue
            .remove_into(index, &self.buffers, &mut self.access);
        Some(is_hit)
    }

    /// Starts an access whose row is in buffer `buffer_index`.
    #[inline(always)]
    fn start_hit(&mut self, now: Time, buffer_index: usize, context: &mut BankContext) {
        if self.access.kind != RowAccessKind::Prefetch {
            self.buffers.mark_used(buffer_index);
            context.activity.buffer_hits += 1;
        }
        self.buffer_index = buffer_index;
        self.schedule_stage(BankStage::Transfer, now);
    }

    /// Starts an access whose row is not buffered, in the least recently used buffer. Schedules
    /// `Evict` if that buffer's row must be written back, and otherwise `Sense`.
    #[inline(always)]
    fn start_miss(&mut self, now: Time, context: &mut BankContext) {
        context.activity.buffer_misses += u64::from(self.access.kind != RowAccessKind::Prefetch);
        self.buffer_index = self.buffers.select_victim();
        let victim = &self.buffers[self.buffer_index];
        let earliest = now.max(victim.evictable_time);
        if victim.is_dirty() || (context.config.destructive_reads && victim.row != NO_ROW) {
            self.schedule_stage(BankStage::Evict, earliest.max(self.array_write.end));
        } else {
            self.schedule_sense(earliest, context);
        }
    }

    /// Schedules the `Sense` stage at `earliest`, or at the end of the current array write unless
    /// the access is a read that may overlap it. A translation miss adds its latency.
    #[inline(always)]
    fn schedule_sense(&mut self, earliest: Time, context: &mut BankContext) {
        let mut time = earliest;
        if self.array_write.end > earliest {
            if self.access.kind == RowAccessKind::Read
                && context.can_read_during_write(self.access.row, self.array_write.row)
            {
                context.activity.overlapped_reads += 1;
            } else {
                time = self.array_write.end;
            }
        }
        if self.access.is_translation_miss {
            self.service_time += context.translation_miss_latency;
            time += context.translation_miss_latency;
        }
        self.schedule_stage(BankStage::Sense, time);
    }

    /// Runs the `Evict` stage: starts writing back the row in the selected buffer, and schedules
    /// the `Sense` stage.
    #[inline(never)]
    fn evict_row(&mut self, now: Time, bus: &mut ChannelBus, context: &mut BankContext) {
        self.write_back_buffer(now, bus, context);
        self.schedule_sense(self.array_write.start, context);
    }

    /// Runs the `Sense` stage: reads the row of the access from the array into the selected buffer,
    /// and schedules `Transfer`. A write that needs no old data skips the array read.
    #[inline(always)]
    fn sense_row(&mut self, now: Time, bus: &mut ChannelBus, context: &mut BankContext) {
        let access = &self.access;
        let row_size = context.row_size();
        if context.has_row_buffers() {
            let old_row = self.buffers.replace_row(self.buffer_index, access.row);
            self.queue.update_hits(old_row, access.row);
        }
        let covers_row = u64::from(access.len) == row_size
            && access.changed_words == ALL_WORDS
            && !context.config.destructive_reads;
        if (covers_row || !context.has_row_buffers()) && access.kind.is_write() {
            self.log_command(context, CommandKind::Allocate, access.row, 0, now..now);
            return self.schedule_stage(BankStage::Transfer, now);
        }
        let signal = if access.kind.is_write() {
            SignalCost::NOMINAL
        } else {
            access.signal
        };
        let latency = signal.adjust_latency(context.config.read_latency);
        let start = bus.reserve_array_read(now, &context.config);
        let end = start.wrapping_add(latency);
        let activity = &mut context.activity;
        activity.array_reads += 1;
        activity.bytes_read += row_size;
        activity.weighted_bytes_read += f64::from(row_size as u32) * signal.energy_factor();
        activity.prefetches += u64::from(access.kind == RowAccessKind::Prefetch);
        self.service_time = self.service_time.wrapping_add(latency);
        self.log_command(context, CommandKind::ArrayRead, access.row, 0, start..end);
        self.schedule_stage(BankStage::Transfer, end);
    }

    /// Runs the `Transfer` stage: reserves the bus for the bursts of the access, and marks written
    /// lines dirty. Returns the completion time, or `None` for a prefetch and for a write that
    /// continues with the `Program` stage.
    #[inline(always)]
    fn transfer_data(
        &mut self,
        now: Time,
        bus: &mut ChannelBus,
        context: &mut BankContext,
    ) -> Option<Time> {
        let access = &self.access;
        if access.kind == RowAccessKind::Prefetch {
            self.schedule_stage(BankStage::Select, now);
            return None;
        }
        let burst_count = access.line_count();
        let buffer = &mut self.buffers[self.buffer_index];
        let (kind, bursts) = if access.kind.is_write() {
            let bursts = bus.reserve_write_bursts(now, burst_count, &context.config);
            context.activity.write_bursts += burst_count;
            context.activity.coalesced_writes += u64::from(buffer.is_dirty());
            buffer.dirty_state.record_write(access, context);
            buffer.evictable_time = bursts.data_end.wrapping_add(context.config.t_wr);
            self.write_data_end = bursts.data_end;
            (CommandKind::Write, bursts)
        } else {
            let bursts = bus.reserve_read_bursts(now, burst_count, &context.config);
            context.activity.read_bursts += burst_count;
            let read_end = bursts.last_command.wrapping_add(context.config.t_rtp);
            buffer.evictable_time = buffer.evictable_time.max(read_end);
            (CommandKind::Read, bursts)
        };
        let evictable_time = buffer.evictable_time;
        let period = bursts.first_command..bursts.data_end;
        self.service_time = self
            .service_time
            .wrapping_add(period.end.wrapping_sub(period.start));
        self.log_command(context, kind, access.row, burst_count as u32, period);

        let must_program = !context.has_row_buffers()
            || (access.kind == RowAccessKind::Persist && context.persists_in_array);
        if access.kind.is_write() && must_program {
            self.service_time += context.config.t_wr;
            self.schedule_stage(BankStage::Program, evictable_time.max(self.array_write.end));
            return None;
        }
        self.schedule_stage(BankStage::Select, bursts.next_command);
        Some(bursts.data_end)
    }

    /// Runs the `Program` stage: starts the array write of the current access's row, and returns
    /// its end time, at which the access completes.
    fn program_row(&mut self, now: Time, bus: &mut ChannelBus, context: &mut BankContext) -> Time {
        // Without row buffers, the latch holds the row only during this call.
        self.buffers.replace_row(self.buffer_index, self.access.row);
        self.write_back_buffer(now, bus, context);
        if !context.has_row_buffers() {
            self.buffers.replace_row(self.buffer_index, NO_ROW);
        }
        // The access's own array write counts as service time, and not as waiting time.
        let latency = self.array_write.end - self.array_write.start;
        self.service_time += latency;
        let write_ticks = &mut self.access.busy_totals.array_write_ticks;
        *write_ticks = write_ticks.wrapping_add(latency.ticks() as u32);
        self.schedule_stage(BankStage::Select, self.array_write.start);
        self.array_write.end
    }

    /// Starts the array write of the row in buffer `self.buffer_index`.
    #[inline(always)]
    fn write_back_buffer(&mut self, now: Time, bus: &mut ChannelBus, context: &mut BankContext) {
        let start = bus.reserve_array_write(now, &context.config);
        let buffer = &mut self.buffers[self.buffer_index];
        let row = buffer.row;
        let sequence_numbers = buffer.dirty_state.sequence_numbers();
        let latency = buffer.dirty_state.program_row(row, 0, context);
        let end = start.wrapping_add(latency);
        self.array_write = ArrayWrite {
            row,
            sequence_numbers,
            start,
            end,
        };
        let write_ticks = &mut self.busy_totals.array_write_ticks;
        *write_ticks = write_ticks.wrapping_add(latency.ticks() as u32);
        self.log_command(context, CommandKind::ArrayWrite, row, 0, start..end);
    }

    /// Builds the completion of the current access, and attributes its waiting time to causes.
    #[inline(always)]
    fn complete_access(&mut self, end_time: Time) -> AccessCompletion {
        let totals = &mut self.busy_totals;
        let earlier = self.access.busy_totals;
        let to_elapsed =
            |ticks: u32, earlier: u32| Time::from_ticks(ticks.wrapping_sub(earlier).into());
        let total_wait = end_time.wrapping_sub(self.access.enqueue_time) - self.service_time;
        let maintenance_wait =
            to_elapsed(totals.maintenance_ticks, earlier.maintenance_ticks).min(total_wait);
        let write_wait = to_elapsed(totals.array_write_ticks, earlier.array_write_ticks)
            .min(total_wait.wrapping_sub(maintenance_wait));
        if self.access.is_maintenance {
            let ticks = (end_time - self.service_start).ticks() as u32;
            totals.maintenance_ticks = totals.maintenance_ticks.wrapping_add(ticks);
        }
        AccessCompletion {
            owner: self.access.owner,
            end_time,
            service_time: self.service_time,
            write_wait,
            maintenance_wait,
        }
    }

    /// Appends a command to the command log, if logging is enabled.
    #[inline(always)]
    fn log_command(
        &self,
        context: &mut BankContext,
        kind: CommandKind,
        row: u64,
        bursts: u32,
        period: Range<Time>,
    ) {
        if context.is_logging {
            context.command_log.push(BankCommand {
                kind,
                channel: self.channel_index,
                bank: self.bank_index,
                row: context.row_address(row),
                bursts,
                start: period.start,
                end: period.end,
            });
        }
    }
}
