//! The callbacks of loads and stores. Their argument is a template for the event's header, whose
//! `flag` is set for an instruction of the kernel.

use std::ffi::{c_uint, c_void};

use pcmdimm_cpu::core_model::{FenceKind, InstructionClass};
use pcmdimm_cpu::stream::{EventHeader, Opcode, PluginRequest};
use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};
use qemu_plugin_sys::qemu_plugin_mem_rw::QEMU_PLUGIN_MEM_RW;
use qemu_plugin_sys::qemu_plugin_meminfo_t as RawInfo;

use super::blocks::TimedInstruction;
use super::callback::{AccessCallback, GuestInstruction, RegisterUse};
use crate::access::{GuestAccess, PoisonedLoad};
use crate::current_vcpu::get_vcpu;
use crate::machine::Machine;
use crate::qemu::{MemoryInfo, cpu, machine_check};
use crate::timed::{self, GrantScheduler};
use crate::vcpu::{TranslatedPage, Vcpu};
use crate::x86::analyze::MAX_ACCESS_LEN;
use crate::x86::decode::{AccessClass, InstructionEffect};

/// An access that starts at or below this page offset cannot cross into the next page.
const MAX_CONTAINED_OFFSET: u64 = PAGE_SIZE - MAX_ACCESS_LEN as u64;

/// Attaches the cheapest callback that can log the accesses of `guest`. `timed` is `None` with
/// timing off.
pub(super) fn instrument_accesses(
    machine: &Machine,
    guest: &GuestInstruction,
    timed: Option<&TimedInstruction>,
) {
    let instruction = timed.map(|timed| &timed.instruction);
    let is_string = match instruction {
        Some(instruction) => instruction.class == InstructionClass::String,
        None => guest.access_class == AccessClass::RepeatedString,
    };
    // Without the operands of a timed instruction, any access may be a load or a store.
    let operands = instruction.filter(|_| !is_string);
    let has_access = guest.access_class != AccessClass::None;
    let has_load = operands.map_or(has_access, |instruction| instruction.load.is_some());
    let has_store = operands.map_or(has_access, |instruction| instruction.store.is_some());
    let opcode = match guest.access_class {
        AccessClass::NonTemporal => Opcode::NonTemporalStore,
        _ if !has_load && !has_store => return,
        _ if is_string => Opcode::StringLoad,
        _ if guest.effect == InstructionEffect::Fence(FenceKind::Implied) => Opcode::ExclusiveLoad,
        _ if has_load => Opcode::Load,
        _ => Opcode::Store,
    };
    let store_slot = timed.map_or(0, |timed| timed.slots.store);
    let slot = match opcode {
        Opcode::Store | Opcode::NonTemporalStore => store_slot,
        _ => timed.map_or(0, |timed| timed.slots.first),
    };
    let mut template = EventHeader::new(opcode)
        .with_slot(slot)
        .with_len(timed.map_or(1, |timed| timed.details.access_len.into()))
        .with_flag(guest.is_in_kernel());

    let setup = &machine.setup;
    let has_one_direction = opcode == Opcode::Store || opcode == Opcode::Load && !has_store;
    let callback: AccessCallback = if has_one_direction
        && setup.is_timed()
        && !setup.has_call_stacks()
    {
        match (opcode == Opcode::Store, machine.qemu.is_smp()) {
            (false, false) => on_simple_access::<false, false>,
            (false, true) => on_simple_access::<false, true>,
            (true, false) => on_simple_access::<true, false>,
            (true, true) => on_simple_access::<true, true>,
        }
    } else {
        template = template.with_address(u64::from(store_slot) * PAGE_SIZE + guest.page_offset());
        // A non-temporal store to RAM makes a fence necessary, which hotspots must know.
        let logs_ram = setup.is_timed() || setup.has_hotspots && opcode == Opcode::NonTemporalStore;
        if logs_ram {
            on_any_access
        } else {
            on_untimed_access
        }
    };
    guest.attach_access_callback(
        callback,
        QEMU_PLUGIN_MEM_RW,
        RegisterUse::for_recording(setup),
        template.0,
    );
}

/// Logs a timed access at the virtual `address` on the fast path; its `header` lacks only the
/// address. With `is_smp`, it also tracks dependences between vCPUs. Logs nothing and returns false
/// for a miss in the plugin's TLB, a device, a possible page crossing, a store to far memory, or
/// possible poison.
///
/// # Safety
///
/// The caller must be a callback of the vCPU with the grant.
#[inline(always)]
unsafe fn try_log_fast(header: EventHeader, address: u64, is_store: bool, is_smp: bool) -> bool {
    // SAFETY: the calling vCPU has the grant.
    let batch = unsafe { timed::get_batch() };
    let slow_path_flags = TranslatedPage::DEVICE
        | if is_store {
            TranslatedPage::FAR
        } else {
            TranslatedPage::MAY_HAVE_POISON
        };
    let Some(page) = batch.vcpu().pages.get(address) else {
        return false;
    };
    if page.has_any_flag(slow_path_flags) || address % PAGE_SIZE > MAX_CONTAINED_OFFSET {
        return false;
    }
    if is_smp {
        batch.track_access(page.get_line_index(address), is_store);
    }
    batch.writer.push(
        header.with_address(page.translate_address(address)),
        [page.operand],
    );
    true
}

/// Logs an access of a timed instruction that only loads, or only stores. `template` is not a
/// pointer, but the event's header without its address.
unsafe extern "C" fn on_simple_access<const IS_STORE: bool, const IS_SMP: bool>(
    vcpu_index: c_uint,
    info: RawInfo,
    address: u64,
    template: *mut c_void,
) {
    let header = EventHeader(template.addr() as u64);
    // SAFETY: this is a memory callback of the vCPU with the grant.
    unsafe {
        if !try_log_fast(header, address, IS_STORE, IS_SMP) {
            log_access_slow(vcpu_index, info, address, header, false);
        }
    }
}

/// The memory callback with timing off. It passes the access to `on_any_access`, unless that is
/// known to stay outside far memory.
unsafe extern "C" fn on_untimed_access(
    vcpu_index: c_uint,
    info: RawInfo,
    address: u64,
    template: *mut c_void,
) {
    // SAFETY: this is the vCPU's own memory callback.
    unsafe {
        let page = get_vcpu(vcpu_index).pages.get(address);
        if page.is_none_or(TranslatedPage::is_far) || address % PAGE_SIZE > MAX_CONTAINED_OFFSET {
            on_any_access(vcpu_index, info, address, template);
        }
    }
}

/// The general memory callback: logs the instruction's location and its plain, locked, string or
/// non-temporal access at `address`. `template` is an event header, whose `address` field holds the
/// slot of the instruction's store times [`PAGE_SIZE`], plus the instruction's page offset.
#[inline(never)]
unsafe extern "C" fn on_any_access(
    vcpu_index: c_uint,
    info: RawInfo,
    address: u64,
    template: *mut c_void,
) {
    let template = EventHeader(template.addr() as u64);
    let load_slot = template.slot();
    let store_slot = (template.address() / PAGE_SIZE) as u16;
    // SAFETY: this is the vCPU's own memory callback, and has nothing to drop.
    unsafe {
        let vcpu = get_vcpu(vcpu_index);
        let machine = vcpu.machine;
        let is_store = MemoryInfo::new(info).is_store();
        let is_locked = template.has_opcode(Opcode::ExclusiveLoad);
        vcpu.log_site((template.address() % PAGE_SIZE) as u16);
        let log_as = |opcode, slot| {
            let header = EventHeader::new(opcode)
                .with_slot(slot)
                .with_len(template.len())
                .with_flag(template.flag());
            let is_logged = machine.setup.is_timed()
                && matches!(opcode, Opcode::Load | Opcode::Store | Opcode::ExclusiveLoad)
                && try_log_fast(
                    header,
                    address,
                    opcode == Opcode::Store,
                    machine.qemu.is_smp(),
                );
            if !is_logged {
                log_access_slow(vcpu_index, info, address, header, is_locked);
            }
        };
        match template.opcode() {
            // QEMU reports a locked instruction as a load and a store, or as a store alone.
            Some(Opcode::ExclusiveLoad) if !is_store => {}
            Some(Opcode::ExclusiveLoad) => {
                log_as(Opcode::ExclusiveLoad, load_slot);
                log_as(Opcode::Store, store_slot);
            }
            Some(Opcode::StringLoad) => {
                let is_logged = machine.setup.is_timed()
                    && try_extend_string(vcpu, address, template.len(), is_store);
                if !is_logged {
                    log_as(
                        if is_store {
                            Opcode::StringStore
                        } else {
                            Opcode::StringLoad
                        },
                        load_slot,
                    );
                }
            }
            Some(Opcode::NonTemporalStore) if is_store => {
                log_as(Opcode::NonTemporalStore, store_slot)
            }
            _ if is_store => log_as(Opcode::Store, store_slot),
            _ => log_as(Opcode::Load, load_slot),
        }
    }
}

/// Adds a string instruction's element of `len` bytes at `address` to the event of the previous
/// one. Returns false unless it follows that element in the same line, and the event is
/// unpublished.
///
/// # Safety
///
/// The caller must be a callback of `vcpu`, which must have the grant.
#[inline]
unsafe fn try_extend_string(vcpu: &mut Vcpu, address: u64, len: u64, is_store: bool) -> bool {
    // SAFETY: the calling vCPU has the grant.
    let writer = &mut unsafe { timed::get_batch() }.writer;
    let previous = &mut vcpu.string_elements[usize::from(is_store)];
    let is_next_in_line = address == previous.virtual_address.wrapping_add(len)
        && (len..=LINE_SIZE - len).contains(&(address % LINE_SIZE));
    match previous.position {
        Some(position) if is_next_in_line && position >= writer.published_position => {
            previous.virtual_address = address;
            writer.extend_access(position, len);
            true
        }
        _ => false,
    }
}

/// Logs any access at the virtual `address`, with the opcode, slot and kernel flag of `header`. For
/// a load of a possibly poisoned line, it may restart the instruction or raise a machine check, and
/// then does not return. Without machine checks, it asks the engine to stop the guest.
///
/// # Safety
///
/// The caller must be the vCPU's own memory callback, with nothing to drop.
#[inline(never)]
unsafe fn log_access_slow(
    vcpu_index: c_uint,
    info: RawInfo,
    address: u64,
    header: EventHeader,
    is_locked: bool,
) {
    let Some(opcode) = header.opcode() else {
        return;
    };
    // SAFETY: the caller is the vCPU's own memory callback, and neither frame has anything to drop.
    unsafe {
        let vcpu = get_vcpu(vcpu_index);
        let access = GuestAccess {
            info: MemoryInfo::new(info),
            virtual_address: address,
            opcode,
            slot: header.slot(),
            is_locked,
            in_kernel: header.flag(),
        };
        match vcpu.log_access(access) {
            Ok(()) => {}
            Err(PoisonedLoad::Unconfirmed) => {
                let return_address = cpu::find_return_address()
                    .expect("a memory callback is called from translated code");
                vcpu.was_preempted = true;
                GrantScheduler::get().release_grant();
                cpu::restart_instruction(return_address)
            }
            Err(PoisonedLoad::Confirmed(far_offset)) => {
                let line_offset = far_offset - far_offset % LINE_SIZE;
                if vcpu.machine.setup.has_machine_checks {
                    let physical = vcpu.machine.memory.map.get_far_address(line_offset);
                    machine_check::raise_machine_check(vcpu.index, physical);
                }
                vcpu.send_request(PluginRequest::StopAtPoison(line_offset));
            }
        }
    }
}
