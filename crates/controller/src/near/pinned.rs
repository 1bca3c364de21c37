//! Pinned memory: a range of far memory that is held in near memory permanently.

use super::level::LowerLevel;
use crate::far::FarLevel;
use crate::transfer::{AccessContext, ReadTransfer, TransferResult, WriteTransfer};

/// The level below pinned memory: far memory whose reads are untimed.
///
/// A real module loads the pinned range before the host starts. The model instead loads each block
/// at its first use, in no time, which keeps the state sparse.
pub(super) struct PreloadedFar<'a>(pub &'a mut FarLevel);

impl LowerLevel for PreloadedFar<'_> {
    fn read(&mut self, cx: &mut AccessContext, transfer: ReadTransfer) -> TransferResult {
        self.far_mut().read_untimed(cx, transfer)
    }

    fn write(&mut self, cx: &mut AccessContext, transfer: WriteTransfer) -> TransferResult {
        self.far_mut().write(cx, transfer)
    }

    fn far_mut(&mut self) -> &mut FarLevel {
        self.0
    }
}
