//! Moves bytes to and from near memory's DRAM, and adds the accesses to the plan.

use pcmdimm_media::Space;

use crate::plan::DramStep;
use crate::transfer::{AccessContext, ReadTransfer, Transfer, WriteTransfer};

/// Fills `transfer` from the DRAM's bytes at `offset`, and appends the timed read to `cx.plan`.
#[inline(always)]
pub(crate) fn read_dram(cx: &mut AccessContext, offset: u64, transfer: ReadTransfer) {
    cx.plan.dram_steps.push(to_read_step(offset, &transfer));
    if !transfer.bytes.is_empty() {
        cx.storage.read(Space::NEAR_DATA, offset, transfer.bytes);
    }
}

/// Stores `transfer` in the DRAM's bytes at `offset`, and appends the timed write to `cx.plan`.
#[inline(always)]
pub(crate) fn write_dram(cx: &mut AccessContext, offset: u64, transfer: WriteTransfer) {
    cx.plan.dram_steps.push(DramStep {
        is_write: true,
        ..to_read_step(offset, &transfer)
    });
    if !transfer.bytes.is_empty() {
        cx.storage.write(Space::NEAR_DATA, offset, transfer.bytes);
    }
}

/// Returns the plan step for a DRAM read at `offset`, with the address, length and role of
/// `transfer`.
#[inline(always)]
fn to_read_step<Bytes>(offset: u64, transfer: &Transfer<Bytes>) -> DramStep {
    DramStep {
        address: transfer.address,
        offset,
        len: transfer.len as u32,
        is_write: false,
        is_awaited: transfer.role.is_awaited(),
    }
}
