//! Raises the page fault of a flush instruction, which QEMU itself runs as a NOP.

use std::ffi::{c_int, c_void};

use super::RegisterReader;
use super::cpu::find_return_address;
use super::symbols::find_symbol;
use crate::x86::registers::CS;

/// QEMU's `MMU_DATA_LOAD`.
const DATA_LOAD: c_int = 0;
/// QEMU's `MMU_USER64_IDX` and `MMU_KNOSMAP64_IDX`.
const USER_MMU_INDEX: c_int = 2;
const KERNEL_MMU_INDEX: c_int = 4;
/// Linux's selector for 32-bit user code, whose operands the plugin may decode incorrectly.
const USER_32_BIT_SELECTOR: u64 = 0x23;

/// Takes the CPU, address, size, access type, MMU index, probe-only flag and host return address.
type FillTlb = unsafe extern "C" fn(*mut c_void, u64, c_int, c_int, c_int, bool, usize) -> bool;

/// Raises the fault that a load of `address` would, which restarts the running instruction.
/// Returns if the load would not fault, or if this QEMU does not export the functions needed.
///
/// # Safety
///
/// The caller must be this vCPU's instruction callback, registered as reading registers. No frame
/// up to it may have anything to drop.
pub(crate) unsafe fn raise_if_unmapped(vcpu: u8, address: u64) -> Option<()> {
    let mmu_index = match RegisterReader::default().read(CS) {
        USER_32_BIT_SELECTOR => return None,
        selector if selector & 3 == 3 => USER_MMU_INDEX,
        _ => KERNEL_MMU_INDEX,
    };
    // SAFETY: these have had the same types and constants from QEMU 9.0 to 11.1. The jump passes
    // only the caller's frames and this one, which has nothing to drop.
    unsafe {
        let get_cpu = find_symbol::<extern "C" fn(c_int) -> *mut c_void>(c"qemu_get_cpu").ok()?;
        let fill_tlb: FillTlb = find_symbol(c"x86_cpu_tlb_fill").ok()?;
        let return_address = find_return_address()?;
        fill_tlb(
            get_cpu(vcpu.into()),
            address,
            1,
            DATA_LOAD,
            mmu_index,
            false,
            return_address,
        );
    }
    Some(())
}
