//! The interface from a cache to the level below it.

use crate::far::FarLevel;
use crate::plan::AccessRole;
use crate::transfer::{AccessContext, ReadTransfer, TransferResult, WriteTransfer};

pub(super) trait LowerLevel {
    fn read(&mut self, cx: &mut AccessContext, transfer: ReadTransfer) -> TransferResult;

    fn write(&mut self, cx: &mut AccessContext, transfer: WriteTransfer) -> TransferResult;

    /// Tries to store the DRAM's page at `dram_offset` at `address` by aliasing it in the storage,
    /// without a copy. If that succeeds, the caller must then write the page without data.
    fn try_alias_page(
        &mut self,
        _cx: &mut AccessContext,
        _address: u64,
        _dram_offset: u64,
        _role: AccessRole,
    ) -> bool {
        false
    }

    /// The far memory at the bottom of the hierarchy.
    fn far_mut(&mut self) -> &mut FarLevel;
}

impl LowerLevel for FarLevel {
    #[inline(always)]
    fn read(&mut self, cx: &mut AccessContext, transfer: ReadTransfer) -> TransferResult {
        FarLevel::read(self, cx, transfer)
    }

    #[inline(always)]
    fn write(&mut self, cx: &mut AccessContext, transfer: WriteTransfer) -> TransferResult {
        FarLevel::write(self, cx, transfer)
    }

    #[inline(always)]
    fn try_alias_page(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        dram_offset: u64,
        role: AccessRole,
    ) -> bool {
        FarLevel::try_alias_page(self, cx, address, dram_offset, role)
    }

    fn far_mut(&mut self) -> &mut FarLevel {
        self
    }
}
