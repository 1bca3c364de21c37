//! The hooks through which a replay's caller opens files and reports progress.

use std::ops::ControlFlow;
use std::path::Path;

use pcmdimm_device::Device;
use pcmdimm_trace::TraceReader;

use super::error::HookError;

/// An open trace, positioned at its start.
pub struct OpenTrace {
    /// The trace's name in messages and statistics.
    pub name: String,
    /// The reader of its records.
    pub reader: TraceReader,
}

/// One stage of a replay.
#[derive(Clone, Copy)]
pub enum ReplayStage {
    /// A generated workload.
    Workload {
        /// The number of requests that it generates.
        request_count: u64,
    },
    /// The only trace.
    Trace,
    /// One of several traces, run alone as a baseline.
    Alone {
        /// The index of the trace and of its core.
        core: usize,
    },
    /// All traces, run concurrently.
    Multiprogrammed,
}

/// The callbacks of a replay.
pub trait ReplayHooks {
    /// Opens the trace at `path`. All traces are reopened, in order, before each stage.
    fn open_trace(&mut self, path: &Path) -> Result<OpenTrace, HookError>;

    /// Attaches any recorders to `device`, the module whose statistics are the result.
    fn start_recording(&mut self, device: &mut Device) -> Result<(), HookError>;

    /// Called before `stage` issues its first request.
    fn begin_stage(&mut self, stage: ReplayStage) -> Result<(), HookError>;

    /// Called periodically with the number of requests that the stage has issued. Returns whether
    /// to continue.
    fn report_progress(&mut self, issued_count: u64) -> bool;

    /// Called after each stage, and after each pass over a trace that only sizes the block region.
    fn end_stage(&mut self);
}

/// Reports progress, and stops the replay if the caller requests that or the image has failed.
pub(super) fn check_progress(
    hooks: &mut impl ReplayHooks,
    device: &Device,
    issued_count: u64,
) -> ControlFlow<()> {
    if hooks.report_progress(issued_count) && device.storage_error().is_none() {
        ControlFlow::Continue(())
    } else {
        ControlFlow::Break(())
    }
}
