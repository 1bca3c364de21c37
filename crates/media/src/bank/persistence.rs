//! Finding, flushing and discarding a bank's in-flight writes: those that have not reached the
//! persistence domain.

use pcmdimm_units::Time;

use super::dirty_state::DirtyState;
use super::{Bank, BankContext, BankStage, RowAccess};
use crate::InFlightRowWrites;

impl Bank {
    /// Returns the access in service, if it is a write.
    fn current_write(&self) -> Option<&RowAccess> {
        (self.stage != BankStage::Select && self.access.kind.is_write()).then_some(&self.access)
    }

    /// Returns the index of the buffer of `row`, if it is dirty and outside the persistence domain.
    fn find_volatile_buffer(&self, row: u64, context: &BankContext) -> Option<usize> {
        let index = self.buffers.find_row(row)?;
        (self.buffers[index].is_dirty() && context.persists_in_array).then_some(index)
    }

    /// Calls `visit` with the writes that are in flight at `now`: in the array, in a row buffer, in
    /// service, and the oldest `max_queued_count` in the queue.
    #[inline]
    pub(crate) fn for_each_in_flight_write(
        &self,
        now: Time,
        context: &BankContext,
        max_queued_count: usize,
        mut visit: impl FnMut(InFlightRowWrites),
    ) {
        let mut visit_row = |row, sequence_numbers, progress| {
            visit(InFlightRowWrites {
                row: context.row_address(row),
                sequence_numbers,
                progress,
            });
        };
        let array_write = &self.array_write;
        if let Some((first, last)) = array_write.sequence_numbers
            && array_write.end > now
            && context.is_durable_only_in_cells()
        {
            let elapsed_ticks = (now - array_write.start).ticks();
            let total_ticks = (array_write.end - array_write.start).ticks().max(1);
            visit_row(
                array_write.row,
                first..=last,
                elapsed_ticks as f64 / total_ticks as f64,
            );
        }
        if context.persists_in_array && context.has_row_buffers() {
            for buffer in self.buffers.iter() {
                if let Some((first, last)) = buffer.dirty_state.sequence_numbers() {
                    visit_row(buffer.row, first..=last, 0.0);
                }
            }
        }
        let queued_writes = self.queue.iter_writes().take(max_queued_count);
        self.current_write()
            .into_iter()
            .chain(queued_writes)
            .for_each(|write| {
                visit_row(
                    write.row,
                    write.sequence_number..=write.sequence_number,
                    0.0,
                );
            });
    }

    /// Returns the lowest sequence number of an in-flight write, or `u64::MAX` if there is none.
    pub(crate) fn oldest_in_flight_write(&self, now: Time, context: &BankContext) -> u64 {
        let mut oldest = u64::MAX;
        // Sequence numbers increase along the queue, so only its first write matters.
        self.for_each_in_flight_write(now, context, 1, |writes| {
            oldest = oldest.min(*writes.sequence_numbers.start());
        });
        oldest
    }

    /// Returns when the writes to `row` up to `max_sequence_number` reach the persistence domain,
    /// or `None` if that needs commands which the bank has not issued yet.
    pub(crate) fn find_persist_time(
        &mut self,
        row: u64,
        max_sequence_number: u64,
        now: Time,
        context: &BankContext,
    ) -> Option<Time> {
        let is_awaited = |numbers: Option<(u64, u64)>| {
            numbers.is_some_and(|(first, _)| first <= max_sequence_number)
        };
        let is_in_service = self
            .current_write()
            .is_some_and(|write| write.row == row && write.sequence_number <= max_sequence_number);
        let is_buffered = self
            .find_volatile_buffer(row, context)
            .is_some_and(|index| is_awaited(self.buffers[index].dirty_state.sequence_numbers()));
        if is_in_service || is_buffered || self.queue.has_write(row, max_sequence_number) {
            return None;
        }
        let is_in_array_write = row == self.array_write.row
            && context.is_durable_only_in_cells()
            && is_awaited(self.array_write.sequence_numbers);
        Some(if is_in_array_write {
            now.max(self.array_write.end)
        } else {
            now
        })
    }

    /// Queues `flush` directly after the writes to its row, so that it waits for no later access.
    /// Returns the time of the bank's next event.
    pub(crate) fn enqueue_flush(&mut self, flush: RowAccess) -> Time {
        self.queue
            .insert_flush(self.stamp_busy_totals(flush), &self.buffers);
        self.stage_time.max(flush.enqueue_time)
    }

    /// Starts a flush, which programs its row if the row is in a volatile buffer.
    pub(super) fn start_flush(&mut self, now: Time, context: &BankContext) {
        let Some(index) = self.find_volatile_buffer(self.access.row, context) else {
            return self.schedule_stage(BankStage::ConfirmFlush, now);
        };
        self.buffer_index = index;
        let earliest = now.max(self.buffers[index].evictable_time);
        self.schedule_stage(BankStage::Program, earliest.max(self.array_write.end));
    }

    /// Runs the `ConfirmFlush` stage. Returns the completion time, which is when the commands
    /// already issued for the row have ended.
    pub(super) fn confirm_flush(&mut self, now: Time, context: &BankContext) -> Time {
        self.schedule_stage(BankStage::Select, now);
        let row = self.access.row;
        let needs_array_write = context.is_durable_only_in_cells();
        if needs_array_write && row == self.array_write.row {
            now.max(self.array_write.end)
        } else if !needs_array_write && self.buffers.find_row(row).is_some() {
            now.max(self.write_data_end)
        } else {
            now
        }
    }

    /// Ensures that programming the currently dirty lines at shutdown is not counted as activity.
    pub(crate) fn exclude_dirty_rows_from_activity(&mut self) {
        for buffer in self.buffers.iter_mut() {
            buffer.dirty_state.exclude_from_activity();
        }
    }

    /// Writes back every dirty row at shutdown. This costs energy and wear, but no time.
    pub(crate) fn program_dirty_rows(&mut self, context: &mut BankContext) {
        for buffer in self.buffers.iter_mut().filter(|buffer| buffer.is_dirty()) {
            buffer
                .dirty_state
                .program_row_at_shutdown(buffer.row, context);
        }
    }

    /// Discards all accesses, and the dirty rows if they are outside the persistence domain.
    pub(crate) fn discard_in_flight_accesses(&mut self, context: &BankContext) {
        while !self.queue.is_empty() {
            self.queue.remove_into(0, &self.buffers, &mut self.access);
        }
        self.stage = BankStage::Select;
        self.bypass_count = 0;
        if context.is_durable_only_in_cells() {
            for buffer in self.buffers.iter_mut() {
                buffer.dirty_state = DirtyState::default();
            }
        }
    }
}
