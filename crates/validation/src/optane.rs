//! First-generation Optane, as measured by Yang et al. (FAST 2020) and Wang et al. (MICRO 2020).

use anyhow::Result;
use pcmdimm_controller::Kind;
use pcmdimm_units::{LINE_SIZE, Size};

use crate::Comparison;
use crate::experiment::{
    UNLIMITED, build_line_request, create_module, measure_idle_latency_ns, replay_workload,
};

const OVERWRITE_COUNT: u32 = 100_000;
/// A write counts as a stall if it takes this many times the idle latency.
const STALL_FACTOR: f64 = 100.0;

/// Returns the mean latency of dependent random reads within `footprint`, after a warm-up.
pub fn measure_read_latency_ns(footprint: Size) -> Result<f64> {
    let workload = format!("chase,footprint={footprint},count=60k");
    let statistics = replay_workload(
        &mut create_module("optane", &[])?,
        &workload,
        UNLIMITED,
        40_000,
    )?;
    Ok(statistics.requests.read.latency_ns.mean)
}

/// Compares the `optane` profile's latency of dependent random reads with the published
/// measurements, at footprints from 4 KiB to 256 MiB.
pub fn compare_read_latencies() -> Result<Vec<Comparison>> {
    let mut comparisons = Vec::new();
    for (footprint, measured_ns) in [
        (Size::kib(4), 175.0),
        (Size::kib(16), 181.0),
        (Size::kib(64), 276.0),
        (Size::mib(1), 310.0),
        (Size::mib(16), 313.0),
        (Size::mib(256), 377.0),
    ] {
        let latency_ns = measure_read_latency_ns(footprint)?;
        comparisons.push(Comparison::new(
            format!("{footprint} (ns)"),
            measured_ns,
            latency_ns,
        ));
    }
    Ok(comparisons)
}

/// Returns the bandwidth of `workload` on `module_count` interleaved modules, in GB/s.
fn measure_bandwidth(workload: &str, module_count: u32) -> Result<f64> {
    let mut module = create_module("optane", &[&format!("channels={module_count}")])?;
    let statistics = replay_workload(&mut module, workload, UNLIMITED, 4000)?;
    let byte_count = statistics.requests.read.bytes + statistics.requests.write.bytes;
    Ok(byte_count as f64 / statistics.elapsed_ns)
}

/// Compares the `optane` profile's peak bandwidths with the published measurements: random reads
/// and writes on one module, and sequential reads on six.
pub fn compare_bandwidths() -> Result<Vec<Comparison>> {
    let mut comparisons = Vec::new();
    for (operation, write_fraction, measured) in [
        ("reads", 0, [1.68, 6.5, 6.56]),
        ("non-temporal writes", 1, [0.55, 2.21, 2.23]),
    ] {
        for (access_size, measured) in [64, 256, 4096].into_iter().zip(measured) {
            // The CPU sends each access as a run of line requests.
            let run_len = access_size / LINE_SIZE;
            let workload =
                format!("random,run={run_len},writes={write_fraction},persistent=true,count=40k");
            let name = format!("Random {} {operation} (GB/s)", Size::new(access_size));
            comparisons.push(Comparison::new(
                name,
                measured,
                measure_bandwidth(&workload, 1)?,
            ));
        }
    }
    let bandwidth = measure_bandwidth("sequential,count=100k", 6)?;
    comparisons.push(Comparison::new(
        "Sequential reads of six modules (GB/s)",
        37.6,
        bandwidth,
    ));
    Ok(comparisons)
}

/// Compares the `optane` profile with the published measurements of sequential read latency,
/// persistent write latency, and the interval and duration of stalls when one line is overwritten
/// repeatedly.
pub fn compare_latencies_and_stalls() -> Result<Vec<Comparison>> {
    let workload = "sequential,dependent=true,count=20k";
    let statistics = replay_workload(&mut create_module("optane", &[])?, workload, UNLIMITED, 0)?;
    let sequential_ns = statistics.requests.read.latency_ns.mean;

    let mut module = create_module("optane", &[])?;
    let persist_ns = measure_idle_latency_ns(&mut module, Kind::PersistentWrite, 0)?;
    let mut stalls_us = Vec::new();
    let mut last_stall_index = f64::INFINITY;
    let mut previous_end = module.now();
    for index in 0..OVERWRITE_COUNT {
        let end = module
            .execute(build_line_request(Kind::PersistentWrite, 0))?
            .completed;
        let duration_ns = (end - previous_end).as_ns_f64();
        previous_end = end;
        if duration_ns > STALL_FACTOR * persist_ns {
            stalls_us.push(duration_ns / 1000.0);
            last_stall_index = index.into();
        }
    }
    let stall_count = stalls_us.len().max(1) as f64;
    let stall_interval = last_stall_index / stall_count;
    let mean_stall_us = stalls_us.iter().sum::<f64>() / stall_count;
    Ok(vec![
        Comparison::new("Sequential dependent reads (ns)", 169.0, sequential_ns),
        Comparison::new("Store, clwb and fence (ns)", 62.0, persist_ns),
        Comparison::new(
            "Overwrites of one block between stalls",
            15_000.0,
            stall_interval,
        ),
        Comparison::new("A stall (us)", 52.0, mean_stall_us),
    ])
}
