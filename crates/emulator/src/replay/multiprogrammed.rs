//! Replays several traces concurrently, and each of them alone as a baseline.

use std::path::PathBuf;

use pcmdimm_device::{Device, OpenMode};
use pcmdimm_trace::{CoreOutcome, Format, MultiprogrammedReplay, Replay, TraceError};
use pcmdimm_units::Time;

use super::block_region::{is_stream, resize_for_files};
use super::error::Error;
use super::hooks::{OpenTrace, ReplayHooks, ReplayStage, check_progress};
use super::options::ReplayOptions;
use super::single::ReplayReport;

/// The traces of a replay, opened for one stage.
struct TraceSet {
    names: Vec<String>,
    formats: Vec<Format>,
    replays: Vec<Replay>,
    stores_data: bool,
}

/// Replays each trace at `paths` alone as a baseline, and then all concurrently, one on each core.
/// Returns the concurrent run's statistics. The baselines are skipped with `power_cut`. Fails if a
/// path is a stream, which cannot be reread.
pub(crate) fn run_multiprogrammed(
    paths: &[PathBuf],
    mut options: ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<ReplayReport, Error> {
    if let Some(path) = paths.iter().find(|path| is_stream(path)) {
        return Err(Error::NotAFile(path.clone()));
    }
    resize_for_files(paths, &mut options, hooks)?;
    let options = &options;
    // The baselines run first, so that they see an image in the same state as the concurrent run.
    // A power cut ends a core earlier when it runs alone, so the times would not be comparable.
    let alone = if options.power_cut {
        Vec::new()
    } else {
        measure_baselines(paths, options, hooks)?
    };

    let mut traces = TraceSet::open(paths, options, hooks)?;
    let (mut device, ()) = options
        .open_device(traces.stores_data)?
        .try_or_shut_down(|device| hooks.start_recording(device).map_err(Error::Hook))?;
    let outcomes = traces.run_replays(None, &mut device, options, hooks);
    let is_complete = outcomes
        .as_ref()
        .is_ok_and(|cores| cores.iter().all(|core| !core.outcome.interrupted));
    let statistics = options.power_off(device, is_complete);
    let outcomes = outcomes?;
    let mut statistics = statistics?;
    let cores =
        outcomes
            .iter()
            .enumerate()
            .map(|(core, shared_outcome)| pcmdimm_trace::CoreResult {
                name: &traces.names[core],
                format: traces.formats[core],
                shared_outcome,
                solo_time: alone.get(core).copied().filter(|_| is_complete),
            });
    pcmdimm_trace::add_core_sections(&mut statistics, &cores.collect::<Vec<_>>());
    if !traces.stores_data && outcomes.iter().any(|core| core.outcome.data_bytes > 0) {
        statistics.add_warning(pcmdimm_trace::DATA_NOT_STORED_WARNING);
    }
    Ok(ReplayReport {
        statistics,
        is_interrupted: !is_complete,
    })
}

/// Replays each trace alone, without changing any image, and returns the elapsed times.
fn measure_baselines(
    paths: &[PathBuf],
    options: &ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<Vec<Time>, Error> {
    let mut times = Vec::new();
    for core in 0..paths.len() {
        let mut traces = TraceSet::open(paths, options, hooks)?;
        let mut device = if options.has_existing_image() {
            Device::open(&options.device.clone().open_mode(OpenMode::ReadOnly))?
        } else if traces.stores_data {
            Device::new(options.device.resolve_settings()?)?
        } else {
            Device::without_data(options.device.resolve_settings()?)?
        };
        let outcomes = traces.run_replays(Some(core), &mut device, options, hooks)?;
        times.extend(outcomes.iter().map(|outcome| outcome.elapsed));
    }
    Ok(times)
}

impl TraceSet {
    fn open(
        paths: &[PathBuf],
        options: &ReplayOptions,
        hooks: &mut impl ReplayHooks,
    ) -> Result<Self, Error> {
        let mut traces = Self {
            names: Vec::new(),
            formats: Vec::new(),
            replays: Vec::new(),
            stores_data: options.image.is_some(),
        };
        for path in paths {
            let OpenTrace { name, reader } = hooks.open_trace(path)?;
            traces.stores_data |= reader.carries_data();
            traces.names.push(name);
            traces.formats.push(reader.format());
            traces.replays.push(Replay::new(reader));
        }
        Ok(traces)
    }

    /// Replays all traces on `device`, or only the one of `only_core`. This consumes the readers,
    /// so the set must be reopened for another stage.
    fn run_replays(
        &mut self,
        only_core: Option<usize>,
        device: &mut Device,
        options: &ReplayOptions,
        hooks: &mut impl ReplayHooks,
    ) -> Result<Vec<CoreOutcome>, Error> {
        let replays = self
            .replays
            .drain(..)
            .map(|replay| options.configure_replay(replay, device));
        let mut replay = MultiprogrammedReplay::new(replays);
        let mut stage = ReplayStage::Multiprogrammed;
        if let Some(core) = only_core {
            replay = replay.only_core(core);
            stage = ReplayStage::Alone { core };
        }
        hooks.begin_stage(stage)?;
        let outcomes = replay.run_with_progress(device, |device, issued_count| {
            check_progress(hooks, device, issued_count)
        });
        hooks.end_stage();
        outcomes.map_err(|error| match error {
            TraceError::CoreFailed { core, cause } => Error::Trace {
                name: self.names[core].clone(),
                source: *cause,
            },
            other => Error::Multiprogrammed(other),
        })
    }
}
