//! The callbacks that follow calls, returns, system calls and thread switches.

use std::ffi::{c_uint, c_void};

use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic};
use pcmdimm_cpu::stream::{CodeLocation, EventHeader, Opcode};
use qemu_plugin_sys::qemu_plugin_mem_rw::{QEMU_PLUGIN_MEM_R, QEMU_PLUGIN_MEM_W};
use qemu_plugin_sys::qemu_plugin_meminfo_t as RawInfo;

use super::callback::{GuestInstruction, RegisterUse, Translation, define_trampoline};
use super::sync_points::synchronize_or_restart;
use crate::current_vcpu::get_vcpu;
use crate::machine::Machine;
use crate::sync::lock;
use crate::timed;
use crate::x86::registers::GS_BASE;

/// Attaches the callback for the last instruction of `translation`, the only one that can change
/// the control flow: for a system call or a return from the kernel, and if call stacks are tracked,
/// for a call, a return or a tail call. In that case the block also records its page of code.
pub(super) fn instrument_control_flow(machine: &Machine, translation: &Translation) {
    let instructions = &translation.instructions;
    let last = &instructions[instructions.len() - 1];
    let has_call_stacks = machine.setup.has_call_stacks();
    let mut location = last.page_offset();
    if has_call_stacks {
        let page = locate_page(machine, &instructions[0]);
        translation.attach_callback(on_block, page.0);
        location += page.0;
    }
    let decoded = Decoder::new(64, last.machine_code(), DecoderOptions::NONE).decode();
    let is_tail_call = decoded.flow_control() == FlowControl::IndirectBranch
        && decoded.is_ip_rel_memory_operand()
        && !CodeLocation(location).is_kernel();
    match decoded.mnemonic() {
        Mnemonic::Syscall => last.attach_callback(on_system_call, RegisterUse::Read, location),
        Mnemonic::Iretq | Mnemonic::Sysretq | Mnemonic::Sysret => {
            last.attach_callback(on_leave_kernel, RegisterUse::Read, 0)
        }
        _ if !has_call_stacks => {}
        Mnemonic::Call => {
            last.attach_access_callback(on_call, QEMU_PLUGIN_MEM_W, RegisterUse::None, location)
        }
        Mnemonic::Ret => {
            last.attach_access_callback(on_return, QEMU_PLUGIN_MEM_R, RegisterUse::None, 0)
        }
        _ if is_tail_call => last.attach_callback(on_tail_call, RegisterUse::None, location),
        _ => {}
    }
}

/// Returns the location of the page of `first`, in which all instructions of its block start: an
/// offset into an object file, or the virtual address for the kernel and for code that is in no
/// file.
fn locate_page(machine: &Machine, first: &GuestInstruction) -> CodeLocation {
    let page_address = first.address - first.page_offset();
    let Some(page) = first.find_host_page().filter(|_| !first.is_in_kernel()) else {
        return CodeLocation(page_address);
    };
    // SAFETY: QEMU maps the guest's memory in whole pages.
    let bytes = unsafe { page.read() };
    lock(&machine.code_locator).locate_page(&machine.link, &bytes, page.addr(), page_address)
}

/// Records the code page of the block that starts. `page_location` holds a `CodeLocation`'s bits.
unsafe extern "C" fn on_block(vcpu_index: c_uint, page_location: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    unsafe { get_vcpu(vcpu_index) }.code_page = CodeLocation(page_location.addr() as u64);
}

/// Logs a `Call` event, once the call instruction has pushed its return address to `stack_address`.
/// `location` holds the bits of that instruction's `CodeLocation`.
unsafe extern "C" fn on_call(
    vcpu_index: c_uint,
    _: RawInfo,
    stack_address: u64,
    location: *mut c_void,
) {
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    vcpu.log_event(
        EventHeader::new(Opcode::Call),
        [stack_address, location.addr() as u64],
    );
}

/// Logs a `Return` event, once a return has popped its address from `stack_address`.
unsafe extern "C" fn on_return(vcpu_index: c_uint, _: RawInfo, stack_address: u64, _: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    unsafe { get_vcpu(vcpu_index) }.log_event(EventHeader::new(Opcode::Return), [stack_address]);
}

/// Logs a `TailCall` event before a jump through a global offset table. `location` holds the bits
/// of the jump's `CodeLocation`.
unsafe extern "C" fn on_tail_call(vcpu_index: c_uint, location: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    vcpu.log_event(EventHeader::new(Opcode::TailCall), [location.addr() as u64]);
}

/// Records a system call, and logs it if call stacks are tracked. `location` holds the bits of the
/// instruction's `CodeLocation`.
unsafe extern "C" fn on_system_call(vcpu_index: c_uint, location: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    vcpu.record_system_call();
    if vcpu.machine.setup.has_call_stacks() {
        vcpu.log_event(
            EventHeader::new(Opcode::SystemCall),
            [location.addr() as u64],
        );
    }
}

define_trampoline!(on_leave_kernel => log_kernel_exit);

/// Logs a return to a user thread, and the buffers of the `read` call that returns, if any. If
/// those exhaust the batch's budget, it waits for the engine, and may restart the instruction at
/// `return_address` in translated code.
unsafe extern "C" fn log_kernel_exit(vcpu_index: c_uint, _: *mut c_void, return_address: usize) {
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    // A return to the kernel itself, from an interrupt, keeps the kernel's GS base.
    if CodeLocation(vcpu.registers.read(GS_BASE)).is_kernel() {
        return;
    }
    // Interrupts are disabled here, so a vCPU with unlogged pages is restarting this instruction.
    if vcpu.unlogged_read.is_none() {
        let thread = vcpu.get_thread_id();
        if vcpu.machine.setup.has_call_stacks() {
            vcpu.log_event(EventHeader::new(Opcode::LeaveKernel), thread);
        }
        vcpu.finish_read(thread);
    }
    while vcpu.log_next_read_page() {
        // SAFETY: a timed vCPU in a callback has the grant, and this callback reads registers.
        unsafe {
            if vcpu.machine.setup.is_timed() && timed::get_batch().writer.is_budget_exhausted() {
                synchronize_or_restart(vcpu, return_address);
            }
        }
    }
}
