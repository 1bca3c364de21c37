//! Attaches callbacks to the block that is being translated.

use std::ffi::{c_uint, c_void};
use std::ptr::without_provenance_mut;

use pcmdimm_cpu::stream::{CodeLocation, PluginSetup};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use qemu_plugin_sys as sys;
use qemu_plugin_sys::qemu_plugin_cb_flags::{QEMU_PLUGIN_CB_NO_REGS, QEMU_PLUGIN_CB_R_REGS};
use qemu_plugin_sys::{qemu_plugin_mem_rw, qemu_plugin_meminfo_t};

use crate::machine::Machine;
use crate::x86::decode::{AccessClass, InstructionEffect, decode_instruction};

const MAX_INSTRUCTION_LEN: usize = 15;

/// Takes the vCPU's index and the argument.
pub(super) type InstructionCallback = unsafe extern "C" fn(c_uint, *mut c_void);
/// Takes the vCPU's index, the access, its virtual address and the argument.
pub(super) type AccessCallback =
    unsafe extern "C" fn(c_uint, qemu_plugin_meminfo_t, u64, *mut c_void);

/// Defines an [`InstructionCallback`] `$name` that calls `$target` with a third argument: the
/// return address into translated code.
macro_rules! define_trampoline {
    ($name:ident => $target:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name(_: std::ffi::c_uint, _: *mut std::ffi::c_void) {
            std::arch::naked_asm!("mov rdx, [rsp]", "jmp {}", sym $target)
        }
    };
}
pub(super) use define_trampoline;

/// Whether a callback reads registers, which makes QEMU write them to memory first.
#[derive(Clone, Copy)]
pub(super) enum RegisterUse {
    None,
    Read,
}

impl RegisterUse {
    /// Returns `Read` if a crash test records the guest, and otherwise `None`.
    pub(super) fn for_recording(setup: &PluginSetup) -> Self {
        if setup.is_recording {
            Self::Read
        } else {
            Self::None
        }
    }

    fn to_flags(self) -> sys::qemu_plugin_cb_flags {
        match self {
            Self::None => QEMU_PLUGIN_CB_NO_REGS,
            Self::Read => QEMU_PLUGIN_CB_R_REGS,
        }
    }
}

/// The block that is being translated. It must not outlive QEMU's call.
pub(super) struct Translation {
    handle: *mut sys::qemu_plugin_tb,
    pub instructions: Vec<GuestInstruction>,
}

impl Translation {
    /// Wraps QEMU's block `handle`, and decodes those of its instructions whose length in bytes
    /// `is_relevant` accepts. The others are left out.
    ///
    /// # Safety
    ///
    /// `handle` must be the block that is being translated.
    pub(super) unsafe fn new(
        machine: &Machine,
        handle: *mut sys::qemu_plugin_tb,
        is_relevant: impl Fn(usize) -> bool,
    ) -> Self {
        // SAFETY: the block and its instructions are live.
        let instructions = unsafe {
            (0..sys::qemu_plugin_tb_n_insns(handle))
                .map(|index| sys::qemu_plugin_tb_get_insn(handle, index))
                .filter(|&instruction| is_relevant(sys::qemu_plugin_insn_size(instruction)))
                .map(|instruction| GuestInstruction::new(machine, instruction))
                .collect()
        };
        Self {
            handle,
            instructions,
        }
    }

    /// Makes `callback` run with `argument` at the start of the block.
    pub(super) fn attach_callback(&self, callback: InstructionCallback, argument: u64) {
        let argument = without_provenance_mut(argument as usize);
        // SAFETY: the block is live, and `argument` is never dereferenced.
        unsafe {
            sys::qemu_plugin_register_vcpu_tb_exec_cb(
                self.handle,
                Some(callback),
                QEMU_PLUGIN_CB_NO_REGS,
                argument,
            )
        };
    }
}

/// An instruction of a [`Translation`].
pub(super) struct GuestInstruction {
    handle: *mut sys::qemu_plugin_insn,
    /// Its virtual address at translation. QEMU may reuse the block in another page.
    pub address: u64,
    bytes: [u8; MAX_INSTRUCTION_LEN],
    len: usize,
    pub effect: InstructionEffect,
    pub access_class: AccessClass,
}

impl GuestInstruction {
    /// Copies the machine code and address of QEMU's instruction `handle`, and classifies it.
    ///
    /// # Safety
    ///
    /// `handle` must belong to the block that is being translated.
    unsafe fn new(machine: &Machine, handle: *mut sys::qemu_plugin_insn) -> Self {
        let mut bytes = [0; _];
        // SAFETY: the instruction is live.
        let len = unsafe { machine.qemu.read_instruction_bytes(handle, &mut bytes) };
        // SAFETY: the instruction is live.
        let address = unsafe { sys::qemu_plugin_insn_vaddr(handle) };
        let (effect, access_class) = decode_instruction(&bytes[..len]);
        Self {
            handle,
            address,
            bytes,
            len,
            effect,
            access_class,
        }
    }

    pub(super) fn machine_code(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub(super) fn page_offset(&self) -> u64 {
        self.address % PAGE_SIZE
    }

    pub(super) fn is_in_kernel(&self) -> bool {
        CodeLocation(self.address).is_kernel()
    }

    /// Returns QEMU's mapping of the instruction's page, unless the page belongs to a device.
    pub(super) fn find_host_page(&self) -> Option<*const [u8; PAGE_LEN]> {
        // SAFETY: the instruction is live.
        let code = unsafe { sys::qemu_plugin_insn_haddr(self.handle) };
        (!code.is_null()).then(|| {
            code.map_addr(|address| address & !(PAGE_LEN - 1))
                .cast_const()
                .cast()
        })
    }

    /// Makes `callback` run with `argument` before the instruction, after those attached earlier.
    pub(super) fn attach_callback(
        &self,
        callback: InstructionCallback,
        registers: RegisterUse,
        argument: u64,
    ) {
        let argument = without_provenance_mut(argument as usize);
        // SAFETY: the instruction is live, and `argument` is never dereferenced.
        unsafe {
            sys::qemu_plugin_register_vcpu_insn_exec_cb(
                self.handle,
                Some(callback),
                registers.to_flags(),
                argument,
            )
        };
    }

    /// Makes `callback` run with `argument` after each of the instruction's accesses in
    /// `direction`.
    pub(super) fn attach_access_callback(
        &self,
        callback: AccessCallback,
        direction: qemu_plugin_mem_rw,
        registers: RegisterUse,
        argument: u64,
    ) {
        let argument = without_provenance_mut(argument as usize);
        // SAFETY: the instruction is live, and `argument` is never dereferenced.
        unsafe {
            sys::qemu_plugin_register_vcpu_mem_cb(
                self.handle,
                Some(callback),
                registers.to_flags(),
                direction,
                argument,
            )
        };
    }
}
