//! Checks that the CPU time of bulk operations grows linearly, by comparing one data size with ten
//! times that size.
//!
//! Usage: scaling [MIB], where MIB is the smaller size. It exits with 1 if a ratio is over 12.

use std::process::{Command, ExitCode};
use std::time::Duration;

use pcmdimm_controller::{Controller, MemoryStorage};
use pcmdimm_device::{CacheMode, Profile, Region, Request, SubmitError};
use rustix::time::{ClockId, clock_gettime};

const WRITE_SIZE: usize = 64 << 10;
const REPEAT_COUNT: usize = 5;
const MAX_RATIO: f64 = 12.0;

#[derive(Clone, Copy, Debug)]
enum Operation {
    Flush,
    Discard,
    ModeChange,
    Save,
    Shutdown,
    PowerCut,
}

const OPERATIONS: [Operation; 6] = {
    use Operation::{Discard, Flush, ModeChange, PowerCut, Save, Shutdown};
    [Flush, Discard, ModeChange, Save, Shutdown, PowerCut]
};

fn get_cpu_time() -> anyhow::Result<Duration> {
    Ok(clock_gettime(ClockId::ProcessCPUTime).try_into()?)
}

/// Writes `size` bytes to the disk without waiting for the last writes, then runs `operation` and
/// all the work that it causes. Returns the CPU time of both.
fn measure_operation(
    profile: &Profile,
    operation: Operation,
    size: u64,
) -> anyhow::Result<Duration> {
    let mut module = Controller::new(profile.to_settings()?.controller, MemoryStorage::new())?;
    let start = module.region_range(Region::Block).start;
    let data = vec![7; WRITE_SIZE];
    let start_time = get_cpu_time()?;
    for address in (start..start + size).step_by(WRITE_SIZE) {
        while module.submit(module.now(), Request::write(address, &data)) == Err(SubmitError::Busy)
        {
            module.wait();
            while module.take_completion().is_some() {}
        }
    }
    module.wait();
    while module.take_completion().is_some() {}
    match operation {
        Operation::Flush => _ = module.execute(Request::flush())?,
        Operation::Discard => _ = module.execute(Request::discard(start, size))?,
        Operation::ModeChange => module.set_mode(start..start + size, CacheMode::Bypass)?,
        Operation::Save => _ = module.save_to_flash(),
        Operation::Shutdown => module.shut_down(),
        Operation::PowerCut => module.power_cut(),
    }
    while module.wait() {}
    Ok(get_cpu_time()? - start_time)
}

/// Runs [`measure_operation`] in a new process. In this one, the smaller size would reuse freed
/// memory, and only the larger would pay for page faults.
fn measure_in_child(
    profile_index: usize,
    operation_index: usize,
    size: u64,
) -> anyhow::Result<Duration> {
    let output = Command::new(std::env::current_exe()?)
        .args([profile_index.to_string(), operation_index.to_string()])
        .arg(size.to_string())
        .output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    anyhow::ensure!(output.status.success(), "{stderr}");
    let seconds = String::from_utf8(output.stdout)?.trim().parse()?;
    Ok(Duration::from_secs_f64(seconds))
}

/// Prints the table for `mebibytes` and ten times as much, and returns the worst ratio.
fn print_ratios(mebibytes: u64) -> anyhow::Result<f64> {
    let size = mebibytes << 20;
    println!(
        "CPU time for {} MiB over that for {mebibytes} MiB, and in ms",
        10 * mebibytes
    );
    let mut worst_ratio: f64 = 0.0;
    for (profile_index, profile) in Profile::ALL.iter().enumerate() {
        print!("{:<13}", profile.name());
        for (operation_index, operation) in OPERATIONS.iter().enumerate() {
            let measure = |size| measure_in_child(profile_index, operation_index, size);
            let mut small_time = Duration::MAX;
            let mut large_time = Duration::MAX;
            for _ in 0..REPEAT_COUNT {
                small_time = small_time.min(measure(size)?);
                large_time = large_time.min(measure(10 * size)?);
            }
            let ratio = large_time.div_duration_f64(small_time);
            worst_ratio = worst_ratio.max(ratio);
            print!(" {operation:?} {ratio:4.1} ({:4})", large_time.as_millis());
        }
        println!();
    }
    Ok(worst_ratio)
}

fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<u64> = std::env::args()
        .skip(1)
        .map(|argument| argument.parse())
        .collect::<Result<_, _>>()?;
    // A child process gets three arguments.
    if let [profile_index, operation_index, size] = arguments[..] {
        let profile = &Profile::ALL[profile_index as usize];
        let cpu_time = measure_operation(profile, OPERATIONS[operation_index as usize], size)?;
        println!("{}", cpu_time.as_secs_f64());
        return Ok(ExitCode::SUCCESS);
    }
    let worst_ratio = print_ratios(arguments.first().copied().unwrap_or(8))?;
    println!("Worst ratio: {worst_ratio:.1}");
    Ok(if worst_ratio <= MAX_RATIO {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
