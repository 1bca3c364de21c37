//! The callbacks that QEMU runs in translated code, and the choice of instructions that get them.

mod accesses;
mod blocks;
mod callback;
mod control_flow;
mod instructions;
mod sync_points;

use pcmdimm_cpu::stream::Marker;
use qemu_plugin_sys::qemu_plugin_tb;

use crate::machine::Machine;
use crate::x86::decode::InstructionEffect;
use callback::{InstructionCallback, RegisterUse, Translation};

/// The callbacks of the instructions by which a guest addresses the plugin.
pub(crate) struct MarkerCallbacks {
    /// Starts or stops logging.
    pub toggle_logging: InstructionCallback,
    pub forward_command: InstructionCallback,
}

/// Attaches callbacks to `block`: to all of it if `is_logging`, and otherwise only to its markers.
///
/// # Safety
///
/// `block` must be the one that is being translated.
pub(crate) unsafe fn instrument_block(
    machine: &Machine,
    block: *mut qemu_plugin_tb,
    is_logging: bool,
    markers: &MarkerCallbacks,
) {
    // SAFETY: the caller guarantees that `block` is being translated.
    let translation =
        unsafe { Translation::new(machine, block, |len| is_logging || len == Marker::LEN) };
    if is_logging && !translation.instructions.is_empty() {
        attach_logging_callbacks(machine, &translation);
    }
    // In the user's own virtual machine, an arbitrary process must not control the module.
    if machine.setup.starts_at_boot {
        return;
    }
    let toggle_marker = if is_logging {
        Marker::End
    } else {
        Marker::Start
    };
    for instruction in &translation.instructions {
        if instruction.effect == InstructionEffect::Marker(toggle_marker) {
            instruction.attach_callback(markers.toggle_logging, RegisterUse::None, 0);
        } else if instruction.effect == InstructionEffect::GuestCommand
            && !machine.setup.is_recording
        {
            instruction.attach_callback(markers.forward_command, RegisterUse::Read, 0);
        }
    }
}

/// Attaches all callbacks that log `translation`: that of a timed block, those of each instruction
/// and its accesses, and that of the control flow at its end.
fn attach_logging_callbacks(machine: &Machine, translation: &Translation) {
    // Callbacks run in the order of their attachment, and none may precede the block's.
    let core_kind = machine.setup.core_kind;
    let timed_instructions =
        core_kind.map(|kind| blocks::instrument_timed_block(machine, translation, kind));
    for (index, instruction) in translation.instructions.iter().enumerate() {
        let timed = timed_instructions.as_ref().map(|all| &all[index]);
        instructions::instrument_instruction(machine, instruction, timed);
        sync_points::instrument_sync_point(machine, instruction);
        accesses::instrument_accesses(machine, instruction, timed);
    }
    control_flow::instrument_control_flow(machine, translation);
}
