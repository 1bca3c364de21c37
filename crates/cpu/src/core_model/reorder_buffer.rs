//! The reorder buffer: when each operation is dispatched, and when its result is ready.

use std::cell::Cell;

use super::operation::Operation;
use super::pending::{PendingResults, ReadyTime};
use super::time::CoreTime;

const MAX_CAPACITY: u64 = 4096;
/// The results are moved back to the start of their array after this many operations.
const SPARE_ENTRY_COUNT: usize = 512;

/// An operation that has a pending input.
#[derive(Clone, Copy)]
struct BlockedOperation {
    result: ReadyTime,
    inputs: [ReadyTime; 3],
    dispatch_time: CoreTime,
    latency: CoreTime,
}

/// The window of the latest `capacity` operations, and the ready times of the registers.
pub(super) struct ReorderBuffer {
    /// When the latest operation was dispatched.
    pub dispatch_time: CoreTime,
    /// The maximum of all results that are not pending.
    pub latest_result: CoreTime,
    pub dispatched_count: u64,
    pub capacity: u64,
    /// When the value of each cell is ready.
    pub cells: [ReadyTime; 256],
    pub pending_results: PendingResults,
    /// In a flat core, which executes no operations: the time of `capacity` instructions.
    flat_window_time: CoreTime,
    /// The window consists of the `capacity` entries before `next_index`.
    results: Box<[ReadyTime]>,
    next_index: usize,
    /// In program order, so that one pass completes a whole dependence chain.
    blocked: Vec<BlockedOperation>,
}

impl ReorderBuffer {
    /// An empty buffer of `capacity` operations, clamped to `1..=MAX_CAPACITY`. `flat_window_time`
    /// is how far a flat core may run ahead of an incomplete access, or `None` for an out-of-order
    /// core.
    pub(super) fn new(capacity: u64, flat_window_time: Option<CoreTime>) -> Self {
        let capacity = capacity.clamp(1, MAX_CAPACITY);
        Self {
            dispatch_time: CoreTime::ZERO,
            latest_result: CoreTime::ZERO,
            dispatched_count: 0,
            capacity,
            cells: [ReadyTime::ZERO; _],
            pending_results: PendingResults::new(),
            flat_window_time: flat_window_time.unwrap_or(CoreTime::MAX),
            results: vec![ReadyTime::ZERO; capacity as usize + SPARE_ENTRY_COUNT].into(),
            next_index: capacity as usize,
            blocked: Vec::new(),
        }
    }

    /// Dispatches `operations`, `interval` apart, up to the first that depends on a pending result.
    /// Returns how many it executed, which is 0 if they need [`Self::reserve_entries`] first.
    #[inline(always)]
    pub(super) fn execute_ready(&mut self, operations: &[Operation], interval: CoreTime) -> usize {
        let results = Cell::from_mut(&mut self.results[..]).as_slice_of_cells();
        let oldest_index = self.next_index - self.capacity as usize;
        let Some(results) = results.get(oldest_index..self.next_index + operations.len()) else {
            return 0;
        };
        let retiring_results = &results[..operations.len()];
        let new_results = &results[results.len() - operations.len()..];
        let mut dispatch_time = self.dispatch_time;
        let mut latest_result = self.latest_result;
        let mut index = 0;
        while index < operations.len() {
            let operation = &operations[index];
            let get_input = |input: usize| self.cells[usize::from(operation.inputs[input])];
            let dispatch =
                ReadyTime::from(dispatch_time + interval).max_signed(retiring_results[index].get());
            let start = dispatch
                .max_signed(get_input(2))
                .max_signed(get_input(1).max_signed(get_input(0)));
            if start.is_pending() {
                break;
            }
            let result = start.assume_known() + operation.latency();
            let [first_output, second_output] = operation.outputs();
            self.cells[usize::from(first_output)] = result.into();
            self.cells[usize::from(second_output)] = result.into();
            new_results[index].set(result.into());
            dispatch_time = dispatch.assume_known();
            latest_result = latest_result.max_signed(result);
            index += 1;
        }
        self.dispatch_time = dispatch_time;
        self.latest_result = latest_result;
        self.next_index += index;
        self.dispatched_count += index as u64;
        index
    }

    /// Moves the live results to the start of their array if `operation_count` more would not fit.
    /// Returns how many may now be appended: `operation_count`, but at most `SPARE_ENTRY_COUNT`.
    #[inline]
    pub(super) fn reserve_entries(&mut self, operation_count: usize) -> usize {
        if self.next_index + operation_count > self.results.len() {
            let window = self.next_index - self.capacity as usize..self.next_index;
            self.results.copy_within(window, 0);
            self.next_index = self.capacity as usize;
        }
        operation_count.min(SPARE_ENTRY_COUNT)
    }

    /// Dispatches `operation`. If an input still depends on a read of far memory, its result is
    /// pending too. The oldest operation in the buffer must have retired.
    pub(super) fn execute_pending(&mut self, operation: &Operation) {
        let mut inputs = [ReadyTime::ZERO; 3];
        for (input, cell) in inputs.iter_mut().zip(operation.inputs) {
            *input = self.try_resolve(self.cells[usize::from(cell)]);
            self.cells[usize::from(cell)] = *input;
        }
        let result = self.schedule_after(inputs, operation.latency());
        if let Some(time) = result.to_time() {
            self.latest_result.advance_to(time);
        }
        for cell in operation.outputs() {
            self.cells[usize::from(cell)] = result;
        }
        self.reserve_entries(1);
        self.results[self.next_index] = result;
        self.next_index += 1;
        self.dispatched_count += 1;
    }

    /// The result of an operation in the window. `age` is 1 for the youngest, and at most
    /// `capacity`.
    #[inline]
    pub(super) fn get_result(&self, age: u64) -> ReadyTime {
        self.results[self.next_index - age as usize]
    }

    /// The result that must be ready before the next operation can be dispatched.
    #[inline]
    pub(super) fn oldest_result(&self) -> ReadyTime {
        self.get_result(self.capacity)
    }

    #[inline]
    pub(super) fn youngest_result(&self) -> ReadyTime {
        self.get_result(1)
    }

    /// When all operations so far have completed, apart from those with pending results.
    #[inline]
    pub(super) fn get_drain_time(&self) -> CoreTime {
        self.latest_result.max(self.dispatch_time)
    }

    /// Keeps the youngest operation from retiring before `time`. In a flat core, it also advances
    /// dispatch to `time` less `flat_window_time`.
    pub(super) fn delay_retirement(&mut self, time: CoreTime) {
        let youngest = self.try_resolve(self.youngest_result());
        self.results[self.next_index - 1] = youngest.max(time.into());
        self.dispatch_time
            .advance_to(time.saturating_sub(self.flat_window_time));
        self.latest_result.advance_to(time);
    }

    /// Returns the time `latency` after the latest of `inputs` and the dispatch time. If an input
    /// is pending, it returns a new pending result.
    #[inline]
    pub(super) fn schedule_after(
        &mut self,
        inputs: [ReadyTime; 3],
        latency: CoreTime,
    ) -> ReadyTime {
        let inputs = [
            self.try_resolve(inputs[0]),
            self.try_resolve(inputs[1]),
            self.try_resolve(inputs[2]),
        ];
        let start = ReadyTime::from(self.dispatch_time)
            .max_signed(inputs[0])
            .max_signed(inputs[1].max_signed(inputs[2]));
        if let Some(start) = start.to_time() {
            return (start + latency).into();
        }
        let result = self.pending_results.allocate_result();
        self.blocked.push(BlockedOperation {
            result,
            inputs,
            dispatch_time: self.dispatch_time,
            latency,
        });
        result
    }

    /// Returns the latest of `first`, `second` and the dispatch time.
    #[inline]
    pub(super) fn join_results(&mut self, first: ReadyTime, second: ReadyTime) -> ReadyTime {
        self.schedule_after([first, second, ReadyTime::ZERO], CoreTime::ZERO)
    }

    /// Returns the time of `result` if that is known by now, and otherwise the pending `result`.
    #[inline]
    pub(super) fn try_resolve(&self, result: ReadyTime) -> ReadyTime {
        self.pending_results.try_resolve(result)
    }

    /// Whether an operation waits for a pending result.
    pub(super) fn is_blocked(&self) -> bool {
        !self.blocked.is_empty()
    }

    /// Sets the `time` of the pending `result`, and completes the operations that it unblocks.
    pub(super) fn complete_pending(&mut self, result: ReadyTime, time: CoreTime) {
        self.pending_results.set_time(result, time);
        self.blocked.retain(|operation| {
            let mut start = operation.dispatch_time;
            for input in operation.inputs {
                match self.pending_results.try_resolve(input).to_time() {
                    Some(input_time) => start.advance_to(input_time),
                    None => return true,
                }
            }
            let end = start + operation.latency;
            self.pending_results.set_time(operation.result, end);
            self.latest_result.advance_to(end);
            false
        });
    }
}
