//! Kernel arguments that set the rate of a stock guest's clock.

use std::num::NonZeroU32;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// The maximum time dilation. The kernel stores the TSC frequency as 32 bits of kHz, which at this
/// dilation allows a host TSC of up to 4.2 GHz.
pub const MAX_DILATION: u32 = 1000;

static HOST_TSC_KHZ: LazyLock<f64> = LazyLock::new(|| {
    let start = sample_clocks();
    std::thread::sleep(Duration::from_millis(10));
    let end = sample_clocks();
    end.tsc.wrapping_sub(start.tsc) as f64 / (end.time - start.time).as_secs_f64() / 1e3
});

/// Returns the kernel arguments for a guest whose TSC counts modeled time at `khz`. Its timers
/// follow modeled time too, so they stay tickless and precise.
pub fn format_modeled_clock_arguments(khz: u32) -> String {
    format!("tsc_early_khz={khz} tsc=reliable clocksource=tsc")
}

/// Returns the kernel arguments that make a guest's clock `dilation` times slower than the host's.
///
/// The guest reads the host's TSC, and is given `dilation` times the TSC's true frequency.
pub fn format_dilated_clock_arguments(dilation: NonZeroU32) -> String {
    let dilation = dilation.get();
    let khz = (*HOST_TSC_KHZ * f64::from(dilation)).round() as u32;
    let mut arguments = format_modeled_clock_arguments(khz) + " nolapic_timer";
    if dilation > 1 {
        // The timer chips cannot be slowed, so a one-shot timer would repeatedly fire early and be
        // reprogrammed. A periodic tick causes fewer interrupts, and keeps the boot's delays, which
        // are counted in ticks, as short as without dilation.
        arguments += " nohz=off highres=off";
        // The page cache's write-back intervals are also counted in ticks, and would expire early.
        for (name, default_centisecs) in [("expire", 3000), ("writeback", 500)] {
            let centisecs = default_centisecs * u64::from(dilation);
            arguments += &format!(" sysctl.vm.dirty_{name}_centisecs={centisecs}");
        }
    }
    arguments
}

/// Simultaneous readings of the monotonic clock and the TSC.
struct ClockSample {
    time: Instant,
    tsc: u64,
    /// The TSC ticks that reading the monotonic clock took.
    uncertainty: u64,
}

/// Returns the least uncertain of several samples, which excludes those that were interrupted.
fn sample_clocks() -> ClockSample {
    // SAFETY: every x86-64 CPU has `rdtsc`, and it accesses no memory.
    let read_tsc = || unsafe { std::arch::x86_64::_rdtsc() };
    let samples = (0..32).map(|_| {
        let before = read_tsc();
        let time = Instant::now();
        let uncertainty = read_tsc().wrapping_sub(before);
        ClockSample {
            time,
            tsc: before.wrapping_add(uncertainty / 2),
            uncertainty,
        }
    });
    samples
        .min_by_key(|sample| sample.uncertainty)
        .expect("the range is not empty")
}
