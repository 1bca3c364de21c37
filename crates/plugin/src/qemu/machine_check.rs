//! Raises a machine check at the instruction whose load QEMU is reporting.
//!
//! QEMU calls a memory callback before the loaded value reaches a register or a store. So the
//! instruction can still be abandoned there, as QEMU does for a page fault.

use std::convert::Infallible;
use std::ffi::{CStr, CString, c_char, c_void};

use super::cpu;
use super::symbols::find_symbol;

/// `IA32_MCi_STATUS`: valid, uncorrected, enabled, with an address, signalled, action required,
/// data load.
const BANK_STATUS: u64 = 0xbd80_0000_0010_0134;
/// `IA32_MCG_STATUS`: the instruction caused the error and can be restarted, and the error is
/// local.
const GLOBAL_STATUS: u64 = 0xf;
/// `IA32_MCi_MISC`: the address is physical, with a granularity of 64 bytes.
const BANK_MISC: u64 = 0x86;
/// In bank 1, Linux would treat the error as an erratum of Skylake.
const BANK: u8 = 7;

/// Takes the command, whether a CPU index follows, that index, and an error pointer.
type MonitorCommand = unsafe extern "C" fn(*const c_char, bool, i64, *mut c_void) -> *mut c_char;

// GLib is part of QEMU's process.
unsafe extern "C" {
    fn g_free(memory: *mut c_void);
}

/// Raises a machine check on `vcpu` for the line at the guest-physical address `physical`. It
/// returns only if this QEMU does not support that.
///
/// # Safety
///
/// The caller must be this vCPU's memory callback. No frame up to it may have anything to drop.
pub(crate) unsafe fn raise_machine_check(vcpu: u8, physical: u64) -> Option<Infallible> {
    cpu::find_functions().ok()?;
    let return_address = cpu::find_return_address()?;
    // SAFETY: the caller is the vCPU's memory callback, and this frame has nothing to drop.
    unsafe {
        inject_machine_check(vcpu, physical)?;
        cpu::restart_instruction(return_address)
    }
}

/// Reports an uncorrected error at the guest-physical address `physical` to `vcpu`, with the
/// monitor's `mce` command. On the vCPU's own thread that takes effect at once, so no interrupt can
/// come first. Returns `None` if the command is unavailable or fails.
///
/// # Safety
///
/// The caller must be a callback of `vcpu` in translated code, where it does not hold QEMU's lock.
unsafe fn inject_machine_check(vcpu: u8, physical: u64) -> Option<()> {
    let command =
        format!("mce {vcpu} {BANK} {BANK_STATUS:#x} {GLOBAL_STATUS} {physical} {BANK_MISC}");
    let command = CString::new(command).ok()?;
    // SAFETY: the function has had this type from QEMU 9.0 to 11.1, and returns null or a GLib
    // string.
    unsafe {
        let run_command: MonitorCommand = find_symbol(c"qmp_human_monitor_command").ok()?;
        let reply =
            cpu::with_big_lock(|| run_command(command.as_ptr(), false, 0, std::ptr::null_mut()));
        let has_succeeded = !reply.is_null() && CStr::from_ptr(reply).is_empty();
        g_free(reply.cast());
        has_succeeded.then_some(())
    }
}
