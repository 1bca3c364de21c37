//! Defines a timed guest's blocks for the engine, and logs each execution of one.

use std::ffi::{c_uint, c_void};

use pcmdimm_cpu::core_model::{
    CodeAddress, CoreKind, DecodedBlock, Instruction, InstructionClass, OperationSlots,
    Serialization,
};
use pcmdimm_cpu::stream::{EventHeader, Opcode};
use pcmdimm_units::PAGE_SIZE;

use super::callback::{GuestInstruction, Translation};
use super::sync_points::is_sync_point;
use crate::code_locator::hash_code;
use crate::machine::Machine;
use crate::qemu::cpu;
use crate::sync::lock;
use crate::timed::{self, BlockFlags, GrantScheduler};
use crate::x86::analyze::{InstructionAnalyzer, InstructionDetails};
use crate::x86::decode::InstructionEffect;

const MAX_REPEATABLE_INSTRUCTION_COUNT: usize = 16;
/// A page of code is identified by a hash of this many words at its start.
const HASHED_WORD_COUNT: usize = 32;

/// The core model's view of one instruction.
pub(super) struct TimedInstruction {
    pub instruction: Instruction,
    pub details: InstructionDetails,
    pub slots: OperationSlots,
}

/// Decodes the block of `translation` for a core of this `kind`, writes its definition to the
/// shared memory, and attaches the callback that logs each execution. Returns the decoded
/// instructions.
pub(super) fn instrument_timed_block(
    machine: &Machine,
    translation: &Translation,
    kind: CoreKind,
) -> Vec<TimedInstruction> {
    let guest_block = &translation.instructions[..];
    let mut analyzer = InstructionAnalyzer::new();
    let (instructions, details): (Vec<_>, Vec<_>) = guest_block
        .iter()
        .map(|guest| analyzer.analyze_instruction(guest.machine_code()))
        .unzip();
    let address = get_code_address(machine, &guest_block[0]);
    let block = DecodedBlock::new(&machine.setup.cpu, kind, address, &instructions);
    let block_id = lock(&machine.definitions).add_block(&machine.link, &block) as u64;

    let flags = compute_block_flags(guest_block, &instructions, &details);
    let header = EventHeader::new(Opcode::Block)
        .with_variant(flags)
        .with_address(block_id);
    if machine.qemu.is_smp() {
        timed::reset_mark(block_id, flags & BlockFlags::SPIN_LOOP != 0);
        translation.attach_callback(on_block::<true>, header.0);
    } else {
        translation.attach_callback(on_block::<false>, header.0);
    }
    let parts = instructions.into_iter().zip(details).zip(block.slots);
    parts
        .map(|((instruction, details), slots)| TimedInstruction {
            instruction,
            details,
            slots,
        })
        .collect()
}

/// Returns the [`BlockFlags`] of a block. The three slices describe the same instructions.
fn compute_block_flags(
    guest_block: &[GuestInstruction],
    instructions: &[Instruction],
    details: &[InstructionDetails],
) -> u8 {
    let is_plain = guest_block
        .iter()
        .all(|guest| guest.effect == InstructionEffect::None)
        && details
            .iter()
            .all(|details| details.serialization == Serialization::None);
    let mut flags = 0;
    if is_plain && branches_to_start(guest_block) && is_idempotent(instructions) {
        flags |= BlockFlags::SPIN_LOOP;
    }
    if is_plain && guest_block.len() <= MAX_REPEATABLE_INSTRUCTION_COUNT {
        flags |= BlockFlags::REPEATABLE;
    }
    if guest_block.len() == 1 && is_sync_point(guest_block[0].effect) {
        flags |= BlockFlags::LONE_SYNC_POINT;
    }
    flags
}

/// Returns the address of the block that starts with `first`. The page number is a hash of the
/// page's contents, so that conflicts in the predictor and the instruction cache are the same in
/// every run.
fn get_code_address(machine: &Machine, first: &GuestInstruction) -> CodeAddress {
    let mut address = CodeAddress {
        start: first.address,
        in_kernel: first.is_in_kernel(),
        far_page: None,
    };
    if let Some(page) = first.find_host_page() {
        // SAFETY: QEMU maps the guest's memory in whole pages.
        let words = unsafe { page.cast::<[u64; HASHED_WORD_COUNT]>().read_volatile() };
        let page_number = hash_code(words.map(u64::to_le_bytes).as_flattened()) >> 32;
        address.start = page_number * PAGE_SIZE + first.page_offset();
        address.far_page = machine.memory.to_far_offset(page.addr() as u64);
    }
    address
}

/// Whether `block` ends in a short conditional branch to its own start.
fn branches_to_start(block: &[GuestInstruction]) -> bool {
    let len: usize = block.iter().map(|guest| guest.machine_code().len()).sum();
    match *block[block.len() - 1].machine_code() {
        [0x70..=0x7f, displacement] => -isize::from(displacement as i8) == len as isize,
        _ => false,
    }
}

/// Whether `block` loads, and a second execution has the same result unless the loaded data
/// changes.
fn is_idempotent(block: &[Instruction]) -> bool {
    let is_written_in = |instructions: &[Instruction], register| {
        instructions
            .iter()
            .any(|instruction| instruction.writes.contains(&register))
    };
    let has_no_loop_carried_input = block.iter().enumerate().all(|(index, instruction)| {
        let address_registers = instruction.load.into_iter().flatten().flatten();
        let mut inputs = instruction.reads.iter().copied().chain(address_registers);
        inputs.all(|register| {
            is_written_in(&block[..index], register) || !is_written_in(block, register)
        })
    });
    let has_side_effect = |instruction: &Instruction| {
        instruction.store.is_some() || matches!(instruction.class, InstructionClass::Microcode(_))
    };
    has_no_loop_carried_input
        && block.iter().any(|instruction| instruction.load.is_some())
        && !block.iter().any(has_side_effect)
}

/// Logs the event `header` at the start of a block. If the fast path cannot, the scheduler decides
/// whether the vCPU may run the block.
unsafe extern "C" fn on_block<const IS_SMP: bool>(_: c_uint, header: *mut c_void) {
    let header = EventHeader(header.addr() as u64);
    // SAFETY: a lone vCPU without the grant finds the limit cleared, and does nothing with the
    // batch.
    let is_logged = (!IS_SMP || timed::has_grant())
        && unsafe { timed::get_batch() }.try_log_block::<IS_SMP>(header);
    if !is_logged {
        // SAFETY: this is the block's callback.
        unsafe { enter_block_slow(header) };
    }
}

/// Logs the block `header` through the scheduler, or leaves the block if the vCPU may not run yet.
///
/// # Safety
///
/// The caller must be the block's callback, with nothing to drop.
#[inline(never)]
unsafe fn enter_block_slow(header: EventHeader) {
    if !GrantScheduler::get().enter_block(header) {
        // SAFETY: the caller is the block's callback, and neither frame has anything to drop.
        unsafe { cpu::restart_instruction(0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_loop_that_loads_and_carries_no_state_is_idempotent() {
        for (name, first, expected) in [
            ("mov (%rdi),%rax", [0x48, 0x8b, 0x07], true),
            ("mov (%rax),%rax", [0x48, 0x8b, 0x00], false),
            ("add (%rdi),%rax", [0x48, 0x03, 0x07], false),
            ("mov %rax,(%rdi)", [0x48, 0x89, 0x07], false),
        ] {
            // It is followed by `cmp %rdx,%rax` and `jne`.
            let codes: [&[u8]; 3] = [&first, &[0x48, 0x39, 0xd0], &[0x75, 0xf8]];
            let block = codes.map(|code| InstructionAnalyzer::new().analyze_instruction(code).0);
            assert_eq!(is_idempotent(&block), expected, "{name}");
        }
    }
}
