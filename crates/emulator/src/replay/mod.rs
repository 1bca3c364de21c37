//! Runs traces or a generated workload on a module, in place of a guest, for `pcmdimm replay`.
//!
//! This module is internal to pcmdimm, and may change in any release.

mod block_region;
mod error;
mod hooks;
mod multiprogrammed;
mod options;
mod single;

use std::path::PathBuf;

pub use error::{Error, HookError};
pub use hooks::{OpenTrace, ReplayHooks, ReplayStage};
pub use options::ReplayOptions;
pub use single::{ReplayReport, run_workload};

/// Replays the traces at `paths` concurrently, one on each core.
pub fn run_traces(
    paths: &[PathBuf],
    options: &ReplayOptions,
    hooks: &mut impl ReplayHooks,
) -> Result<ReplayReport, Error> {
    match paths {
        [path] => single::run_trace(path, options.clone(), hooks),
        _ => multiprogrammed::run_multiprogrammed(paths, options.clone(), hooks),
    }
}
