//! Finds the state of the vCPU that runs a callback.

use std::ffi::c_uint;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::qemu::cpu;
use crate::timed;
use crate::vcpu::{Vcpu, get_vcpu_pointer};

/// Whether several vCPUs share a thread, so that the index in their callbacks is unreliable.
pub(crate) static IS_THREAD_SHARED: AtomicBool = AtomicBool::new(false);

/// Returns the vCPU of a callback to which QEMU has passed `vcpu_index`.
///
/// # Safety
///
/// Logging must have started, and the caller must be that callback.
#[inline(always)]
pub(crate) unsafe fn get_vcpu<'a>(vcpu_index: c_uint) -> &'a mut Vcpu {
    // SAFETY: there is a state for each vCPU that QEMU can have, and only that vCPU's thread uses
    // it.
    unsafe {
        if !IS_THREAD_SHARED.load(Relaxed) {
            &mut *get_vcpu_pointer(vcpu_index as u8)
        } else if timed::has_grant() {
            timed::get_batch().vcpu()
        } else {
            &mut *get_vcpu_pointer(cpu::get_current_index())
        }
    }
}
