//! Measures the host's processor with micro-benchmarks, and describes it as `cpu.*` settings.
//!
//! ```no_run
//! let host = pcmdimm_calibrate::measure_host()?;
//! println!("{} GHz, {} to RAM", host.frequency_ghz, host.ram_latency);
//! # Ok::<(), std::io::Error>(())
//! ```

mod branches;
mod caches;
mod kernel;
mod latencies;
mod memory_parallelism;
mod pointer_chase;
mod throughput;
mod timing;
mod tlbs;

use std::io;

use pcmdimm_cpu::{Config, CpuIdentity};
use pointer_chase::{ChaseRegion, PageSize};
use throughput::ThroughputSamples;
use timing::CycleClock;

/// The speed of a shared host changes from second to second, so most settings are medians of this
/// many passes.
const PASS_COUNT: usize = 7;

/// Sets each `$key` of `$cpu` to its median over `$passes`.
macro_rules! set_medians {
    ($cpu:ident, $passes:ident: $($key:ident)*) => {
        $($passes.sort_by_key(|pass| pass.$key);
        $cpu.$key = $passes[$passes.len() / 2].$key;)*
    };
}

/// Returns the settings that describe the host's processor. It takes about half a minute and a
/// little over 1 GiB of memory, and needs an idle host.
pub fn measure_host() -> io::Result<Config> {
    let mut huge_pages = ChaseRegion::new(PageSize::Huge)?;
    let mut small_pages = ChaseRegion::new(PageSize::Small)?;
    let mut throughput = ThroughputSamples::default();
    let mut passes = (0..PASS_COUNT)
        .map(|_| run_pass(&mut huge_pages, &mut small_pages, &mut throughput))
        .collect::<io::Result<Vec<_>>>()?;
    passes.sort_by_key(|pass| pass.ram_bandwidth.bytes_per_second());
    let mut cpu = passes[PASS_COUNT / 2].clone();
    set_medians!(cpu, passes: frequency_ghz reorder_buffer store_buffer branch_entries target_entries
        mispredict_cycles multiply_cycles divide_cycles vector_cycles float_add_cycles
        float_multiply_cycles float_divide_cycles transfer_cycles forward_cycles
        blocked_forward_cycles locked_cycles system_call_cycles fault_cycles l1_cycles l2_cycles
        indexed_load_cycles vector_load_cycles
        cache_size coherence_latency ram_latency miss_buffers outstanding_reads
        outstanding_writes prefetch_lines tlb_entries l2_tlb_entries l2_tlb_cycles walk_cycles
        page_walkers);
    // Other tenants of the last level turn hits into misses, so the minimum is the best estimate.
    for pass in &passes {
        cpu.cache_latency = cpu.cache_latency.min(pass.cache_latency);
    }
    throughput.apply_means(CycleClock::from_frequency(cpu.frequency_ghz), &mut cpu);
    cpu.validate().map_err(|error| {
        io::Error::other(format!(
            "a measurement is not plausible ({error}); is the host busy?"
        ))
    })?;
    Ok(cpu)
}

/// Measures every setting once. `throughput` is sampled between the other benchmarks.
fn run_pass(
    huge_pages: &mut ChaseRegion,
    small_pages: &mut ChaseRegion,
    throughput: &mut ThroughputSamples,
) -> io::Result<Config> {
    let clock = CycleClock::measure_cycle_time();
    let mut cpu = Config::default();
    cpu.identity = CpuIdentity::Max;
    cpu.frequency_ghz = clock.frequency_ghz();
    latencies::measure_latencies(clock, &mut cpu);
    throughput.add_samples();
    branches::measure_branches(clock, &mut cpu);
    throughput.add_samples();
    caches::measure_caches(clock, huge_pages, &mut cpu);
    throughput.add_samples();
    memory_parallelism::measure_memory_parallelism(huge_pages, &mut cpu);
    throughput.add_samples();
    tlbs::measure_tlbs(clock, small_pages, &mut cpu);
    throughput.add_samples();
    throughput.apply_means(clock, &mut cpu);
    kernel::measure_kernel_entry(clock, &mut cpu)?;
    Ok(cpu)
}
