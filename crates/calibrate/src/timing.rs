//! Times code in nanoseconds and in cycles, and finds the size at which its time rises.

use std::time::Instant;

use pcmdimm_cpu::Decimal;

const ROUND_COUNT: usize = 15;

/// Returns the nanoseconds for each of the `operation_count` operations of `benchmark`. It is the
/// median of several rounds, which excludes the warm-up and interrupted rounds.
pub(crate) fn measure_ns(operation_count: u64, mut benchmark: impl FnMut()) -> f64 {
    compute_median([(); ROUND_COUNT].map(|()| {
        let start = Instant::now();
        benchmark();
        start.elapsed().as_secs_f64() * 1e9 / operation_count as f64
    }))
}

fn compute_median<const N: usize>(mut values: [f64; N]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[N / 2]
}

/// Returns the nanoseconds for one copy of the instructions `$line`, in a loop of `$copies` copies.
/// The instructions after `first` run once before the loop. All may use the general registers named
/// below, any vector register, and a page at `rsi` whose first word points to itself.
macro_rules! time_instructions {
    ($copies:literal x $($line:literal),+ $(; first $($first:literal),+)?) => {{
        const ITERATION_COUNT: u64 = 200_000 / $copies;
        let mut page = Box::new($crate::timing::AlignedPage([0; 512]));
        let start = page.0.as_mut_ptr();
        $crate::timing::measure_ns(ITERATION_COUNT * $copies, || {
            // SAFETY: the instructions change only the page and the registers that are named.
            unsafe {
                std::arch::asm!(
                    "mov [rsi], rsi", $($($first,)+)?
                    ".p2align 6", "2:", concat!(".rept ", $copies), $($line,)+ ".endr",
                    "dec r15", "jnz 2b",
                    inout("r15") ITERATION_COUNT => _, inout("rsi") start => _, inout("rax") 1u64 => _,
                    inout("rdi") 3u64 => _, out("r12") _, out("r13") _, out("r14") _,
                    clobber_abi("C"),
                );
            }
        })
    }};
}
pub(crate) use time_instructions;

#[repr(align(4096))]
pub(crate) struct AlignedPage(pub [u64; 512]);

/// Converts between nanoseconds and the host's cycles.
#[derive(Clone, Copy)]
pub(crate) struct CycleClock {
    cycle_ns: f64,
}

impl CycleClock {
    /// Times an addition of two registers, which takes one cycle on every x86 processor.
    pub(crate) fn measure_cycle_time() -> Self {
        // The first rounds bring the processor up to its full frequency.
        let cycle_ns = compute_median([(); 60].map(|()| time_instructions!(100 x "add rax, rdi")));
        Self { cycle_ns }
    }

    pub(crate) fn from_frequency(frequency_ghz: Decimal) -> Self {
        Self {
            cycle_ns: 1.0 / frequency_ghz.to_f64(),
        }
    }

    pub(crate) fn frequency_ghz(self) -> Decimal {
        Decimal::from_f64(1.0 / self.cycle_ns)
    }

    /// Converts `ns` to the nearest tenth of a cycle.
    pub(crate) fn to_cycles(self, ns: f64) -> Decimal {
        Decimal::from_f64((ns / self.cycle_ns * 10.0).round() / 10.0)
    }

    /// The operations per cycle, to the nearest tenth, if `count` operations take `ns`.
    pub(crate) fn to_rate_per_cycle(self, count: u8, ns: f64) -> Decimal {
        Decimal::from_f64((f64::from(count) * self.cycle_ns / ns * 10.0).round() / 10.0)
    }

    pub(crate) fn to_ns(self, cycles: Decimal) -> f64 {
        cycles.to_f64() * self.cycle_ns
    }
}

/// Finds the capacity at which a cost rises: calls `measure_cost` for each of the ascending
/// `sizes`, and returns the largest whose cost is at most the mean of the first and the last.
/// Panics if `sizes` is empty.
pub(crate) fn find_knee(
    sizes: impl Iterator<Item = u64>,
    measure_cost: impl FnMut(u64) -> f64,
) -> u64 {
    let sizes: Vec<_> = sizes.collect();
    let costs: Vec<_> = sizes.iter().copied().map(measure_cost).collect();
    let threshold = (costs[0] + costs[costs.len() - 1]) / 2.0;
    sizes[costs
        .iter()
        .rposition(|&cost| cost <= threshold)
        .unwrap_or(0)]
}

/// The sizes from `min` to `max`, both powers of two, in four steps for each doubling.
pub(crate) fn iter_geometric_sizes(min: u64, max: u64) -> impl Iterator<Item = u64> {
    let doublings = min.ilog2()..max.ilog2();
    doublings
        .flat_map(|power| (4..8).map(move |quarters| (quarters << power) / 4))
        .chain([max])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn knee_is_the_last_cheap_size_despite_an_outlier() {
        let cost = |size| if size > 48 || size == 10 { 9.0 } else { 1.0 };
        assert_eq!(find_knee(iter_geometric_sizes(8, 256), cost), 48);
    }
}
