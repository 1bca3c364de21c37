//! Reads a vCPU's registers.

use std::ffi::{CStr, c_int, c_uint};

use pcmdimm_units::PAGE_SIZE;
use qemu_plugin_sys as sys;

use super::exit_with_error;
use crate::x86::operand::MemoryOperand;
use crate::x86::paging::PagingRegisters;
use crate::x86::registers::{CR3, CR4, REGISTER_NAMES, RIP, Register};

// GLib is part of QEMU's process.
unsafe extern "C" {
    fn g_byte_array_new() -> *mut sys::GByteArray;
    fn g_byte_array_set_size(array: *mut sys::GByteArray, len: c_uint) -> *mut sys::GByteArray;
    fn g_byte_array_free(array: *mut sys::GByteArray, with_data: c_int) -> *mut u8;
    fn g_array_get_element_size(array: *mut sys::GArray) -> c_uint;
    fn g_array_free(array: *mut sys::GArray, with_data: c_int) -> *mut u8;
}

/// Reads one vCPU's registers, in those of its callbacks that were registered as reading them.
#[derive(Default)]
pub(crate) struct RegisterReader {
    /// Looked up at the first read.
    handles: Option<RegisterHandles>,
}

struct RegisterHandles {
    registers: [*mut sys::qemu_plugin_register; REGISTER_NAMES.len()],
    buffer: *mut sys::GByteArray,
}

impl RegisterReader {
    /// Returns the current value of `register`. Exits QEMU if it cannot be read.
    pub(crate) fn read(&mut self, register: Register) -> u64 {
        let handles = self.handles.get_or_insert_with(RegisterHandles::look_up);
        let mut bytes = [0; 8];
        // SAFETY: the handle is QEMU's and the buffer GLib's, which holds `len` bytes afterwards.
        unsafe {
            g_byte_array_set_size(handles.buffer, 0);
            sys::qemu_plugin_read_register(
                handles.registers[usize::from(register)],
                handles.buffer,
            );
            // The call's result differs between versions, but a failure leaves no bytes.
            let buffer = &*handles.buffer;
            if buffer.len == 0 {
                exit_with_error(&format!(
                    "QEMU cannot read register {:?}",
                    REGISTER_NAMES[usize::from(register)]
                ));
            }
            bytes
                .as_mut_ptr()
                .copy_from(buffer.data, (buffer.len as usize).min(8));
        }
        u64::from_le_bytes(bytes)
    }

    pub(crate) fn read_paging_registers(&mut self) -> PagingRegisters {
        PagingRegisters {
            cr3: self.read(CR3),
            cr4: self.read(CR4),
        }
    }

    /// The virtual address of `operand`, which belongs to the running instruction at `page_offset`.
    pub(crate) fn compute_operand_address(
        &mut self,
        operand: MemoryOperand,
        page_offset: u16,
    ) -> u64 {
        operand.compute_address(|register| match register {
            RIP => self.read_instruction_address(page_offset),
            _ => self.read(register),
        })
    }

    /// The address of the running instruction, which is at `page_offset`.
    ///
    /// QEMU reuses translated code at other virtual addresses, and within a block it keeps only the
    /// page of `rip` up to date.
    pub(crate) fn read_instruction_address(&mut self, page_offset: u16) -> u64 {
        self.read(RIP) & !(PAGE_SIZE - 1) | u64::from(page_offset)
    }
}

impl RegisterHandles {
    /// Finds QEMU's handle for each of `REGISTER_NAMES`, and allocates the buffer for reads. Exits
    /// QEMU if a register is missing.
    fn look_up() -> Self {
        // SAFETY: this runs on a vCPU's thread. The array holds `len` descriptors with C strings
        // for names, and must be freed by the caller; the handles outlive it.
        unsafe {
            let array = sys::qemu_plugin_get_registers();
            // A descriptor has gained fields at its end between versions.
            let descriptor_size = g_array_get_element_size(array) as usize;
            let descriptors = (0..(*array).len as usize).map(|index| {
                &*(*array)
                    .data
                    .add(index * descriptor_size)
                    .cast::<sys::qemu_plugin_reg_descriptor>()
            });
            let registers = REGISTER_NAMES.map(|name| {
                match descriptors
                    .clone()
                    .find(|descriptor| CStr::from_ptr(descriptor.name) == name)
                {
                    Some(descriptor) => descriptor.handle,
                    None => {
                        exit_with_error(&format!("this QEMU does not expose register {name:?}"))
                    }
                }
            });
            g_array_free(array, 1);
            Self {
                registers,
                buffer: g_byte_array_new(),
            }
        }
    }
}

impl Drop for RegisterHandles {
    fn drop(&mut self) {
        // SAFETY: `self` owns the buffer, which is not used again.
        unsafe { g_byte_array_free(self.buffer, 1) };
    }
}
