//! Measures the core's throughput.
//!
//! A sibling hardware thread halves it, and on a shared host that load changes within milliseconds.
//! Programs see the mean, so these benchmarks are sampled often and averaged.

use std::arch::asm;

use pcmdimm_cpu::Config;
use pcmdimm_units::Time;

use crate::branches::{MAX_BRANCH_COUNT, time_taken_branch};
use crate::timing::{CycleClock, measure_ns, time_instructions};

const MIX_INSTRUCTION_COUNT: u8 = 14;
const SAMPLES_PER_CALL: u32 = 2;

const BENCHMARKS: [fn() -> f64; 9] = [
    time_instruction_mix,
    time_loads,
    time_stores,
    time_vector_operations,
    || time_taken_branch(32),
    || time_taken_branch(MAX_BRANCH_COUNT),
    time_call,
    time_indirect_jump,
    time_code_fetch,
];

/// The sum of the nanoseconds of each of [`BENCHMARKS`].
#[derive(Default)]
pub(crate) struct ThroughputSamples {
    sums: [f64; BENCHMARKS.len()],
    sample_count: u32,
}

impl ThroughputSamples {
    /// Runs each of `BENCHMARKS` `SAMPLES_PER_CALL` times, and adds the results to the sums.
    pub(crate) fn add_samples(&mut self) {
        for _ in 0..SAMPLES_PER_CALL {
            for (sum, benchmark) in self.sums.iter_mut().zip(BENCHMARKS) {
                *sum += benchmark();
            }
            self.sample_count += 1;
        }
    }

    /// Sets the throughput settings of `cpu` from the means of the samples so far.
    pub(crate) fn apply_means(&self, clock: CycleClock, cpu: &mut Config) {
        let means_ns = self.sums.map(|sum| sum / f64::from(self.sample_count));
        let [
            mix,
            loads,
            stores,
            vectors,
            btb_hit,
            btb_miss,
            call,
            indirect_jump,
            fetch,
        ] = means_ns;
        cpu.width = clock.to_rate_per_cycle(MIX_INSTRUCTION_COUNT, mix);
        let instruction_ns = 2.0 * mix / f64::from(MIX_INSTRUCTION_COUNT);
        cpu.instruction_time = Time::from_ns_f64(instruction_ns).max(Time::from_ticks(1));
        cpu.load_ports = clock.to_rate_per_cycle(3, loads);
        cpu.store_ports = clock.to_rate_per_cycle(3, stores);
        cpu.vector_ports = clock.to_rate_per_cycle(8, vectors);
        cpu.taken_branch_cycles = clock.to_cycles(btb_hit);
        cpu.cold_branch_cycles = clock.to_cycles(btb_miss);
        cpu.call_cycles = clock.to_cycles((call - btb_hit).max(0.0) / 2.0);
        cpu.computed_branch_cycles = clock.to_cycles(indirect_jump);
        cpu.fetch_cycles = clock.to_cycles((fetch - btb_miss).max(0.0));
    }
}

/// Times typical compiled code, in short chains that overlap: 14 instructions and two branches, of
/// which one is taken.
fn time_instruction_mix() -> f64 {
    time_instructions!(128 x
        "mov r8, [rsi]", "mov r9, [r8 + 16]", "add r9, rdi", "cmp r9, rax", "je 3f",
        "lea r10, [r9 + 2 * r9]", "shl r10, 3", "xor r10, r9", "mov [rsi + 128], r10",
        "movzx edx, byte ptr [r8 + 24]", "mov rcx, rdx", "shr rcx, 2", "and rcx, r9",
        "add r14, rcx", "test r8, r8", "jnz 3f", ".nops 11", "3:"
    )
}

/// Times three independent loads.
fn time_loads() -> f64 {
    time_instructions!(50 x "mov r8, [rsi]", "mov r9, [rsi + 8]", "mov r10, [rsi + 80]")
}

/// Times three independent stores.
fn time_stores() -> f64 {
    time_instructions!(50 x "mov [rsi + 8], rdi", "mov [rsi + 16], rdi", "mov [rsi + 88], rdi")
}

/// Times eight independent vector operations.
fn time_vector_operations() -> f64 {
    time_instructions!(50 x
        "pshufd xmm1, xmm0, 1", "paddd xmm2, xmm0", "pshufd xmm3, xmm0, 2", "pxor xmm4, xmm0",
        "pshufd xmm5, xmm0, 3", "psubd xmm6, xmm0", "pand xmm7, xmm0", "por xmm8, xmm0"
    )
}

/// Times a call, its return and a jump.
fn time_call() -> f64 {
    time_instructions!(16 x "call 3f", "jmp 4f", ".p2align 6", "3:", "ret", ".p2align 6", "4:")
}

/// Times an indirect jump that alternates between two targets.
fn time_indirect_jump() -> f64 {
    time_instructions!(15 x
        "lea r8, [rip + 3f]", "xor r9d, 8", "add r8, r9", "jmp r8", ".p2align 6", "3:", ".nops 8";
        first "xor r9d, r9d"
    )
}

/// Times the fetch of a line of code from the second-level cache.
/// The lines fill 128 KiB, and run in a scrambled order.
fn time_code_fetch() -> f64 {
    const LINE_COUNT: u64 = 2048;
    const LAP_COUNT: u64 = 20;
    measure_ns(LAP_COUNT * LINE_COUNT, || {
        // SAFETY: each line jumps to the start of another, and they form one ring with the first,
        // which counts the laps. Only the named registers change.
        unsafe {
            asm!(
                ".p2align 6", "dec {laps}", "jz 2f", ".p2align 6",
                ".set .Lline, 1", ".rept {lines} - 1",
                ".rept 10", "lea rax, [rdi + 1]", ".endr",
                // A jump, whose distance counts from the end of these 45 bytes.
                ".byte 0xe9", ".long 64 * ((.Lline * 1229 + 1) % {lines} - .Lline) - 45",
                ".p2align 6", ".set .Lline, .Lline + 1", ".endr", "2:",
                laps = inout(reg) LAP_COUNT + 1 => _, out("rax") _, lines = const LINE_COUNT,
                options(nostack, nomem),
            );
        }
    })
}
