//! The experiments of Lee, Ipek, Mutlu and Burger, ISCA 2009.

use anyhow::{Context, Result};
use pcmdimm_controller::{Kind, Request};
use pcmdimm_media::area::dram_area;
use pcmdimm_media::line::WORD_SIZE;
use pcmdimm_units::{LINE_SIZE, Size, Time};

use crate::Comparison;
use crate::experiment::{
    build_line_request, create_module, measure_idle_latency_ns, replay_workload,
};

const CYCLE_NS: f64 = 2.5;
const BURST_CYCLES: f64 = 4.0;
const T_CL_CYCLES: f64 = 5.0;
const BUFFER_READ_PJ_PER_BIT: f64 = 0.93;

/// The paper's module holds 2 Gb.
const CAPACITY_SETTINGS: [&str; 2] = ["far.size=256MiB", "block.size=0"];
/// A loop over eight arrays. With a request every 30 ns, writes take the paper's 11% of the bus.
const SCALING_WORKLOAD: &str = "sequential,streams=8,gap=30ns,writes=1/3,count=200k";

/// The paper's table 2, for one profile.
struct ChipParameters {
    profile: &'static str,
    t_rcd_cycles: f64,
    t_rp_cycles: f64,
    read_pj_per_bit: f64,
    write_pj_per_bit: f64,
    /// The number of bytes that a miss senses.
    sensed_bytes: f64,
    /// The number of bytes that the eviction of a row with one dirty line programs.
    programmed_bytes: f64,
    /// Whether a clean row is written back too.
    has_destructive_reads: bool,
}

const PCM: ChipParameters = ChipParameters {
    profile: "pcm-ddr",
    t_rcd_cycles: 22.0,
    t_rp_cycles: 60.0,
    read_pj_per_bit: 2.47,
    write_pj_per_bit: 16.82,
    sensed_bytes: 2048.0,
    programmed_bytes: 2048.0,
    has_destructive_reads: false,
};
const BUFFERED_PCM: ChipParameters = ChipParameters {
    profile: "pcm-buffered",
    sensed_bytes: 512.0,
    programmed_bytes: 64.0,
    ..PCM
};
const DRAM: ChipParameters = ChipParameters {
    profile: "dram",
    t_rcd_cycles: 5.0,
    t_rp_cycles: 5.0,
    read_pj_per_bit: 1.17,
    write_pj_per_bit: 0.39,
    has_destructive_reads: true,
    ..PCM
};

#[derive(Clone, Copy)]
struct ReadCost {
    latency_ns: f64,
    energy_pj: f64,
}

/// Compares the model's latency and energy for a read with the values from Lee et al.'s table 2: a
/// row buffer hit, a clean miss and a dirty miss, on DRAM, PCM and buffered PCM.
pub fn compare_read_costs() -> Result<Vec<Comparison>> {
    let hit = ReadCost {
        latency_ns: (T_CL_CYCLES + BURST_CYCLES) * CYCLE_NS,
        energy_pj: 512.0 * BUFFER_READ_PJ_PER_BIT,
    };
    let mut comparisons = Vec::new();
    for chip in [DRAM, PCM, BUFFERED_PCM] {
        let miss = ReadCost {
            latency_ns: hit.latency_ns + chip.t_rcd_cycles * CYCLE_NS,
            energy_pj: hit.energy_pj + chip.sensed_bytes * 8.0 * chip.read_pj_per_bit,
        };
        let dirty_miss = ReadCost {
            latency_ns: miss.latency_ns + chip.t_rp_cycles * CYCLE_NS,
            energy_pj: miss.energy_pj + chip.programmed_bytes * 8.0 * chip.write_pj_per_bit,
        };
        let clean_miss = if chip.has_destructive_reads {
            dirty_miss
        } else {
            miss
        };
        for (case, fill_kind, address, expected) in [
            ("buffer hit", Kind::Read, 0, hit),
            ("clean miss", Kind::Read, 1 << 20, clean_miss),
            ("dirty miss", Kind::Write, 1 << 20, dirty_miss),
        ] {
            let mut module = create_module(chip.profile, &[])?;
            // Rows 8 KiB apart share a bank. This fills that bank's buffers, with row 0 last.
            for row in (0..4).rev() {
                module.execute(build_line_request(fill_kind, row * 8192))?;
            }
            let latency_ns = measure_idle_latency_ns(&mut module, Kind::Read, address)?;
            let energy = module.statistics().energy_pj;
            let name = format!("`{}`, {case}", chip.profile);
            comparisons.extend([
                Comparison::new(format!("{name} (ns)"), expected.latency_ns, latency_ns),
                Comparison::new(
                    format!("{name} (pJ)"),
                    expected.energy_pj,
                    energy.total - energy.background,
                ),
            ]);
        }
    }
    Ok(comparisons)
}

/// Compares the model's bank areas with Lee et al.'s equations 1 and 2 and section 5.1, for 2-bit
/// cells of 9 F², where F is the process's feature size.
pub fn compare_areas() -> Result<Vec<Comparison>> {
    // The equations are written out, so that they are independent of the model's code.
    let bit_count = 16.0 * 1024.0 * 1024.0 * 8.0;
    let dram = bit_count * 6.0 + 16384.0 * 875.0;
    let pcm = bit_count * 4.5 + 16384.0 * 2750.0 + 16384.0 * 500.0;
    let buffered = bit_count * 4.5 + 4096.0 * 2750.0 + 4.0 * 4096.0 * 500.0 + 4.0 * 250.0;
    let with_dirty_bits =
        |bytes_per_bit: f64| buffered + 512.0 * 4.0 / bytes_per_bit * 500.0 + 512.0 * 2.0 * 62.5;
    let mut comparisons = Vec::new();
    for (profile, partial_writes, expected) in [
        ("dram", "none", dram),
        ("pcm-ddr", "none", pcm),
        ("pcm-buffered", "none", buffered),
        ("pcm-buffered", "line", with_dirty_bits(64.0)),
        ("pcm-buffered", "word", with_dirty_bits(4.0)),
    ] {
        let setting = format!("media.partial_writes={partial_writes}");
        let module = create_module(profile, &["media.bits_per_cell=2", &setting])?;
        let area = module.statistics().media.relative_area * dram_area(Size::kib(2));
        let name = format!("`{profile}`, partial writes `{partial_writes}`, area of a bank (F²)");
        comparisons.push(Comparison::new(name, expected, area));
    }
    Ok(comparisons)
}

/// Compares the ratio of buffered PCM's energy to DRAM's with that of Lee et al., at 80 and 40 nm.
pub(crate) fn compare_energy_scaling() -> Result<Vec<Comparison>> {
    let mut comparisons = Vec::new();
    for (process_nm, expected) in [(80, 1.0), (40, 0.613)] {
        let process = format!("media.energy.process_nm={process_nm}");
        let settings = [CAPACITY_SETTINGS, [&process, "media.partial_writes=none"]].concat();
        let measure_energy = |profile| -> Result<f64> {
            let mut module = create_module(profile, &settings)?;
            Ok(replay_workload(&mut module, SCALING_WORKLOAD, 4, 0)?
                .energy_pj
                .total)
        };
        let ratio = measure_energy("pcm-buffered")? / measure_energy("dram")?;
        comparisons.push(Comparison::new(
            format!("At {process_nm} nm"),
            expected,
            ratio,
        ));
    }
    Ok(comparisons)
}

/// The inputs of the paper's equation 3, averaged over its workloads.
struct WriteLoad {
    /// The fraction of the bus's time that carries writes.
    bus_fraction: f64,
    /// The fraction of the writes that need no array write of their own.
    coalesced_fraction: f64,
    /// The mean number of dirty bytes in an array write.
    dirty_bytes: f64,
    /// The granularity of those bytes: a word or a line.
    write_unit: u64,
}

/// Returns the ideal lifetime of the paper's module under `load`. Each array write is one request to
/// a random row. The cells have 2 bits, with the timing of the paper's table 2.
fn measure_lifetime_years(profile: &str, load: &WriteLoad) -> Result<f64> {
    let unit = load.write_unit;
    let mut settings = CAPACITY_SETTINGS.to_vec();
    settings.extend([
        "media.two_bit.read_time=1",
        "media.two_bit.write_time=1",
        "media.bits_per_cell=2",
    ]);
    if unit == WORD_SIZE {
        settings.push("media.partial_writes=word");
    }
    let mut module = create_module(profile, &settings)?;
    let row_size = module.config().media.buffer_width.bytes();
    let row_count = module.config().far.size.bytes() / row_size;
    let period_ns = BURST_CYCLES * CYCLE_NS / load.bus_fraction / (1.0 - load.coalesced_fraction);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut total_len = 0;
    for write_count in (1..=10_000).map(f64::from) {
        // Lengths are whole units, and their mean approaches `dirty_bytes`.
        let len = (write_count * load.dirty_bytes / unit as f64) as u64 * unit - total_len;
        total_len += len;
        let row_address = rng.u64(..row_count) * row_size;
        let address = row_address + rng.u64(..=(row_size - len) / unit) * unit;
        let now = Time::from_ns_f64(write_count * period_ns);
        module.submit(now, Request::without_data(Kind::Write, address, len))?;
        while module.take_completion().is_some() {}
    }
    module.shut_down();
    let lifetime = module.statistics().wear.ideal_lifetime_years;
    lifetime.context("wear.ideal_lifetime_years is missing: no line was written")
}

/// Compares simulated lifetimes with Lee et al.'s equation 3, both for that paper's average inputs:
/// for the baseline PCM, and for buffered PCM with partial writes by line and by word.
pub fn compare_lifetimes() -> Result<Vec<Comparison>> {
    let baseline_load = WriteLoad {
        bus_fraction: 0.069,
        coalesced_fraction: 0.023,
        dirty_bytes: 64.0,
        write_unit: LINE_SIZE,
    };
    let baseline_hours = measure_lifetime_years("pcm-ddr", &baseline_load)? * 365.25 * 24.0;
    let measure_buffered = |write_unit, dirty_fraction: f64| {
        let load = WriteLoad {
            bus_fraction: 0.11,
            coalesced_fraction: 0.389,
            dirty_bytes: 512.0 * dirty_fraction,
            write_unit,
        };
        measure_lifetime_years("pcm-buffered", &load)
    };
    let by_line = measure_buffered(LINE_SIZE, 0.593)?;
    let by_word = measure_buffered(WORD_SIZE, 0.076)?;
    Ok(vec![
        Comparison::new("Lifetime of the baseline (hours)", 270.0, baseline_hours),
        Comparison::new("With partial writes by line (years)", 0.21, by_line),
        Comparison::new("With partial writes by word (years)", 1.6, by_word),
    ])
}
