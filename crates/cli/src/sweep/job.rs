//! One run of a sweep: one workload on one design.

use std::fs::File;
use std::ops::ControlFlow;

use pcmdimm_device::{Device, Statistics};
use pcmdimm_trace::{Replay, TraceReader, WorkloadGenerator, add_trace_section};
use pcmdimm_units::Size;
use twox_hash::XxHash64;

use super::error::SweepError;
use super::grid::Design;
use super::input::{InputSource, SweepInput};

pub(super) struct SweepJob<'a> {
    pub(super) input: &'a SweepInput,
    pub(super) design: &'a Design,
    warmup_count: u64,
    /// The design's `block.size`, enlarged for the input unless the user has set it.
    block_size: Size,
    /// A hash of everything that a replay's result depends on. For a guest, it does not cover the
    /// data files that the command reads.
    pub(super) cache_key: u64,
}

impl<'a> SweepJob<'a> {
    /// Creates the job that runs `input` on `design`. Its cache key includes `executable_hash`, the
    /// hash of this program. Fails if the design has an explicit `block.size` that is too small for
    /// `input`.
    pub(super) fn new(
        input: &'a SweepInput,
        design: &'a Design,
        warmup_count: u64,
        executable_hash: u64,
    ) -> Result<Self, SweepError> {
        let block_size = input
            .block_demand
            .select_size(
                design.settings.controller.block.size,
                design.is_block_size_explicit,
            )
            .map_err(|error| SweepError::with_context(format_job_name(input, design), error))?;
        let parameters = serde_json::to_vec(&(&input.fingerprint, &design.settings, warmup_count))?;
        let cache_key = XxHash64::oneshot(executable_hash, &parameters);
        Ok(Self {
            input,
            design,
            warmup_count,
            block_size,
            cache_key,
        })
    }

    /// Runs the job. A replay polls `is_canceled`, and returns `None` if that stops it early.
    pub(super) fn run(
        &self,
        is_canceled: impl Fn() -> bool,
    ) -> Result<Option<Statistics>, SweepError> {
        let mut settings = self.design.settings.clone();
        settings.controller.block.size = self.block_size;
        let mut format = None;
        let mut carries_data = false;
        let replay = match &self.input.source {
            InputSource::Guest(workload) => return workload.run(&settings).map(Some),
            InputSource::Generator(workload) => {
                Replay::new(WorkloadGenerator::new(workload, settings.seed()))
            }
            InputSource::Trace {
                path,
                format: requested_format,
            } => {
                let reader =
                    TraceReader::with_file_name(File::open(path)?, path, *requested_format)?;
                format = Some(reader.format());
                carries_data = reader.carries_data();
                Replay::new(reader)
            }
        };
        let mut device = if carries_data {
            Device::new(settings.clone())?
        } else {
            Device::without_data(settings.clone())?
        };
        let outcome = replay
            .settings(&settings.trace)
            .cpu(&settings.cpu)
            .warmup(self.warmup_count)
            .read_ahead(false)
            .run_with_progress(&mut device, |_, _| {
                if is_canceled() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })?;
        let mut statistics = device.shut_down()?;
        add_trace_section(&mut statistics, &self.input.name, format, &outcome);
        Ok((!outcome.interrupted).then_some(statistics))
    }
}

/// Formats the name by which error messages refer to a job.
pub(super) fn format_job_name(input: &SweepInput, design: &Design) -> String {
    format!("{} on {}", input.name, design.name)
}
