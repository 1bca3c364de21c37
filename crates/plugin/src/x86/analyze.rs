//! Describes an x86 instruction for the core model: its registers, its accesses and its class.

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, Register,
    UsedMemory, UsedRegister,
};
use pcmdimm_cpu::core_model::{Instruction, InstructionClass, Serialization};

use super::registers::RSP;

// The core model's register numbers. The general registers come first, by their x86 numbers.
const FLAGS: u8 = 16;
/// The whole x87 stack counts as one register.
const X87: u8 = 17;
const FIRST_VECTOR: u8 = 18;

/// QEMU splits a wider access into several.
pub(crate) const MAX_ACCESS_LEN: usize = 16;

/// The properties of an instruction that the callbacks need, besides its [`Instruction`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InstructionDetails {
    pub serialization: Serialization,
    /// The length in bytes of its longest access.
    pub access_len: u8,
    /// If it writes CR3, its source register.
    pub cr3_source: Option<u8>,
}

pub(crate) struct InstructionAnalyzer {
    info_factory: InstructionInfoFactory,
}

impl InstructionAnalyzer {
    pub(crate) fn new() -> Self {
        Self {
            info_factory: InstructionInfoFactory::new(),
        }
    }

    /// Analyzes the instruction whose whole machine code is `code`.
    pub(crate) fn analyze_instruction(&mut self, code: &[u8]) -> (Instruction, InstructionDetails) {
        let x86 = Decoder::new(64, code, DecoderOptions::NONE).decode();
        let mut instruction = Instruction {
            len: code.len() as u8,
            ..Instruction::default()
        };
        let mut details = InstructionDetails {
            serialization: Serialization::None,
            access_len: MAX_ACCESS_LEN as u8,
            cr3_source: None,
        };
        if x86.is_invalid() || x86.len() != code.len() {
            // This is not 64-bit code, so it may load and store.
            instruction.load = Some([None; 2]);
            instruction.store = Some([None; 2]);
            return (instruction, details);
        }

        let info = self.info_factory.info(&x86);
        add_used_registers(&mut instruction, info.used_registers());
        let mut access_len = 0;
        if !is_cache_flush(x86.mnemonic()) {
            access_len = add_memory_operands(&mut instruction, info.used_memory());
        }
        normalize_registers(&mut instruction, &x86);
        instruction.loads_vector = instruction.load.is_some()
            && instruction.writes.iter().any(|&register| register >= X87);
        (instruction.class, details.serialization) = classify_serializing(&x86, &instruction)
            .unwrap_or_else(|| {
                (
                    classify_instruction(&x86, &instruction),
                    Serialization::None,
                )
            });
        if instruction.class == InstructionClass::String {
            access_len = x86.memory_size().size();
        }
        details.access_len = access_len.clamp(1, MAX_ACCESS_LEN) as u8;
        if x86.mnemonic() == Mnemonic::Mov && x86.op0_register() == Register::CR3 {
            details.cr3_source = to_core_register(x86.op1_register());
        }
        (instruction, details)
    }
}

/// Adds those of `used_registers` that the core model tracks to the inputs and outputs of
/// `instruction`.
fn add_used_registers(instruction: &mut Instruction, used_registers: &[UsedRegister]) {
    for used in used_registers {
        let Some(register) = to_core_register(used.register()) else {
            continue;
        };
        // A partial or conditional write depends on the register's previous value.
        let merges = used.register().size() < 4 || used.access() == OpAccess::CondWrite;
        if is_read(used.access()) || merges {
            instruction.reads.push(register);
        }
        if is_write(used.access()) {
            instruction.writes.push(register);
        }
    }
}

/// Sets the load and the store of `instruction`, and removes their address registers from its
/// inputs. Returns the length in bytes of the longest operand.
fn add_memory_operands(instruction: &mut Instruction, operands: &[UsedMemory]) -> usize {
    let mut max_len = 0;
    for operand in operands {
        let address = [operand.base(), operand.index()].map(to_core_register);
        for register in address.into_iter().flatten() {
            if let Some(index) = instruction.reads.iter().position(|&read| read == register) {
                instruction.reads.remove(index);
            }
        }
        if is_read(operand.access()) {
            instruction.load.get_or_insert(address);
        }
        if is_write(operand.access()) {
            instruction.store.get_or_insert(address);
        }
        max_len = max_len.max(match operand.memory_size().size() {
            0 => MAX_ACCESS_LEN,
            len => len,
        });
    }
    max_len
}

/// Adds the flags to the inputs and outputs of `instruction`, and removes duplicates and the
/// implicit uses of the stack pointer.
fn normalize_registers(instruction: &mut Instruction, x86: &iced_x86::Instruction) {
    // The front end's stack engine tracks the stack pointer through pushes, pops, calls and
    // returns.
    let uses_stack_engine = x86.is_stack_instruction() && x86.mnemonic() != Mnemonic::Leave;
    for (registers, flag_mask) in [
        (&mut instruction.reads, x86.rflags_read()),
        (&mut instruction.writes, x86.rflags_modified()),
    ] {
        if uses_stack_engine {
            registers.retain(|&register| register != RSP);
        }
        if flag_mask != 0 {
            registers.push(FLAGS);
        }
        registers.sort_unstable();
        registers.dedup();
    }
}

/// Returns the core model's number for `register`, or `None` for one that it does not track, such
/// as a segment register.
fn to_core_register(register: Register) -> Option<u8> {
    match register.full_register() {
        full if full.is_gpr() => Some(full.number() as u8),
        full if full.is_vector_register() => Some(FIRST_VECTOR + full.number() as u8),
        full => (full.is_st() || full.is_mm()).then_some(X87),
    }
}

fn is_read(access: OpAccess) -> bool {
    use OpAccess::{CondRead, Read, ReadCondWrite, ReadWrite};
    matches!(access, Read | CondRead | ReadWrite | ReadCondWrite)
}

fn is_write(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

fn is_cache_flush(mnemonic: Mnemonic) -> bool {
    matches!(
        mnemonic,
        Mnemonic::Clflush | Mnemonic::Clflushopt | Mnemonic::Clwb
    )
}

/// Classifies an instruction that waits for earlier ones, and returns `None` for any other. Here
/// and below, the cycles of microcode are assumptions, of the order that is published for Skylake.
fn classify_serializing(
    x86: &iced_x86::Instruction,
    instruction: &Instruction,
) -> Option<(InstructionClass, Serialization)> {
    use InstructionClass::{Fault, Locked, Microcode, SystemCall};
    use Mnemonic as M;
    use Serialization::{Instructions, Stores};
    Some(match x86.mnemonic() {
        _ if x86.has_lock_prefix() => (Locked, Stores),
        M::Xchg if instruction.accesses_memory() => (Locked, Stores),
        M::Mfence => (Locked, Stores),
        M::Cpuid | M::Wbinvd => (Microcode(100), Stores),
        M::Syscall | M::Sysret | M::Sysretq => (SystemCall, Instructions),
        M::Lfence | M::Hlt => (Microcode(2), Instructions),
        M::Rdtsc | M::Rdtscp => (Microcode(20), Instructions),
        M::Iretq => (Fault, Instructions),
        M::Int | M::Int3 | M::Invlpg => (Microcode(150), Instructions),
        M::Mov if x86.op0_register().is_cr() => (Microcode(150), Instructions),
        _ => return None,
    })
}

/// Classifies an instruction that is not serializing. `instruction` has its registers and accesses.
fn classify_instruction(
    x86: &iced_x86::Instruction,
    instruction: &Instruction,
) -> InstructionClass {
    use InstructionClass::*;
    use Mnemonic as M;
    let Instruction { reads, writes, .. } = instruction;
    let is_repeated = x86.has_rep_prefix() || x86.has_repne_prefix();
    match x86.mnemonic() {
        M::Xsave | M::Xsave64 | M::Xsavec | M::Xsavec64 | M::Xsaveopt | M::Xsaveopt64 => {
            Microcode(100)
        }
        M::Xrstor | M::Xrstor64 | M::Fxsave | M::Fxsave64 | M::Fxrstor | M::Fxrstor64 => {
            Microcode(100)
        }
        M::Popfq | M::Rdrand | M::Rdseed => Microcode(20),
        M::Swapgs | M::Cli | M::Sti | M::Clac | M::Stac | M::Cld | M::Std => Microcode(4),
        _ if x86.is_string_instruction() && is_repeated => String,
        M::Nop | M::Endbr64 | M::Vzeroupper | M::Push | M::Pop | M::Leave | M::Xchg => Move,
        M::Mov if writes.iter().all(|written| !reads.contains(written)) => Move,
        M::Movzx | M::Movsx | M::Movsxd | M::Movnti if instruction.accesses_memory() => Move,
        M::Mul | M::Imul | M::Mulx | M::Crc32 | M::Pdep | M::Pext | M::Shld | M::Shrd => Multiply,
        M::Popcnt | M::Lzcnt | M::Tzcnt | M::Bsf | M::Bsr => Multiply,
        M::Div | M::Idiv => Divide,
        _ => match x86.flow_control() {
            FlowControl::ConditionalBranch => ConditionalBranch,
            FlowControl::IndirectBranch | FlowControl::IndirectCall => IndirectBranch,
            FlowControl::UnconditionalBranch | FlowControl::Call | FlowControl::Return => {
                DirectBranch
            }
            _ if reads.iter().chain(writes).all(|&register| register < X87) => IntegerAlu,
            _ => classify_vector(x86.mnemonic(), instruction),
        },
    }
}

/// Classifies a vector or x87 instruction by the prefix of its `mnemonic`, of which there are over
/// a thousand.
fn classify_vector(mnemonic: Mnemonic, instruction: &Instruction) -> InstructionClass {
    use InstructionClass::*;
    let name = format!("{mnemonic:?}").to_ascii_lowercase();
    let name = name.strip_prefix('v').unwrap_or(&name);
    let has_any_prefix =
        |prefixes: &str| prefixes.split(' ').any(|prefix| name.starts_with(prefix));
    let Instruction { reads, writes, .. } = instruction;
    let has_access = instruction.accesses_memory();
    let uses_general_register = reads.iter().chain(writes).any(|&register| register < X87);
    let is_merge = reads.len() + usize::from(has_access) > 1 && !writes.is_empty();
    if has_any_prefix("div sqrt fdiv fsqrt") {
        FloatDivide
    } else if has_any_prefix("fsin fcos fp fyl f2x fscale") {
        Microcode(60)
    } else if has_any_prefix("gather pgather") {
        Microcode(6)
    } else if has_any_prefix("mul fm fnm pmul pmadd cvt rcp rsqrt round dp")
        || has_any_prefix("aes sha pclmul pcmpistr pcmpestr")
    {
        FloatMultiply
    } else if has_any_prefix("add sub hadd hsub min max cmp fadd fsub psad") {
        FloatAdd
    } else if uses_general_register || has_any_prefix("perm extract insert") && !has_access {
        RegisterTransfer
    } else if has_any_prefix("mov lddqu broadcast pbroadcast fld fst fxch") && !is_merge {
        Move
    } else {
        Vector
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RAX: u8 = 0;
    const RCX: u8 = 1;
    const RBX: u8 = 3;

    fn analyze_code(code: &[u8]) -> Instruction {
        InstructionAnalyzer::new().analyze_instruction(code).0
    }

    #[test]
    fn address_registers_are_separate_from_computation_inputs() {
        // add eax, [rbx + rax]
        let add = analyze_code(&[0x03, 0x04, 0x03]);
        assert_eq!((add.load, add.store), (Some([Some(RBX), Some(RAX)]), None));
        assert_eq!(
            (add.reads, add.writes, add.class),
            (vec![RAX], vec![RAX, FLAGS], InstructionClass::IntegerAlu)
        );
    }

    #[test]
    fn zeroing_idiom_has_no_inputs() {
        assert_eq!(analyze_code(&[0x31, 0xc0]).reads, []);
    }

    #[test]
    fn partial_register_write_reads_the_register() {
        assert_eq!(analyze_code(&[0x88, 0xc8]).reads, [RAX, RCX]);
    }

    #[test]
    fn push_stores_without_writing_the_stack_pointer() {
        let push = analyze_code(&[0x53]);
        assert_eq!((push.reads, push.writes), (vec![RBX], vec![]));
        assert_eq!(push.store, Some([Some(RSP), None]));
    }

    #[test]
    fn access_of_a_repeated_string_instruction_is_one_element() {
        let len = |code: &[u8]| {
            InstructionAnalyzer::new()
                .analyze_instruction(code)
                .1
                .access_len
        };
        assert_eq!(
            [
                len(&[0xf3, 0xaa]),
                len(&[0xf3, 0xa4]),
                len(&[0xf3, 0x48, 0xab])
            ],
            [1, 1, 8]
        );
    }

    #[test]
    fn each_instruction_class_is_recognized() {
        for (code, class) in [
            (&[0x48, 0x0f, 0xaf, 0xc1][..], InstructionClass::Multiply),
            (&[0xf2, 0x0f, 0x58, 0xc1], InstructionClass::FloatAdd),
            (
                &[0xc4, 0xe2, 0xf5, 0xb8, 0xc2],
                InstructionClass::FloatMultiply,
            ),
            (&[0xf2, 0x0f, 0x51, 0xc1], InstructionClass::FloatDivide),
            (
                &[0xc5, 0xfd, 0xd7, 0xc1],
                InstructionClass::RegisterTransfer,
            ),
            (&[0xc5, 0xfe, 0x6f, 0x07], InstructionClass::Move),
            (&[0xf3, 0xa4], InstructionClass::String),
            (&[0x48, 0x87, 0x07], InstructionClass::Locked),
            (&[0xff, 0xe0], InstructionClass::IndirectBranch),
            (&[0xc3], InstructionClass::DirectBranch),
            (&[0x48, 0xcf], InstructionClass::Fault),
        ] {
            assert_eq!(analyze_code(code).class, class, "{code:x?}");
        }
    }
}
