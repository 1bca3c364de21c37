//! Experiments that wear a module out until no spare remains: with each wear leveler, and with
//! usage tracking.

use anyhow::Result;
use fastrand::Rng;
use pcmdimm_controller::statistics::ErrorStatistics;
use pcmdimm_controller::{Config, Controller, Kind, Leveling, NullStorage, Request};
use pcmdimm_units::{LINE_SIZE, Size, Time};

use crate::comparison::format_table;
use crate::experiment::TestModule;

const SPARE_COUNT: u64 = 4;
const RECORD_SIZE: u64 = 256;
const RECORD_COUNT: u64 = 4096;
/// The number of records in the first 16 KiB.
const HOT_RECORD_COUNT: u64 = 64;
const TWO_BIT_ENDURANCE: u64 = 2000;

/// The lifetime of a module under usage tracking, and its energy cost.
#[derive(Clone, Copy, Debug)]
pub struct TrackedLifetime {
    /// The number of record writes until no spare remains.
    pub write_count: u64,
    /// The mean energy of the array for one such write.
    pub energy_per_write_pj: f64,
}

/// Configures a module without row buffers, so that every write reaches the cells.
fn build_unbuffered_config(size: Size, endurance: u64) -> Config {
    let mut config = Config::default();
    config.far.size = size;
    config.block.size = Size::ZERO;
    config.media.buffer_rows = 0;
    config.media.endurance = endurance as f64;
    config
}

/// Executes a request for record `index` of an array of records of `record_size` bytes.
fn access_record(module: &mut TestModule, kind: Kind, index: u64, record_size: u64) -> Result<()> {
    module.execute(Request::without_data(
        kind,
        index * record_size,
        record_size,
    ))?;
    Ok(())
}

/// Writes the records that `select_record` returns until no spare remains. Returns the number of
/// writes, rounded up to a multiple of `batch_len`.
fn write_until_worn_out(
    module: &mut TestModule,
    record_size: u64,
    batch_len: u64,
    select_record: impl Fn(&mut Rng) -> u64,
) -> Result<u64> {
    let mut rng = Rng::with_seed(1);
    let mut write_count = 0;
    while module.statistics().errors.spares_left > 0 {
        for _ in 0..batch_len {
            access_record(
                module,
                Kind::PersistentWrite,
                select_record(&mut rng),
                record_size,
            )?;
        }
        write_count += batch_len;
        if module.config().wear.leveling != Leveling::None {
            // Otherwise each call of `statistics` would project a leveled lifetime, which is slow.
            module.reset_statistics();
        }
    }
    Ok(write_count)
}

/// Returns the lifetime of a module under a hot spot, as a fraction of the writes that would wear
/// out all lines and spares at the same time.
///
/// Nine writes in ten go to the first sixteenth of `size`, and the rest are uniform. Every line
/// fails after exactly `endurance` writes.
pub fn measure_relative_lifetime(leveling: Leveling, size: Size, endurance: u64) -> Result<f64> {
    let mut config = build_unbuffered_config(size, endurance);
    config.media.ageing.endurance_variation = 0.0;
    config.media.ageing.stuck_spacing = 0.0;
    config.ecc.spares = Size::new(SPARE_COUNT * LINE_SIZE);
    config.wear.leveling = leveling;
    config.wear.block_size = Size::new(LINE_SIZE);
    let mut module = Controller::new(config, NullStorage)?;

    let line_count = size.bytes() / LINE_SIZE;
    let write_count = write_until_worn_out(&mut module, LINE_SIZE, endurance / 32, |rng| {
        let end = if rng.u8(..10) < 9 {
            line_count / 16
        } else {
            line_count
        };
        rng.u64(..end)
    })?;
    Ok(write_count as f64 / ((line_count + SPARE_COUNT) * endurance) as f64)
}

/// Measures the relative lifetime of each wear leveler on 8 KiB at two endurances, and returns a
/// Markdown table with the results of Qureshi et al. beside them.
pub(crate) fn generate_leveling_table() -> Result<String> {
    let mut rows = Vec::new();
    for (name, leveling, source_value) in [
        ("None", Leveling::None, "5%"),
        ("Randomised Start-Gap", Leveling::StartGap, "97%"),
        ("Hot/cold", Leveling::HotCold, "-"),
    ] {
        let mut row = vec![name.to_owned(), source_value.to_owned()];
        for endurance in [200_000, 20_000] {
            let lifetime = measure_relative_lifetime(leveling, Size::kib(8), endurance)?;
            row.push(format!("{:.1}%", 100.0 * lifetime));
        }
        rows.push(row);
    }
    let header = [
        "Share of the ideal lifetime",
        "Source",
        "Endurance 200,000",
        "Endurance 20,000",
    ];
    Ok(format_table(&header, rows))
}

/// Creates a module with 1 MiB of 2-bit cells that have used a fifth of their endurance. Usage
/// tracking has sets of `set_size`, or is disabled for `None`.
fn create_aged_module(set_size: Option<Size>) -> Result<TestModule> {
    let mut config =
        build_unbuffered_config(Size::new(RECORD_COUNT * RECORD_SIZE), TWO_BIT_ENDURANCE);
    config.media.bits_per_cell = 2;
    config.media.two_bit.wear = 1.0;
    config.ecc.spares = Size::kib(16);
    config.ecc.scrub_at = 0;
    if let Some(size) = set_size {
        config.usage_tracking.enabled = true;
        config.usage_tracking.set_size = size;
    }
    let mut module = Controller::new(config, NullStorage)?;
    module.age(Time::ZERO, TWO_BIT_ENDURANCE / 5)?;
    Ok(module)
}

/// Fills an aged module, leaves it for a year, rewrites one record in 200, and returns the errors
/// of reading all records. `set_size` is `None` to disable usage tracking.
pub fn measure_errors_after_one_year(set_size: Option<Size>) -> Result<ErrorStatistics> {
    let mut module = create_aged_module(set_size)?;
    let mut run_phase = |idle_time, kind, records: Vec<u64>| {
        module.age(idle_time, 0)?;
        module.reset_statistics();
        records
            .into_iter()
            .try_for_each(|index| access_record(&mut module, kind, index, RECORD_SIZE))
    };
    let mut rng = Rng::with_seed(1);
    let rewritten_records = (0..RECORD_COUNT / 200)
        .map(|_| rng.u64(..RECORD_COUNT))
        .collect();
    run_phase(
        Time::ZERO,
        Kind::PersistentWrite,
        (0..RECORD_COUNT).collect(),
    )?;
    run_phase("1y".parse()?, Kind::PersistentWrite, rewritten_records)?;
    run_phase(Time::ZERO, Kind::Read, (0..RECORD_COUNT).collect())?;
    Ok(module.statistics().errors)
}

/// Writes to an aged module until no spare remains, and returns the write count and the energy per
/// write. Half of the writes go to its first 16 KiB, and the rest are uniform. `set_size` is the
/// size of a usage-tracking set, or `None` to disable tracking.
pub fn measure_tracked_lifetime(set_size: Option<Size>) -> Result<TrackedLifetime> {
    let mut module = create_aged_module(set_size)?;
    let write_count = write_until_worn_out(&mut module, RECORD_SIZE, 500, |rng| {
        let end = if rng.bool() {
            HOT_RECORD_COUNT
        } else {
            RECORD_COUNT
        };
        rng.u64(..end)
    })?;
    let energy_per_write_pj = module.statistics().energy_pj.array_write / write_count as f64;
    Ok(TrackedLifetime {
        write_count,
        energy_per_write_pj,
    })
}

/// Tabulates the errors and the lifetime without usage tracking, and with three set sizes.
pub(crate) fn generate_usage_tracking_table() -> Result<String> {
    let mut rows = Vec::new();
    for set_size in [
        None,
        Some(Size::kib(64)),
        Some(Size::kib(4)),
        Some(Size::new(256)),
    ] {
        let errors = measure_errors_after_one_year(set_size)?;
        let lifetime = measure_tracked_lifetime(set_size)?;
        rows.push(vec![
            set_size.map_or("Off".to_owned(), |size| format!("Sets of {size}")),
            errors.corrected.to_string(),
            errors.lines_lost.to_string(),
            lifetime.write_count.to_string(),
            format!("{:.1}", lifetime.energy_per_write_pj / 1000.0),
        ]);
    }
    let header = [
        "Usage tracking",
        "Lines corrected",
        "Lines lost",
        "Lifetime (writes)",
        "nJ a write",
    ];
    Ok(format_table(&header, rows))
}
