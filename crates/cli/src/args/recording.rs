//! The options that record a module's requests as a trace or a timeline.

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use pcmdimm_device::{Device, DeviceOptions};
use pcmdimm_trace::{PerfettoWriter, TraceFile, TraceWriter};

use crate::files::{OutputFile, ResultFormat, is_same_file};

const TRACE_FORMAT: ResultFormat = ResultFormat {
    name: "a trace that pcmdimm recorded",
    matches_header: |header| {
        TraceFile::decompress_prefix(header).starts_with(TraceWriter::SIGNATURE.as_bytes())
    },
};

const PERFETTO_FORMAT: ResultFormat = ResultFormat {
    name: "a Perfetto trace that pcmdimm wrote",
    matches_header: |header| {
        TraceFile::decompress_prefix(header).starts_with(PerfettoWriter::SIGNATURE.as_bytes())
    },
};

#[derive(clap::Args)]
#[command(next_help_heading = "Recording")]
pub(crate) struct RecordingArgs {
    /// Write the module's requests as a trace for `pcmdimm replay` (compressed if .gz or .zst)
    #[arg(long, value_name = "TRACE")]
    record: Option<PathBuf>,

    /// Include the data of each write in that trace
    #[arg(long, requires = "record")]
    record_data: bool,

    /// Write every transaction and bank command as a timeline for ui.perfetto.dev (compressed
    /// if .gz)
    #[arg(long, value_name = "FILE")]
    perfetto: Option<PathBuf>,
}

impl RecordingArgs {
    /// Attaches the requested recorders to `device`. Their files are finalized when it powers off.
    pub(crate) fn attach_recorders(&self, device: &mut Device) -> anyhow::Result<()> {
        if let Some(path) = &self.record {
            validate_recording_path(path, TRACE_FORMAT)?;
            device.add_recorder(path, |path| TraceWriter::create(path, self.record_data))?;
        }
        if let Some(path) = &self.perfetto {
            validate_recording_path(path, PERFETTO_FORMAT)?;
            device.add_recorder(path, |path| PerfettoWriter::create(path))?;
        }
        Ok(())
    }

    /// Powers a device on and attaches the recorders. If that fails, it is shut down cleanly.
    pub(crate) fn open_device(&self, options: &DeviceOptions) -> anyhow::Result<Device> {
        let (device, ()) =
            Device::open(options)?.try_or_shut_down(|device| self.attach_recorders(device))?;
        Ok(device)
    }

    /// Returns whether a recorder would overwrite the file `input`.
    pub(crate) fn would_overwrite(&self, input: &Metadata) -> bool {
        self.record
            .iter()
            .chain(&self.perfetto)
            .any(|path| is_same_file(path, input))
    }
}

/// Checks `path` as [`OutputFile::prepare`] does, and rejects `-`.
pub(crate) fn validate_recording_path(path: &Path, format: ResultFormat) -> anyhow::Result<()> {
    ensure!(
        !OutputFile::prepare(path, format)?.is_stdout(),
        "cannot record to standard output; name a file or a named pipe"
    );
    Ok(())
}
