//! Micro-operations, and the cells through which they depend on each other.
//!
//! A *cell* holds the time at which a value is ready. The first cells are the architectural
//! registers, and the others are defined here.

use super::instruction::REGISTER_COUNT;
use super::time::CoreTime;

/// An input that is never written, and so is always ready.
pub(super) const ALWAYS_READY_CELL: u8 = REGISTER_COUNT;
/// An output that is never read.
pub(super) const DISCARD_CELL: u8 = REGISTER_COUNT + 1;
/// Carries a value from an instruction's load to its computation, and from there to its store.
pub(super) const INTERMEDIATE_CELL: u8 = REGISTER_COUNT + 2;
/// Combines the inputs of an instruction that has more than three.
pub(super) const MERGE_CELL: u8 = REGISTER_COUNT + 3;
const FIRST_LOAD_DATA_CELL: u8 = 128;

/// The largest latency of an operation, in units of [`CoreTime`]: 16 us.
const MAX_LATENCY_UNITS: u64 = 0xff_ffff;

/// The cell that holds the arrival time of the data for the load at `slot` of a block.
#[inline]
pub(super) fn get_load_data_cell(slot: u16) -> u8 {
    slot as u8 | FIRST_LOAD_DATA_CELL
}

/// A micro-operation. It starts when its input cells are ready, and its output cells are ready
/// after its latency.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Operation {
    /// For a load or a store: the base register, the index register and the data.
    pub(super) inputs: [u8; 3],
    first_output: u8,
    /// The second output in the low byte, and the latency above it.
    packed: u32,
}

impl Operation {
    pub(super) const NOP: Self = Self::wait_for_cell(ALWAYS_READY_CELL);

    /// An operation that reads the cells `inputs`, and writes the cells `outputs` after `latency`,
    /// which saturates at [`MAX_LATENCY_UNITS`].
    pub(super) fn new(inputs: [u8; 3], outputs: [u8; 2], latency: CoreTime) -> Self {
        let latency_units = latency.units().min(MAX_LATENCY_UNITS) as u32;
        Self {
            inputs,
            first_output: outputs[0],
            packed: latency_units << 8 | u32::from(outputs[1]),
        }
    }

    /// An operation without latency or outputs, which completes when `cell` is ready.
    pub(super) const fn wait_for_cell(cell: u8) -> Self {
        Self {
            inputs: [cell; 3],
            first_output: DISCARD_CELL,
            packed: DISCARD_CELL as u32,
        }
    }

    #[inline(always)]
    pub(super) fn outputs(&self) -> [u8; 2] {
        [self.first_output, self.packed as u8]
    }

    #[inline(always)]
    pub(super) fn latency(&self) -> CoreTime {
        CoreTime::from_units((self.packed >> 8).into())
    }
}
