//! The experiments of Park, Kwon, Mahapatra, Swift and Jung, "BIBIM", HotStorage 2018.

use anyhow::Result;
use pcmdimm_controller::{CommandKind, Kind, LogEntry, Region};
use pcmdimm_units::{PAGE_SIZE, Time};

use crate::Comparison;
use crate::comparison::{format_number, format_table};
use crate::experiment::{
    TestModule, build_line_request, create_module, measure_idle_latency_ns, replay_workload,
};

const WHISPER_MIXES: [&str; 6] = ["echo", "tpcc", "ycsb", "ctree", "hashmap", "vacation"];
const PARTITION_COUNT: u64 = 16;

/// Returns the extra latency of a read of `partition` that is issued one read latency after a write
/// to partition 0.
fn measure_read_wait_ns(mut module: TestModule, partition: u64) -> Result<f64> {
    let address = module.region_range(Region::Far).end / PARTITION_COUNT * partition + PAGE_SIZE;
    let idle_latency = measure_idle_latency_ns(&mut module, Kind::Read, address)?;
    module.submit(module.now(), build_line_request(Kind::PersistentWrite, 0))?;
    module.advance(module.now() + Time::from_ns_f64(idle_latency));
    let read = module.execute(build_line_request(Kind::Read, address))?;
    Ok(read.latency().as_ns_f64() - idle_latency)
}

/// Returns how many consecutive non-blocking reads complete during one write, which is how many a
/// blocking write delays.
fn count_reads_during_write() -> Result<u32> {
    let mut module = create_module("pram", &["scheduler.non_blocking_reads=true"])?;
    let other_partition_address = module.region_range(Region::Far).end / 2;
    module.submit(Time::ZERO, build_line_request(Kind::Write, 0))?;
    let mut read_count = 0;
    loop {
        module.execute(build_line_request(Kind::Read, other_partition_address))?;
        if module.take_completion().is_some() {
            return Ok(read_count);
        }
        read_count += 1;
    }
}

/// Measures the latencies and read-after-write waits of the `pram` and `bibim` profiles, and pairs
/// each with the value that follows from the BIBIM paper's latencies.
pub fn compare_latencies() -> Result<Vec<Comparison>> {
    let mut pram = create_module("pram", &[])?;
    let pram_read = measure_idle_latency_ns(&mut pram, Kind::Read, 0)?;
    let pram_write = measure_idle_latency_ns(&mut pram, Kind::Write, 0)?;
    let pram_wait = measure_read_wait_ns(pram, 1)?;
    let blocked_reads = count_reads_during_write()?.into();
    let same_wait = measure_read_wait_ns(create_module("bibim", &[])?, 0)?;
    let other_wait = measure_read_wait_ns(create_module("bibim", &[])?, 1)?;
    let mut bibim = create_module("bibim", &[])?;
    let cached_write = measure_idle_latency_ns(&mut bibim, Kind::Write, 0)?;
    let cached_read = measure_idle_latency_ns(&mut bibim, Kind::Read, 0)?;
    Ok(vec![
        Comparison::new("`pram`, read (ns)", 185.0, pram_read),
        Comparison::new("`pram`, write (ns)", 20_000.0, pram_write),
        Comparison::new(
            "`pram`, wait of a read just behind a write (ns)",
            19_800.0,
            pram_wait,
        ),
        Comparison::new("`pram`, reads that one write blocks", 108.0, blocked_reads),
        Comparison::new(
            "`bibim`, that wait in the same partition (ns)",
            19_800.0,
            same_wait,
        ),
        Comparison::new(
            "`bibim`, that wait in another partition (ns)",
            0.0,
            other_wait,
        ),
        Comparison::new("`bibim`, cached write (ns)", 125.0, cached_write),
        Comparison::new("`bibim`, cached read (ns)", 115.0, cached_read),
    ])
}

/// Replays `workload` on a new module of `profile` with one request in flight, and returns the mean
/// latency of all requests, including flushes and fences.
pub fn measure_mean_latency_ns(profile: &str, workload: &str) -> Result<f64> {
    let requests = replay_workload(&mut create_module(profile, &[])?, workload, 1, 0)?.requests;
    let kinds = [
        requests.read,
        requests.write,
        requests.flush,
        requests.fence,
    ];
    let total_ns: f64 = kinds
        .iter()
        .map(|kind| kind.count as f64 * kind.latency_ns.mean)
        .sum();
    Ok(total_ns / kinds.iter().map(|kind| kind.count as f64).sum::<f64>())
}

/// Returns the mean latency of the reads that `pram`, with one `setting` changed, accepts during an
/// array write. Two requests are in flight.
fn measure_read_after_write_ns(setting: &str, workload: &str) -> Result<f64> {
    let mut module = create_module("pram", &[setting])?;
    module.take_log();
    replay_workload(&mut module, workload, 2, 0)?;
    let mut write_periods = Vec::new();
    let mut reads = Vec::new();
    for entry in module.take_log() {
        match entry {
            LogEntry::Command(command) if command.kind == CommandKind::ArrayWrite => {
                write_periods.push(command.start..command.end);
            }
            LogEntry::Transaction(record) if record.kind == Kind::Read => reads.push(record),
            _ => {}
        }
    }
    reads.retain(|read| {
        let index = write_periods.partition_point(|period| period.end <= read.accepted);
        write_periods
            .get(index)
            .is_some_and(|period| period.contains(&read.accepted))
    });
    let total_ns: f64 = reads
        .iter()
        .map(|read| (read.completed - read.accepted).as_ns_f64())
        .sum();
    Ok(total_ns / reads.len() as f64)
}

/// Tabulates the latency reductions from the cache and from non-blocking reads on the WHISPER mixes.
pub(crate) fn generate_whisper_table() -> Result<String> {
    let format_percent = |fraction: f64| format!("{:.0}%", 100.0 * fraction);
    let mut rows = Vec::new();
    let mut reduction_sums = [0.0; 2];
    for mix in WHISPER_MIXES {
        let workload = format!("{mix},count=100k");
        let uncached = measure_mean_latency_ns("pram", &workload)?;
        let cached = measure_mean_latency_ns("bibim", &workload)?;
        let blocking =
            measure_read_after_write_ns("scheduler.non_blocking_reads=false", &workload)?;
        let non_blocking =
            measure_read_after_write_ns("scheduler.non_blocking_reads=true", &workload)?;
        let mut row = vec![format!("`{mix}`")];
        let pairs = [(uncached, cached), (blocking, non_blocking)];
        for ((baseline, improved), sum) in pairs.into_iter().zip(&mut reduction_sums) {
            let reduction = 1.0 - improved / baseline;
            *sum += reduction;
            row.extend([
                format_number(baseline),
                format_number(improved),
                format_percent(reduction),
            ]);
        }
        rows.push(row);
    }
    let [cache_mean, read_mean] =
        reduction_sums.map(|sum| format_percent(sum / WHISPER_MIXES.len() as f64));
    let summary_rows = [
        ["Mean", "", "", &cache_mean, "", "", &read_mean],
        ["The paper's mean", "", "", "87%", "", "", "52%"],
    ];
    rows.extend(summary_rows.map(|row| row.map(String::from).to_vec()));
    let header = [
        "Mix",
        "`pram` (ns)",
        "`bibim` (ns)",
        "Less by",
        "Read after write, blocking (ns)",
        "Non-blocking (ns)",
        "Less by",
    ];
    Ok(format_table(&header, rows))
}
