//! Measures the latencies of the execution units.

use pcmdimm_cpu::{Config, Decimal};

use crate::timing::{CycleClock, time_instructions};

/// Measures the host's instruction latencies, and stores them in `cpu`.
pub(crate) fn measure_latencies(clock: CycleClock, cpu: &mut Config) {
    cpu.multiply_cycles = clock.to_cycles(time_instructions!(100 x "imul rax, rdi"));
    let divide_ns = time_instructions!(20 x "xor edx, edx", "div rdi", "or eax, 0x40000000");
    cpu.divide_cycles = clock.to_cycles(divide_ns - 1.0 / cpu.frequency_ghz.to_f64());
    cpu.vector_cycles = clock.to_cycles(time_instructions!(100 x "paddd xmm0, xmm1"));
    cpu.float_add_cycles = clock.to_cycles(time_instructions!(100 x "addsd xmm0, xmm1";
        first "cvtsi2sd xmm0, rdi", "cvtsi2sd xmm1, rax"));
    cpu.float_multiply_cycles = clock.to_cycles(time_instructions!(100 x "mulsd xmm0, xmm1";
        first "cvtsi2sd xmm0, rdi", "cvtsi2sd xmm1, rax"));
    cpu.float_divide_cycles = clock.to_cycles(time_instructions!(20 x "divsd xmm0, xmm1";
        first "cvtsi2sd xmm0, rdi", "mov rax, 0x3ff0000000000123", "movq xmm1, rax"));
    let transfer_ns = time_instructions!(50 x "movq xmm0, rax", "movq rax, xmm0") / 2.0;
    cpu.transfer_cycles = clock.to_cycles(transfer_ns);

    let load_ns = time_instructions!(100 x "mov rsi, [rsi]");
    cpu.l1_cycles = clock.to_cycles(load_ns);
    let indexed_load_ns = time_instructions!(100 x "mov eax, [rsi + 4 * rax + 64]");
    cpu.indexed_load_cycles = clock.to_cycles((indexed_load_ns - load_ns).max(0.0));
    let vector_load_ns = time_instructions!(50 x "movdqu xmm0, [rsi]", "movq rsi, xmm0");
    cpu.vector_load_cycles = clock.to_cycles((vector_load_ns - load_ns - transfer_ns).max(0.0));
    // Some processors forward at no cost if both operands are identical, so the two cases are
    // averaged.
    let same_operand_ns = time_instructions!(50 x "mov [rsi + 8], rax", "mov rax, [rsi + 8]");
    let same_address_ns =
        time_instructions!(50 x "mov [rsi + 8 * rdi], rax", "mov rax, [rsi + 24]", "add rax, rdi");
    cpu.forward_cycles = clock
        .to_cycles((same_operand_ns + same_address_ns - clock.to_ns(Decimal::from_f64(1.0))) / 2.0);
    let blocked_forward_ns = time_instructions!(20 x "mov [rsi + 8], eax", "mov rax, [rsi + 8]");
    cpu.blocked_forward_cycles = clock.to_cycles(blocked_forward_ns);
    cpu.locked_cycles = clock.to_cycles(time_instructions!(20 x "lock xadd [rsi + 8], rax"));
}
