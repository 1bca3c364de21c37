use std::collections::BTreeSet;

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory, Mnemonic, OpAccess};

use super::*;

fn decode_hex(hex: &str) -> (InstructionEffect, AccessClass) {
    let code: Vec<_> = hex
        .split(' ')
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect();
    decode_instruction(&code)
}

/// Register `n` holds `(n + 1) << 32 | 1 << 8`.
fn read_register(number: u8) -> u64 {
    (u64::from(number) + 1) << 32 | 1 << 8
}

#[test]
fn flush_finds_its_address_in_every_addressing_mode() {
    let [rax, rcx, rsp, rbp, r12, r13, rip, gs] = [0, 1, 4, 5, 12, 13, 16, 18].map(read_register);
    for (code, kind, address) in [
        ("66 0f ae 30", FlushKind::Clwb, rax),
        ("66 0f ae 78 c0", FlushKind::Clflushopt, rax - 64),
        ("0f ae bd 00 01 00 00", FlushKind::Clflush, rbp + 256),
        ("3e 0f ae 38", FlushKind::Clflush, rax),
        ("66 0f ae 34 24", FlushKind::Clwb, rsp),
        ("66 41 0f ae 34 24", FlushKind::Clwb, r12),
        ("66 41 0f ae 75 00", FlushKind::Clwb, r13),
        ("66 0f ae 74 c8 08", FlushKind::Clwb, rax + 8 * rcx + 8),
        ("66 42 0f ae 34 20", FlushKind::Clwb, rax + r12),
        ("66 0f ae 34 4d 10 00 00 00", FlushKind::Clwb, 2 * rcx + 16),
        ("66 0f ae 35 10 00 00 00", FlushKind::Clwb, rip + 8 + 16),
        ("65 66 0f ae 30", FlushKind::Clwb, gs + rax),
        ("67 66 0f ae 30", FlushKind::Clwb, 1 << 8),
        ("41 66 0f ae 30", FlushKind::Clwb, rax),
    ] {
        let (InstructionEffect::Flush(actual_kind, operand), AccessClass::None) = decode_hex(code)
        else {
            panic!("{code}")
        };
        assert_eq!(
            (
                actual_kind,
                MemoryOperand::unpack(operand.pack()).compute_address(read_register)
            ),
            (kind, address)
        );
        assert_eq!(operand.pack() >> MemoryOperand::BITS, 0, "{code}");
    }
}

#[test]
fn every_kind_of_prefetch_finds_its_address() {
    for code in [
        "0f 18 40 40",
        "0f 18 48 40",
        "0f 18 50 40",
        "0f 18 58 40",
        "0f 0d 48 40",
    ] {
        let (InstructionEffect::Prefetch(operand), AccessClass::None) = decode_hex(code) else {
            panic!("{code}")
        };
        assert_eq!(
            operand.compute_address(read_register),
            read_register(0) + 64,
            "{code}"
        );
    }
    assert_eq!(decode_hex("0f 18 60 40").0, InstructionEffect::None);
}

#[test]
fn instructions_that_share_an_opcode_are_distinguished() {
    for (name, code, effect) in [
        (
            "sfence",
            "0f ae f8",
            InstructionEffect::Fence(FenceKind::Explicit),
        ),
        (
            "mfence",
            "0f ae f0",
            InstructionEffect::Fence(FenceKind::Explicit),
        ),
        ("lfence", "0f ae e8", InstructionEffect::None),
        ("xsaveopt", "0f ae 30", InstructionEffect::None),
        ("tpause", "66 0f ae f0", InstructionEffect::None),
        ("umonitor", "f3 0f ae f0", InstructionEffect::None),
        ("vstmxcsr", "c5 f8 ae 18", InstructionEffect::None),
        (
            "lock add",
            "f0 83 44 24 fc 00",
            InstructionEffect::Fence(FenceKind::Implied),
        ),
        (
            "xchg with memory",
            "48 87 07",
            InstructionEffect::Fence(FenceKind::Implied),
        ),
        ("xchg of registers", "48 87 c7", InstructionEffect::None),
        (
            "cpuid",
            "0f a2",
            InstructionEffect::Fence(FenceKind::Implied),
        ),
        (
            "wbinvd",
            "0f 09",
            InstructionEffect::Fence(FenceKind::WriteBackAll),
        ),
        ("mov to cr3", "0f 22 df", InstructionEffect::FlushTlb),
        ("mov from cr3", "0f 20 df", InstructionEffect::None),
        ("invlpg", "0f 01 3f", InstructionEffect::FlushTlb),
        ("invpcid", "66 0f 38 82 01", InstructionEffect::FlushTlb),
        ("swapgs", "0f 01 f8", InstructionEffect::None),
        ("pause", "f3 90", InstructionEffect::Pause),
        ("hlt", "f4", InstructionEffect::Halt),
        ("nop", "90", InstructionEffect::None),
        ("out", "66 ef", InstructionEffect::PortIo),
        ("in", "e4 61", InstructionEffect::PortIo),
        ("wrmsr", "0f 30", InstructionEffect::WriteMsr),
        ("rdtscp", "0f 01 f9", InstructionEffect::ReadClock),
        ("rdtsc", "0f 31", InstructionEffect::ReadClock),
        ("syscall", "0f 05", InstructionEffect::SystemCall),
        ("sysenter", "0f 34", InstructionEffect::SystemCall),
        ("int $0x80", "cd 80", InstructionEffect::SystemCall),
        (
            "start marker",
            "0f 1f 80 01 43 4d 50",
            InstructionEffect::Marker(Marker::Start),
        ),
        ("long nop", "0f 1f 80 00 00 00 00", InstructionEffect::None),
    ] {
        assert_eq!(decode_hex(code).0, effect, "{name}");
    }
}

#[test]
fn every_access_that_may_reach_far_memory_is_classified() {
    for (name, code, access_class) in [
        ("mov (%rdi),%rax", "48 8b 07", AccessClass::Cached),
        ("mov %rax,8(%rbp)", "48 89 45 08", AccessClass::Cached),
        ("mov (%r12),%rax", "49 8b 04 24", AccessClass::Cached),
        ("mov (%rsp,%rcx),%rax", "48 8b 04 0c", AccessClass::Cached),
        ("movzbl (%rdi),%eax", "0f b6 07", AccessClass::Cached),
        ("push (%rdi)", "ff 37", AccessClass::Cached),
        ("rep movsb", "f3 a4", AccessClass::RepeatedString),
        ("movsb", "a4", AccessClass::Cached),
        ("rep insw", "66 f3 6d", AccessClass::Cached),
        (
            "lock cmpxchg16b (%rdi)",
            "f0 48 0f c7 0f",
            AccessClass::Cached,
        ),
        ("crc32b (%rsi),%eax", "f2 0f 38 f0 06", AccessClass::Cached),
        (
            "vmovdqu (%r12),%ymm0",
            "c4 c1 7e 6f 04 24",
            AccessClass::Cached,
        ),
        (
            "vmovntdqa (%rdi),%ymm0",
            "c4 e2 7d 2a 07",
            AccessClass::Cached,
        ),
        (
            "vpackusdw (%rdi),%ymm0,%ymm0",
            "c4 e2 7d 2b 07",
            AccessClass::Cached,
        ),
        ("movnti", "48 0f c3 07", AccessClass::NonTemporal),
        ("movntdq", "66 0f e7 07", AccessClass::NonTemporal),
        ("movntps", "0f 2b 07", AccessClass::NonTemporal),
        ("maskmovdqu", "66 0f f7 c1", AccessClass::NonTemporal),
        (
            "vmovntdq %ymm0,(%rdi)",
            "c5 fd e7 07",
            AccessClass::NonTemporal,
        ),
        (
            "vmovntdq %ymm0,(%r8)",
            "c4 c1 7d e7 00",
            AccessClass::NonTemporal,
        ),
        ("mov 8(%rsp),%rax", "48 8b 44 24 08", AccessClass::Cached),
        (
            "mov 0(%rip),%rax",
            "48 8b 05 00 00 00 00",
            AccessClass::Cached,
        ),
        (
            "mov %fs:40,%rax",
            "64 48 8b 04 25 28 00 00 00",
            AccessClass::Cached,
        ),
        ("lea (%rdi),%rax", "48 8d 07", AccessClass::None),
        ("push %rbp", "55", AccessClass::Cached),
        ("add %rax,%rbx", "48 01 c3", AccessClass::None),
        ("ret", "c3", AccessClass::Cached),
    ] {
        assert_eq!(decode_hex(code).1, access_class, "{name}");
    }
}

#[test]
fn every_opcode_that_accesses_memory_is_classified_with_any_base_register() {
    let maps: [&[u8]; 9] = [
        &[],
        &[0x64],
        &[0x0f],
        &[0x65, 0x66, 0x0f],
        &[0x66, 0x0f, 0x38],
        &[0x66, 0x0f, 0x3a],
        &[0xc5, 0xf9],
        &[0xc4, 0xe2, 0x79],
        &[0xc4, 0xe3, 0x79],
    ];
    let mut factory = InstructionInfoFactory::new();
    let mut classified_count = 0;
    let mut unclassified = BTreeSet::new();
    for (map, opcode) in maps
        .into_iter()
        .flat_map(|map| (0..=255).map(move |opcode| (map, opcode)))
    {
        // The ModR/M forms `(%rax)`, `(%rsp)`, `0(%rip)` and `%rax`, with each opcode extension.
        for modrm in
            [0x00, 0x04, 0x05, 0xc0].map(|form| (0..8).map(move |extension| form | extension << 3))
        {
            for bytes in modrm.map(|modrm| [map, &[opcode, modrm, 0x24], &[0; 10]].concat()) {
                let instruction = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
                let accesses = factory.info(&instruction).used_memory();
                let has_access = accesses
                    .iter()
                    .any(|used| used.access() != OpAccess::NoMemAccess);
                let (effect, access_class) = decode_instruction(&bytes[..instruction.len()]);
                if has_access
                    && matches!(
                        effect,
                        InstructionEffect::None | InstructionEffect::Fence(FenceKind::Implied)
                    )
                {
                    classified_count += usize::from(access_class != AccessClass::None);
                    unclassified.extend(
                        (access_class == AccessClass::None).then(|| instruction.mnemonic()),
                    );
                }
            }
        }
    }
    // TCG does not run this instruction of VIA's PadLock.
    unclassified.remove(&Mnemonic::Xstore);
    assert_eq!(unclassified, BTreeSet::new());
    assert!(classified_count > 10_000, "{classified_count}");
}

#[test]
fn truncated_instruction_is_not_a_flush() {
    let code = [0x66, 0x42, 0x0f, 0xae, 0xb4, 0x20, 1, 2, 3, 4];
    assert!(matches!(
        decode_instruction(&code).0,
        InstructionEffect::Flush(..)
    ));
    for len in 0..code.len() {
        assert_eq!(decode_instruction(&code[..len]).0, InstructionEffect::None);
    }
}
