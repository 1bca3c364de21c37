//! The workloads of a sweep.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use pcmdimm_trace::{BlockDemand, Format, TraceReader, Workload};

use super::error::SweepError;
use super::guest::GuestWorkload;
use super::hash::hash_file;

/// A workload that can be run repeatedly, once for each design.
pub(crate) struct SweepInput {
    pub(super) name: String,
    /// Identifies the workload in the keys of cached runs. That of a trace depends on its format
    /// and contents, but not on its path.
    pub(super) fingerprint: String,
    pub(super) block_demand: BlockDemand,
    pub(super) source: InputSource,
}

pub(super) enum InputSource {
    Trace {
        path: PathBuf,
        format: Option<Format>,
    },
    Generator(Workload),
    Guest(GuestWorkload),
}

impl SweepInput {
    /// Reads the whole trace to hash it and to size the block region. If `format` is `None`, it is
    /// detected.
    pub(crate) fn from_trace(path: &Path, format: Option<Format>) -> Result<Self, SweepError> {
        let name = path.display().to_string();
        if name == "-"
            || !fs::metadata(path)
                .map_err(|error| SweepError::with_context(&name, error))?
                .is_file()
        {
            return Err(SweepError::TraceNotAFile(name));
        }
        let (fingerprint, block_demand) =
            inspect_trace(path, format).map_err(|error| SweepError::with_context(&name, error))?;
        Ok(Self {
            name,
            fingerprint,
            block_demand,
            source: InputSource::Trace {
                path: path.into(),
                format,
            },
        })
    }

    /// Creates an input that runs `workload` in a guest, and hashes the programs that it names.
    /// Calls the machine factory once, so that an invalid option fails before any run starts.
    pub(crate) fn from_guest(workload: GuestWorkload) -> Result<Self, SweepError> {
        (workload.machine_factory)().map_err(SweepError::MachineFactory)?;
        Ok(Self {
            name: workload.to_argv_strings().join(" "),
            fingerprint: workload.compute_fingerprint(),
            block_demand: BlockDemand::default(),
            source: InputSource::Guest(workload),
        })
    }

    pub(crate) fn from_generator(workload: &Workload) -> Self {
        Self {
            name: workload.to_string(),
            fingerprint: workload.to_string(),
            block_demand: BlockDemand::default(),
            source: InputSource::Generator(workload.clone()),
        }
    }

    pub(super) fn is_guest(&self) -> bool {
        matches!(self.source, InputSource::Guest(_))
    }
}

/// Returns the trace's fingerprint, and its demand on the block region.
fn inspect_trace(path: &Path, format: Option<Format>) -> Result<(String, BlockDemand), SweepError> {
    let reader = TraceReader::with_file_name(File::open(path)?, path, format)?;
    let fingerprint = format!("{} {:016x}", reader.format(), hash_file(path)?);
    Ok((fingerprint, reader.measure_block_demand()?))
}
