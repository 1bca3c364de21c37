//! Small workloads whose metrics can be calculated by hand, replayed as `pcmdimm replay` does.
//!
//! An `input` is the text of a trace, or a generated workload after the prefix `g:`. A `module` is
//! the name of a profile followed by assignments.

mod comparisons;
mod energy;
mod lifetime;
mod near_start;
mod reset;
mod time;

use std::io::Cursor;

use pcmdimm_controller::ModelStatistics;
use pcmdimm_device::{Device, Statistics};
use pcmdimm_trace::{Replay, TraceReader, WorkloadGenerator};

use crate::parse_options;

const RANDOM_PERSISTS: &str = "g:random,writes=100%,persistent=true,footprint=100MiB,count=30k";

fn create_replay(input: &str, device: &Device) -> Replay {
    let replay = match input.strip_prefix("g:") {
        Some(workload) => Replay::new(WorkloadGenerator::new(&workload.parse().unwrap(), 0)),
        None => Replay::new(TraceReader::new(Cursor::new(input.to_owned()), None).unwrap()),
    };
    let settings = device.settings();
    replay.settings(&settings.trace).cpu(&settings.cpu)
}

/// Replays `input` on `device`, and shuts it down.
fn replay_on_device(input: &str, mut device: Device) -> Statistics {
    create_replay(input, &device).run(&mut device).unwrap();
    device.shut_down().unwrap()
}

/// Replays `input` on a new `module` that stores no data.
fn replay_input(input: &str, module: &str) -> ModelStatistics {
    let device = Device::open_without_data(&parse_options(module)).unwrap();
    replay_on_device(input, device).model().clone()
}

/// Builds a trace from the result of `format_line` for each index below `line_count`.
fn build_trace(line_count: u64, format_line: impl Fn(u64) -> String) -> String {
    (0..line_count)
        .map(|index| format_line(index) + "\n")
        .collect()
}

/// Builds a trace of ten persistent writes to the same line.
fn build_ten_persists() -> String {
    "P 0x1c0\n".repeat(10)
}
