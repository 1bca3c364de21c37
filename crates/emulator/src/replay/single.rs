//! Replays one trace or one generated workload.

use std::path::Path;

use pcmdimm_device::{Device, Statistics};
use pcmdimm_trace::{Format, Replay, Workload, WorkloadGenerator};

use super::block_region::open_trace_and_resize;
use super::error::Error;
use super::hooks::{OpenTrace, ReplayHooks, ReplayStage, check_progress};
use super::options::ReplayOptions;

/// The result of a replay.
pub struct ReplayReport {
    /// The module's final statistics.
    pub statistics: Statistics,
    /// Whether the replay was stopped before the end of its input.
    pub is_interrupted: bool,
}

/// A replay whose input and module are open.
struct PreparedReplay {
    name: String,
    format: Option<Format>,
    stores_data: bool,
    replay: Replay,
    device: Device,
}

/// Runs the generated `workload` on a module that stores no data.
pub fn run_workload(
    workload: &Workload,
    options: &ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<ReplayReport, Error> {
    let device = options.open_device(false)?;
    let replay = Replay::new(WorkloadGenerator::new(workload, device.settings().seed()));
    let prepared = PreparedReplay {
        name: workload.to_string(),
        format: None,
        stores_data: false,
        replay,
        device,
    };
    run_prepared(
        prepared,
        ReplayStage::Workload {
            request_count: workload.count(),
        },
        options,
        hooks,
    )
}

/// Replays the trace at `path`. It is opened before the module, so an invalid file creates no
/// image.
pub(crate) fn run_trace(
    path: &Path,
    mut options: ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<ReplayReport, Error> {
    let OpenTrace { name, reader } = open_trace_and_resize(path, &mut options, hooks)?;
    let stores_data = reader.carries_data() || options.image.is_some();
    let prepared = PreparedReplay {
        name,
        format: Some(reader.format()),
        stores_data,
        device: options.open_device(stores_data)?,
        replay: Replay::new(reader),
    };
    run_prepared(prepared, ReplayStage::Trace, &options, hooks)
}

/// Runs `prepared` as `stage`, switches its module off, and completes the statistics.
fn run_prepared(
    prepared: PreparedReplay,
    stage: ReplayStage,
    options: &ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<ReplayReport, Error> {
    let PreparedReplay {
        name,
        format,
        stores_data,
        replay,
        device,
    } = prepared;
    let (mut device, ()) = device.try_or_shut_down(|device| {
        hooks
            .start_recording(device)
            .and_then(|()| hooks.begin_stage(stage))
            .map_err(Error::Hook)
    })?;
    let replay = options.configure_replay(replay, &device);
    let outcome = replay.run_with_progress(&mut device, |device, issued_count| {
        check_progress(hooks, device, issued_count)
    });
    let is_complete = outcome.as_ref().is_ok_and(|outcome| !outcome.interrupted);
    let statistics = options.power_off(device, is_complete);
    hooks.end_stage();
    let outcome = outcome.map_err(|source| Error::Trace {
        name: name.clone(),
        source,
    })?;
    let mut statistics = statistics?;

    pcmdimm_trace::add_trace_section(&mut statistics, &name, format, &outcome);
    if outcome.data_bytes > 0 && !stores_data {
        statistics.add_warning(pcmdimm_trace::DATA_NOT_STORED_WARNING);
    }
    Ok(ReplayReport {
        statistics,
        is_interrupted: outcome.interrupted,
    })
}
