//! Sizes the block region to the traces, before the module is opened.

use std::path::Path;

use pcmdimm_trace::{BlockDemand, TraceError};

use super::error::Error;
use super::hooks::{OpenTrace, ReplayHooks};
use super::options::ReplayOptions;

/// Whether `path` can be read only once.
pub(super) fn is_stream(path: &Path) -> bool {
    path == Path::new("-") || !path.is_file() && path.exists()
}

/// Opens the only trace of a replay, and enlarges `block.size` in `options` for it. A block trace
/// from a stream is first buffered in a temporary file, unless the size is fixed.
pub(super) fn open_trace_and_resize(
    path: &Path,
    options: &mut ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<OpenTrace, Error> {
    if !is_stream(path) {
        resize_for_files(&[path], options, hooks)?;
        return Ok(hooks.open_trace(path)?);
    }
    let mut trace = hooks.open_trace(path)?;
    // With a fixed size, the stream is replayed as it arrives, and the reader checks that it fits.
    if trace.reader.format().is_block_trace() && !options.is_block_size_fixed() {
        let buffer_file = tempfile::tempfile().map_err(TraceError::Buffering);
        let demand = buffer_file.and_then(|file| trace.reader.buffer_and_measure(file));
        let demand = demand.map_err(|source| Error::Trace {
            name: trace.name.clone(),
            source,
        })?;
        resize_for_demand(demand, &trace.name, options)?;
    }
    Ok(trace)
}

/// Enlarges `block.size` in `options` for the largest demand among the trace files at `paths`.
pub(super) fn resize_for_files(
    paths: &[impl AsRef<Path>],
    options: &mut ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<(), Error> {
    let mut demands = Vec::new();
    for path in paths {
        let OpenTrace { name, reader } = hooks.open_trace(path.as_ref())?;
        let demand = reader.measure_block_demand();
        hooks.end_stage();
        let demand = demand.map_err(|source| Error::Trace {
            name: name.clone(),
            source,
        })?;
        demands.push((demand, name));
    }
    let (max_demand, name) = demands.into_iter().max().unwrap_or_default();
    resize_for_demand(max_demand, &name, options)
}

/// Sets `block.size` in `options` to hold `demand`, the disk space that the trace `trace_name`
/// accesses. Does nothing for an empty demand, and fails if the size is fixed and too small.
fn resize_for_demand(
    demand: BlockDemand,
    trace_name: &str,
    options: &mut ReplayOptions,
) -> Result<(), Error> {
    if demand == BlockDemand::default() {
        return Ok(());
    }
    let configured_size = options.device.resolve_settings()?.controller.block.size;
    let size = demand
        .select_size(configured_size, options.is_block_size_fixed())
        .map_err(|source| Error::Trace {
            name: trace_name.into(),
            source,
        })?;
    options.device = options
        .device
        .clone()
        .set(format!("block.size={}", size.bytes()));
    Ok(())
}
