//! Reads and checks the results of the programs in guest-tests/probe.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use super::programs::run_script;
use crate::common::Sandbox;

/// The probes' output and the statistics of one run.
pub(crate) struct Measurements {
    /// One line for each probe, which starts with its name and ends with its mean.
    output: String,
    pub(crate) statistics: Value,
}

impl Measurements {
    /// Combines `output` with the statistics in the sandbox's s.json.
    pub(crate) fn new(sandbox: &Sandbox, output: String) -> Self {
        Self {
            output,
            statistics: sandbox.read_json("s.json"),
        }
    }

    /// Returns the mean of the last probe whose name starts with `prefix`.
    #[track_caller]
    pub(crate) fn get_mean(&self, prefix: &str) -> f64 {
        let line = self.output.lines().rfind(|line| line.starts_with(prefix));
        let mean = line.and_then(|line| line.rsplit(' ').next()?.parse().ok());
        mean.unwrap_or_else(|| panic!("no {prefix} in {}", self.output))
    }

    /// Returns the statistic at the JSON pointer `pointer`.
    #[track_caller]
    pub(crate) fn get_statistic(&self, pointer: &str) -> f64 {
        self.statistics
            .pointer(pointer)
            .and_then(Value::as_f64)
            .expect(pointer)
    }
}

/// Runs `script` in a guest that has far memory as /dev/dax0.0.
#[track_caller]
pub(crate) fn measure_on_devdax(sandbox: &Sandbox, options: &str, script: &str) -> Measurements {
    let output = run_script(
        sandbox,
        &format!("--pmem devdax --stats s.json {options}"),
        script,
    );
    Measurements::new(sandbox, output.stdout)
}

/// Prints the relative error of `actual`, and asserts that it is at most `tolerance` percent.
#[track_caller]
pub(crate) fn assert_within_percent(tolerance: f64, actual: f64, expected: f64, label: &str) {
    let error = 100.0 * (actual / expected - 1.0);
    println!("{label}: {actual:.2} for {expected:.2}, {error:+.2}%");
    assert!(
        error.abs() <= tolerance,
        "{label}: {actual} is {error:+.2}% from {expected}"
    );
}

/// Calls `operation` while four other threads spin.
pub(crate) fn run_on_busy_host<T: Send>(operation: impl FnOnce() -> T + Send) -> T {
    let is_finished = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !is_finished.load(Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let result = scope.spawn(operation).join();
        is_finished.store(true, Relaxed);
        result.unwrap()
    })
}
