//! The callbacks of flushes, fences, prefetches, notes and changes of the page tables.

use std::ffi::{c_uint, c_void};

use pcmdimm_cpu::core_model::{FenceKind, FlushKind, Serialization};
use pcmdimm_cpu::stream::{EventHeader, Marker, Opcode};

use super::blocks::TimedInstruction;
use super::callback::{GuestInstruction, RegisterUse};
use crate::current_vcpu::get_vcpu;
use crate::machine::Machine;
use crate::qemu::page_fault;
use crate::timed;
use crate::x86::decode::InstructionEffect;
use crate::x86::operand::MemoryOperand;
use crate::x86::paging::PagingRegisters;
use crate::x86::registers::{CR4, RDI};

/// The properties of an instruction that its callback needs, which are packed into one word.
#[derive(Clone, Copy)]
struct CallbackArgument {
    /// A packed [`MemoryOperand`], or an event header whose `address` is 0.
    payload: u64,
    /// The discriminant of a [`FlushKind`] or a [`FenceKind`].
    kind: usize,
    in_kernel: bool,
    page_offset: u16,
}

impl CallbackArgument {
    const KIND_SHIFT: u32 = MemoryOperand::BITS;
    const KERNEL_SHIFT: u32 = Self::KIND_SHIFT + 2;
    const OFFSET_SHIFT: u32 = Self::KERNEL_SHIFT + 1;

    /// Packs `payload`, `kind`, and the page offset and kernel flag of `guest` into one word, which
    /// `unpack` reverses.
    fn pack(guest: &GuestInstruction, payload: u64, kind: u8) -> u64 {
        guest.page_offset() << Self::OFFSET_SHIFT
            | u64::from(guest.is_in_kernel()) << Self::KERNEL_SHIFT
            | u64::from(kind) << Self::KIND_SHIFT
            | payload
    }

    #[inline]
    fn unpack(argument: *mut c_void) -> Self {
        let bits = argument.addr();
        Self {
            payload: bits as u64 % (1 << Self::KIND_SHIFT),
            kind: bits >> Self::KIND_SHIFT & 3,
            in_kernel: bits >> Self::KERNEL_SHIFT & 1 != 0,
            page_offset: (bits >> Self::OFFSET_SHIFT) as u16,
        }
    }
}

/// Attaches the callbacks that `guest` needs as a fence, flush, prefetch, serializing instruction,
/// write to CR3, TLB flush or note marker. `timed` is `None` with timing off.
pub(super) fn instrument_instruction(
    machine: &Machine,
    guest: &GuestInstruction,
    timed: Option<&TimedInstruction>,
) {
    let serialization = timed.map_or(Serialization::None, |timed| timed.details.serialization);
    let serialize_event = EventHeader::new(Opcode::Serialize)
        .with_slot(timed.map_or(0, |timed| timed.slots.first))
        .with_variant(serialization as u8);
    if let InstructionEffect::Fence(kind) = guest.effect {
        let argument = CallbackArgument::pack(guest, serialize_event.0, kind as u8);
        return guest.attach_callback(
            on_fence,
            RegisterUse::for_recording(&machine.setup),
            argument,
        );
    }
    if let Some(timed) = timed {
        if serialization != Serialization::None || guest.effect != InstructionEffect::None {
            guest.attach_callback(on_serialize, RegisterUse::None, serialize_event.0);
        }
        if let Some(source_register) = timed.details.cr3_source {
            guest.attach_callback(on_cr3_write, RegisterUse::Read, source_register.into());
        }
    }
    match guest.effect {
        InstructionEffect::Flush(kind, operand) => {
            let argument = CallbackArgument::pack(guest, operand.pack(), kind as u8);
            guest.attach_callback(on_flush, RegisterUse::Read, argument);
        }
        InstructionEffect::Prefetch(operand) if timed.is_some() => {
            let argument = CallbackArgument::pack(guest, operand.pack(), 0);
            guest.attach_callback(on_prefetch, RegisterUse::Read, argument);
        }
        InstructionEffect::FlushTlb => guest.attach_callback(on_tlb_flush, RegisterUse::None, 0),
        InstructionEffect::Marker(Marker::Note) if machine.setup.is_recording => {
            guest.attach_callback(on_note, RegisterUse::Read, guest.page_offset());
        }
        _ => {}
    }
}

/// Logs a `Serialize` event. `header` is not a pointer, but the bits of its `EventHeader`.
unsafe extern "C" fn on_serialize(_: c_uint, header: *mut c_void) {
    // SAFETY: this is a callback of the vCPU with the grant.
    let batch = unsafe { timed::get_batch() };
    batch.writer.push(EventHeader(header.addr() as u64), []);
}

/// Logs a fence. `argument` is not a pointer, but a packed `CallbackArgument`.
unsafe extern "C" fn on_fence(vcpu_index: c_uint, argument: *mut c_void) {
    let argument = CallbackArgument::unpack(argument);
    let header = EventHeader(argument.payload);
    let kind = FenceKind::ALL[argument.kind];
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    vcpu.log_fence(header, kind, argument.page_offset, argument.in_kernel);
}

/// Logs a flush, or raises the page fault that it causes on real hardware.
unsafe extern "C" fn on_flush(vcpu_index: c_uint, argument: *mut c_void) {
    let argument = CallbackArgument::unpack(argument);
    let operand = MemoryOperand::unpack(argument.payload);
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    let address = vcpu
        .registers
        .compute_operand_address(operand, argument.page_offset);
    let page = vcpu.find_page(address).or_else(|| {
        // SAFETY: this is the vCPU's own callback, which reads registers and has nothing to drop.
        unsafe { page_fault::raise_if_unmapped(vcpu.index, address) };
        // Another vCPU may have mapped the page since the first attempt.
        vcpu.find_page(address)
    });
    vcpu.log_site(argument.page_offset);
    vcpu.log_flush(
        FlushKind::ALL[argument.kind],
        address,
        page,
        argument.in_kernel,
    );
}

/// Logs a prefetch instruction, unless its address is unmapped or a device's. `argument` is a
/// packed `CallbackArgument`.
unsafe extern "C" fn on_prefetch(vcpu_index: c_uint, argument: *mut c_void) {
    let argument = CallbackArgument::unpack(argument);
    let operand = MemoryOperand::unpack(argument.payload);
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    let address = vcpu
        .registers
        .compute_operand_address(operand, argument.page_offset);
    if let Some(page) = vcpu.find_page(address)
        && !page.is_device()
    {
        let header =
            EventHeader::new(Opcode::Prefetch).with_address(page.translate_address(address));
        vcpu.log_site(argument.page_offset);
        vcpu.log_event(header, [page.operand]);
    }
}

/// Records the page tables that the guest is about to load from `source_register`.
unsafe extern "C" fn on_cr3_write(vcpu_index: c_uint, source_register: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    vcpu.paging_registers = Some(PagingRegisters {
        cr3: vcpu.registers.read(source_register.addr() as u8),
        cr4: vcpu.registers.read(CR4),
    });
}

/// Clears the plugin's cache of the vCPU's address translations.
unsafe extern "C" fn on_tlb_flush(vcpu_index: c_uint, _: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    unsafe { get_vcpu(vcpu_index) }.pages.clear();
}

/// Logs the value of the note marker at `page_offset`.
unsafe extern "C" fn on_note(vcpu_index: c_uint, page_offset: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    let vcpu = unsafe { get_vcpu(vcpu_index) };
    let value = vcpu.registers.read(RDI);
    vcpu.log_site(page_offset.addr() as u16);
    vcpu.log_event(EventHeader::new(Opcode::Note), [value]);
}
