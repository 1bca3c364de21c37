//! The instruction that a cost is attributed to, for hotspots.

/// The limit on distinct call frames.
pub const MAX_FRAME_COUNT: usize = 1 << 22;

const FRAME_BITS: u32 = MAX_FRAME_COUNT.ilog2() + 1;

/// A call frame, which is an instruction with its callers, and a phase of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attribution(pub u32);

impl Attribution {
    /// Packs the indices of a `frame` and a `phase`. An unknown frame has the index 0.
    #[inline]
    pub fn new(frame: u32, phase: u8) -> Self {
        Self(u32::from(phase) << FRAME_BITS | frame)
    }

    /// The index of the call frame.
    pub fn frame(self) -> u32 {
        self.0 % (1 << FRAME_BITS)
    }

    /// The index of the phase.
    pub fn phase(self) -> u8 {
        (self.0 >> FRAME_BITS) as u8
    }
}

/// A cost that arises in the CPU, and that the module cannot observe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CpuCost {
    /// Nanoseconds of waiting for a line.
    LoadStall,
    /// Nanoseconds of waiting for flushes and non-temporal stores.
    FenceStall,
    /// Nanoseconds of waiting for write-backs.
    WriteBackStall,
    /// A flush of a line that has had no store since its previous flush.
    RedundantFlush,
    /// A fence with nothing to order.
    RedundantFence,
}
