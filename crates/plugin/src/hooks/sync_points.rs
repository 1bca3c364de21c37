//! The callbacks of instructions that wait for the engine: for the exact time, or until earlier
//! persists are durable.

use std::ffi::{c_uint, c_void};

use pcmdimm_cpu::stream::{EventHeader, Opcode, PluginRequest};
use pcmdimm_units::Time;

use super::callback::{GuestInstruction, RegisterUse, define_trampoline};
use crate::current_vcpu::get_vcpu;
use crate::machine::Machine;
use crate::qemu::cpu;
use crate::timed::{self, Batch, GrantScheduler};
use crate::untimed;
use crate::vcpu::Vcpu;
use crate::x86::decode::InstructionEffect::{
    self, GuestCommand, Halt, Pause, PortIo, ReadClock, SystemCall, WriteMsr,
};

/// The time of `pause`. This is an assumption.
const PAUSE_TIME: Time = Time::from_ns(40);

/// Whether a timed vCPU may wait for the engine before an instruction with `effect`.
pub(super) fn is_sync_point(effect: InstructionEffect) -> bool {
    matches!(effect, ReadClock | PortIo | WriteMsr | SystemCall)
}

/// Attaches the callback of an instruction `guest` that may wait for the engine: a system call or a
/// halt, and with timing on also a clock read, guest command, port access, `wrmsr` or `pause`.
pub(super) fn instrument_sync_point(machine: &Machine, guest: &GuestInstruction) {
    let attach_delay =
        |delay: EventHeader| guest.attach_callback(on_delay, RegisterUse::Read, delay.0);
    match guest.effect {
        SystemCall => guest.attach_callback(on_system_call, RegisterUse::Read, 0),
        Halt => guest.attach_callback(on_halt, RegisterUse::None, 0),
        _ if !machine.setup.is_timed() => {}
        ReadClock => attach_delay(make_delay_event(Time::ZERO)),
        GuestCommand => attach_delay(make_delay_event(Time::ZERO).with_flag(true)),
        PortIo => attach_delay(make_delay_event(Batch::ROUND_TRIP_TIME)),
        WriteMsr => attach_delay(make_delay_event(Batch::POSTED_WRITE_TIME)),
        Pause => guest.attach_callback(on_pause, RegisterUse::None, 0),
        _ => {}
    }
}

#[inline]
fn make_delay_event(delay: Time) -> EventHeader {
    EventHeader::new(Opcode::Delay).with_address(delay.ticks())
}

/// Waits until the engine has simulated all earlier events, so that the timed `vcpu` is at its
/// exact modelled time. If the vCPU cannot continue yet, this does not return: it leaves translated
/// code, and the instruction at `return_address` runs again later.
///
/// # Safety
///
/// The caller must be that instruction's callback, which reads registers and has nothing to drop.
pub(super) unsafe fn synchronize_or_restart(vcpu: &mut Vcpu, return_address: usize) {
    if !GrantScheduler::get().synchronize_vcpu() {
        // SAFETY: both functions have the same requirements.
        unsafe { preempt_vcpu(vcpu, return_address) }
    }
}

/// Marks `vcpu` as preempted, and leaves translated code. The instruction at `return_address` runs
/// again when the engine next lets the vCPU run.
///
/// # Safety
///
/// As for [`synchronize_or_restart`].
unsafe fn preempt_vcpu(vcpu: &mut Vcpu, return_address: usize) -> ! {
    vcpu.was_preempted = true;
    // SAFETY: the caller is a callback that reads registers and has nothing to drop.
    unsafe { cpu::restart_instruction(return_address) }
}

define_trampoline!(on_delay => delay_and_synchronize);

/// Logs the `Delay` event `header`, and waits for the engine to set the guest's clock to the vCPU's
/// time after it. The wait may restart the instruction at `return_address`, which then skips both
/// steps.
unsafe extern "C" fn delay_and_synchronize(vcpu_index: c_uint, header: u64, return_address: usize) {
    let header = EventHeader(header);
    // SAFETY: this is a callback of the vCPU with the grant, which reads registers.
    unsafe {
        let vcpu = get_vcpu(vcpu_index);
        if !std::mem::take(&mut vcpu.is_restarted) {
            vcpu.log_event(header, []);
            let is_clock_read = header == make_delay_event(Time::ZERO);
            if !is_clock_read {
                synchronize_or_restart(vcpu, return_address);
            } else if !GrantScheduler::get().update_clock() {
                preempt_vcpu(vcpu, return_address);
            }
        }
        // An access to a port or an MSR may set a timer or interrupt another vCPU.
        if header.address() != 0 {
            timed::get_batch().request_timer_and_wake_check();
        }
    }
}

define_trampoline!(on_system_call => wait_for_persists);

/// Before a system call, waits until the lines that programs have persisted have reached the
/// module. It returns at once if nothing was persisted since this vCPU last waited. In a timed
/// guest, it may restart the instruction at `return_address`.
unsafe extern "C" fn wait_for_persists(vcpu_index: c_uint, _: *mut c_void, return_address: usize) {
    // SAFETY: this is the vCPU's own callback, which reads registers.
    unsafe {
        let vcpu = get_vcpu(vcpu_index);
        if !vcpu.take_unsynchronized_persists() {
            return;
        }
        if vcpu.machine.setup.is_timed() {
            synchronize_or_restart(vcpu, return_address);
        } else {
            vcpu.send_request(PluginRequest::Drain);
        }
    }
}

/// Logs a `pause`. If other vCPUs run, it also ends the batch, so that a vCPU that spins for a lock
/// sees their stores at their modelled times.
unsafe extern "C" fn on_pause(_: c_uint, _: *mut c_void) {
    // SAFETY: this is a callback of the vCPU with the grant.
    let batch = unsafe { timed::get_batch() };
    batch.writer.push(make_delay_event(PAUSE_TIME), []);
    if batch.has_concurrent_vcpus() {
        // `pause` ends its block, so nothing more is logged without the grant.
        GrantScheduler::get().release_grant();
    }
}

/// Handles `hlt`: notifies the scheduler in a timed guest, and otherwise publishes the events.
unsafe extern "C" fn on_halt(vcpu_index: c_uint, _: *mut c_void) {
    // SAFETY: this is the vCPU's own callback.
    let machine = unsafe { get_vcpu(vcpu_index) }.machine;
    if machine.setup.is_timed() {
        GrantScheduler::get().prepare_halt();
    } else {
        untimed::publish_events(&machine.link);
    }
}
