//! Measures the cost of branches, and how many of their outcomes the predictor can learn.

use std::arch::asm;

use pcmdimm_cpu::Config;

use crate::timing::{CycleClock, find_knee, iter_geometric_sizes, measure_ns};

const OUTCOME_COUNT: u64 = 1 << 18;
/// A period that every predictor learns.
const SHORT_PERIOD: u64 = 16;
/// At 16 bytes each, these branches fill an instruction cache of 32 KiB.
pub(crate) const MAX_BRANCH_COUNT: u64 = 2048;

/// Measures the host's branch predictor sizes and misprediction penalty, and stores them in `cpu`.
pub(crate) fn measure_branches(clock: CycleClock, cpu: &mut Config) {
    cpu.target_entries = find_knee(
        iter_geometric_sizes(32, MAX_BRANCH_COUNT),
        time_taken_branch,
    ) as u32;

    let mut rng = fastrand::Rng::with_seed(0);
    let random_outcomes: Vec<u8> = (0..OUTCOME_COUNT).map(|_| rng.u8(0..2)).collect();
    let time_period = |period: u64| {
        let outcomes = random_outcomes[..period as usize].iter().copied().cycle();
        time_branch_pattern(&Vec::from_iter(outcomes.take(random_outcomes.len())))
    };
    // Half of the random branches are mispredicted. Each of those also waits for its load and its
    // test.
    let penalty_ns = 2.0 * (time_period(OUTCOME_COUNT) - time_period(SHORT_PERIOD));
    let condition_ns = clock.to_ns(cpu.l1_cycles) + 1.0 / cpu.frequency_ghz.to_f64();
    cpu.mispredict_cycles = clock.to_cycles((penalty_ns - condition_ns).max(0.0));
    let periods = iter_geometric_sizes(64, OUTCOME_COUNT).step_by(2);
    cpu.branch_entries = find_knee(periods, time_period) as u32;
}

/// Returns the nanoseconds for a taken branch, in a loop of `branch_count` that are 16 bytes apart.
pub(crate) fn time_taken_branch(branch_count: u64) -> f64 {
    let iteration_count = 100_000 / branch_count;
    let branch_count = branch_count.min(MAX_BRANCH_COUNT);
    measure_ns(iteration_count * (branch_count + 1), || {
        // SAFETY: the code jumps to the start of one of the copies, and changes only the named
        // registers.
        unsafe {
            asm!(
                "lea {entry}, [rip + 3f]", "sub {entry}, {bytes}", "jmp {entry}", ".p2align 6",
                ".rept {copies}", "test {loops}, {loops}", "jnz 2f", ".p2align 4", "2:", ".endr",
                "3:", "dec {loops}", "jz 4f", "jmp {entry}", "4:",
                entry = out(reg) _, bytes = in(reg) 16 * branch_count, loops = inout(reg) iteration_count => _,
                copies = const MAX_BRANCH_COUNT, options(nostack, nomem),
            );
        }
    })
}

/// Returns the nanoseconds for a branch that is taken where `outcomes` has a zero.
fn time_branch_pattern(outcomes: &[u8]) -> f64 {
    let range = outcomes.as_ptr_range();
    measure_ns(outcomes.len() as u64, || {
        // SAFETY: the code reads the slice, which is not empty, and changes only the named
        // registers.
        unsafe {
            asm!(
                ".p2align 6", "2:", "cmp byte ptr [{cursor}], 0", "je 3f", "inc {count}",
                "3:", "inc {cursor}", "cmp {cursor}, {end}", "jne 2b",
                cursor = inout(reg) range.start => _, end = in(reg) range.end, count = out(reg) _,
                options(nostack, readonly),
            );
        }
    })
}
