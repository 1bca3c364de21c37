//! The call stacks of a guest.

use std::path::PathBuf;

use pcmdimm_cpu::core_model::MAX_FRAME_COUNT;
use pcmdimm_cpu::stream::CodeLocation;

/// A node of the call tree: an instruction with its calling context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallFrame {
    /// The location of the instruction.
    pub location: CodeLocation,
    /// The number of the calling frame, which is lower than this frame's, or 0 if there is none.
    pub caller: u32,
}

/// All frames of a run, and the object files that contain their code.
#[derive(Clone, Debug, Default)]
pub struct CallTree {
    /// Frame number `n` is at index `n - 1`.
    pub frames: Vec<CallFrame>,
    /// The host paths of the executables and libraries that the guest has run, by object index.
    pub objects: Vec<PathBuf>,
}

impl CallTree {
    /// Whether the frame limit was reached, after which a new frame is replaced by its caller.
    pub fn is_full(&self) -> bool {
        self.frames.len() >= MAX_FRAME_COUNT
    }
}
