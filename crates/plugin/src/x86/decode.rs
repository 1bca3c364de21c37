//! Recognizes the few instructions that matter to persistence and timing.
//!
//! QEMU has already found the instruction's length, so only prefixes, opcode and operand are read.
//! Any other instruction with a memory operand counts as an ordinary access.

use pcmdimm_cpu::core_model::{FenceKind, FlushKind};
use pcmdimm_cpu::stream::Marker;
use pcmdimm_cpu::stream::exchange::COMMAND_INSTRUCTION;

use super::operand::{MemoryOperand, Segment};

/// The effect of an instruction that the plugin must handle before it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InstructionEffect {
    None,
    Flush(FlushKind, MemoryOperand),
    Prefetch(MemoryOperand),
    Fence(FenceKind),
    /// It may change the translation of virtual addresses.
    FlushTlb,
    ReadClock,
    SystemCall,
    /// `pause`, of a loop that waits for another vCPU.
    Pause,
    /// `hlt` or `mwait`.
    Halt,
    /// `in` or `out`.
    PortIo,
    /// `wrmsr`, which may set a timer or interrupt another vCPU.
    WriteMsr,
    Marker(Marker),
    /// A guest's command to the module.
    GuestCommand,
}

/// The kind of an instruction's loads and stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AccessClass {
    /// The instruction does not access memory.
    None,
    Cached,
    /// A string instruction with `rep`, whose cost depends on its accesses.
    RepeatedString,
    NonTemporal,
}

#[derive(Default)]
struct Prefixes {
    operand_size: bool,
    repeat: bool,
    lock: bool,
    address_size: bool,
    segment: Segment,
    rex: u8,
}

/// The opcode tables: one byte, or after `0f`, `0f 38` or `0f 3a`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OpcodeMap {
    Primary,
    Escape,
    Escape38,
    Escape3a,
}

/// An instruction without its legacy and REX prefixes.
struct Encoding<'a> {
    map: OpcodeMap,
    opcode: u8,
    has_vex: bool,
    /// The bytes after the opcode, which start with the ModR/M byte if there is one.
    operand_bytes: &'a [u8],
}

impl<'a> Encoding<'a> {
    /// Parses the `bytes` after the prefixes. A three-byte VEX prefix replaces `rex`.
    fn parse(bytes: &'a [u8], rex: &mut u8) -> Option<Self> {
        let (map, has_vex, rest) = match bytes {
            [0x0f, 0x38, rest @ ..] if !rest.is_empty() => (OpcodeMap::Escape38, false, rest),
            [0x0f, 0x3a, rest @ ..] if !rest.is_empty() => (OpcodeMap::Escape3a, false, rest),
            [0x0f, rest @ ..] if !rest.is_empty() => (OpcodeMap::Escape, false, rest),
            [0xc5, _, rest @ ..] if !rest.is_empty() => (OpcodeMap::Escape, true, rest),
            [0xc4, vex, _, rest @ ..] if !rest.is_empty() => {
                *rex = !vex >> 5;
                let map = if vex & 0x1f == 1 {
                    OpcodeMap::Escape
                } else {
                    OpcodeMap::Escape38
                };
                (map, true, rest)
            }
            _ => (OpcodeMap::Primary, false, bytes),
        };
        let (&opcode, operand_bytes) = rest.split_first()?;
        Some(Self {
            map,
            opcode,
            has_vex,
            operand_bytes,
        })
    }
}

/// Classifies the instruction whose whole machine code is `code`.
pub(crate) fn decode_instruction(code: &[u8]) -> (InstructionEffect, AccessClass) {
    if let Some(marker) = Marker::from_machine_code(code) {
        return (InstructionEffect::Marker(marker), AccessClass::None);
    } else if code == COMMAND_INSTRUCTION {
        return (InstructionEffect::GuestCommand, AccessClass::None);
    }
    let (mut prefixes, rest) = split_prefixes(code);
    let Some(encoding) = Encoding::parse(rest, &mut prefixes.rex) else {
        return (InstructionEffect::None, AccessClass::None);
    };
    let operand =
        MemoryOperand::decode(encoding.operand_bytes, prefixes.rex, code.len()).map(|operand| {
            MemoryOperand {
                segment: prefixes.segment,
                is_32_bit: prefixes.address_size,
                ..operand
            }
        });
    let effect = decode_effect(&encoding, operand, &prefixes);
    let Encoding { map, opcode, .. } = encoding;
    let is_string = map == OpcodeMap::Primary && matches!(opcode, 0xa4..=0xa7 | 0xaa..=0xaf);
    let access_class = match effect {
        _ if is_string && prefixes.repeat => AccessClass::RepeatedString,
        InstructionEffect::None
        | InstructionEffect::Fence(FenceKind::Implied)
        | InstructionEffect::PortIo => classify_access(map, opcode, operand),
        _ => AccessClass::None,
    };
    (effect, access_class)
}

/// Returns what the plugin must handle before the instruction with this `encoding` and these
/// `prefixes` runs. `operand` is its memory operand, if it has one. Any locked instruction counts
/// as a fence.
fn decode_effect(
    encoding: &Encoding,
    operand: Option<MemoryOperand>,
    prefixes: &Prefixes,
) -> InstructionEffect {
    use OpcodeMap::{Escape, Escape38, Primary};
    match (encoding.map, encoding.opcode) {
        _ if prefixes.lock => InstructionEffect::Fence(FenceKind::Implied),
        _ if encoding.has_vex => InstructionEffect::None,
        // `xchg` with memory is locked without the prefix.
        (Primary, 0x86 | 0x87) if operand.is_some() => InstructionEffect::Fence(FenceKind::Implied),
        (Primary, 0x90) if prefixes.repeat => InstructionEffect::Pause,
        (Primary, 0x6c..=0x6f | 0xe4..=0xe7 | 0xec..=0xef) => InstructionEffect::PortIo,
        (Primary, 0xf4) => InstructionEffect::Halt,
        // `int`
        (Primary, 0xcd) => InstructionEffect::SystemCall,
        (Escape, opcode) => decode_escape_effect(
            opcode,
            encoding.operand_bytes.first().copied(),
            operand,
            prefixes,
        ),
        // `invpcid`
        (Escape38, 0x82) => InstructionEffect::FlushTlb,
        _ => InstructionEffect::None,
    }
}

/// Returns the legacy and REX prefixes of `code`, and the bytes that follow them.
fn split_prefixes(code: &[u8]) -> (Prefixes, &[u8]) {
    let mut prefixes = Prefixes::default();
    for (index, &byte) in code.iter().enumerate() {
        match byte {
            0x66 => prefixes.operand_size = true,
            0x67 => prefixes.address_size = true,
            0xf0 => prefixes.lock = true,
            0xf2 | 0xf3 => prefixes.repeat = true,
            0x64 => prefixes.segment = Segment::Fs,
            0x65 => prefixes.segment = Segment::Gs,
            0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f => {}
            _ => return (prefixes, &code[index..]),
        }
        // REX counts only just before the opcode.
        prefixes.rex = if byte & 0xf0 == 0x40 { byte } else { 0 };
    }
    (prefixes, &[])
}

/// The effect of an `opcode` that follows `0f`.
fn decode_escape_effect(
    opcode: u8,
    modrm: Option<u8>,
    operand: Option<MemoryOperand>,
    prefixes: &Prefixes,
) -> InstructionEffect {
    let extension = modrm.map(|modrm| modrm >> 3 & 7);
    match (opcode, extension, operand) {
        (0xae, Some(extension), _) if !prefixes.repeat => {
            match (extension, prefixes.operand_size, operand) {
                (6, true, Some(operand)) => InstructionEffect::Flush(FlushKind::Clwb, operand),
                (7, true, Some(operand)) => {
                    InstructionEffect::Flush(FlushKind::Clflushopt, operand)
                }
                (7, false, Some(operand)) => InstructionEffect::Flush(FlushKind::Clflush, operand),
                (6 | 7, false, None) => InstructionEffect::Fence(FenceKind::Explicit),
                _ => InstructionEffect::None,
            }
        }
        (0x0d | 0x18, Some(0..=3), Some(operand)) => InstructionEffect::Prefetch(operand),
        // `cpuid`
        (0xa2, ..) => InstructionEffect::Fence(FenceKind::Implied),
        // `wbinvd`
        (0x09, ..) => InstructionEffect::Fence(FenceKind::WriteBackAll),
        // `syscall` and `sysenter`
        (0x05 | 0x34, ..) => InstructionEffect::SystemCall,
        (0x30, ..) => InstructionEffect::WriteMsr,
        // `mwait`
        (0x01, ..) if modrm == Some(0xc9) => InstructionEffect::Halt,
        // `rdtsc` and `rdtscp`
        (0x31, ..) => InstructionEffect::ReadClock,
        (0x01, ..) if modrm == Some(0xf9) => InstructionEffect::ReadClock,
        // A move to a control register, `rsm`, `invlpg`, and the instructions of nested guests.
        (0x22 | 0xaa, ..) | (0x01, Some(7), Some(_)) | (0x01, Some(3), None) => {
            InstructionEffect::FlushTlb
        }
        _ => InstructionEffect::None,
    }
}

/// Returns whether the instruction with `opcode` in the table `map` accesses memory through the
/// caches, non-temporally, or not at all. `operand` is the result of decoding its next byte as
/// ModR/M, which is ignored for opcodes that have none.
fn classify_access(map: OpcodeMap, opcode: u8, operand: Option<MemoryOperand>) -> AccessClass {
    match (map, opcode) {
        // `movnt*` and `maskmov*`
        (OpcodeMap::Escape, 0x2b | 0xc3 | 0xe7 | 0xf7) => return AccessClass::NonTemporal,
        // Conditional jumps, which have no ModR/M byte, and long NOPs.
        (OpcodeMap::Escape, 0x80..=0x8f | 0x1f) => return AccessClass::None,
        // Moves by absolute address, string instructions and `xlat`.
        (OpcodeMap::Primary, 0x6c..=0x6f | 0xa0..=0xa7 | 0xaa..=0xaf | 0xd7) => {
            return AccessClass::Cached;
        }
        // Instructions that use the stack, even with a register for their operand.
        (OpcodeMap::Primary, 0x50..=0x5f | 0x68 | 0x6a | 0x8f | 0x9c | 0x9d | 0xe8 | 0xff)
        | (OpcodeMap::Primary, 0xc2 | 0xc3 | 0xc8..=0xcb | 0xcf)
        | (OpcodeMap::Escape, 0xa0 | 0xa1 | 0xa8 | 0xa9) => return AccessClass::Cached,
        // Of the other one-byte opcodes, only these can access memory through a ModR/M byte.
        (OpcodeMap::Primary, 0x00..=0x3f) if opcode & 7 < 4 => {}
        (OpcodeMap::Primary, 0x63 | 0x69 | 0x6b | 0x80..=0x8c | 0x8e | 0xc0 | 0xc1) => {}
        (OpcodeMap::Primary, 0xc6 | 0xc7 | 0xd0..=0xd3 | 0xd8..=0xdf | 0xf6 | 0xf7 | 0xfe) => {}
        (OpcodeMap::Primary, _) => return AccessClass::None,
        _ => {}
    }
    if operand.is_some() {
        AccessClass::Cached
    } else {
        AccessClass::None
    }
}

#[cfg(test)]
mod tests;
