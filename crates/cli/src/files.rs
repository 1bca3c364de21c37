//! Files that are named on the command line, where `-` means standard input or standard output.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pcmdimm_device::statistics::result_file::ResultFile;
pub(crate) use pcmdimm_device::statistics::result_file::ResultFormat;

use crate::output::{TextStream, write_stdout};

/// The JSON that `--stats` writes.
pub(crate) const STATISTICS_FORMAT: ResultFormat = ResultFormat {
    name: "a pcmdimm statistics file",
    matches_header: |header| {
        let text = String::from_utf8_lossy(header);
        text.trim_start().starts_with('{')
            && text.contains("\"schema\"")
            && (text.contains("\"elapsed_ns\"") || text.contains("\"config\""))
    },
};

/// Returns whether `path` is `-`.
pub(crate) fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// Opens `path` for reading, or duplicates standard input if `path` is `-`.
pub(crate) fn open_input(path: &Path) -> io::Result<File> {
    if is_standard_stream(path) {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    }
}

/// Returns whether `path` exists and is the same inode as `file`.
pub(crate) fn is_same_file(path: &Path, file: &Metadata) -> bool {
    path.metadata()
        .is_ok_and(|other| other.dev() == file.dev() && other.ino() == file.ino())
}

/// The validated destination of a result.
pub(crate) enum OutputFile {
    Stdout,
    File(ResultFile),
}

impl OutputFile {
    /// Checks that `path` is writable, and that an existing file there has `format` and so may be
    /// replaced. Creates nothing.
    pub(crate) fn prepare(path: &Path, format: ResultFormat) -> anyhow::Result<Self> {
        if is_standard_stream(path) {
            return Ok(Self::Stdout);
        }
        Ok(Self::File(ResultFile::prepare(path, format)?))
    }

    pub(crate) fn is_stdout(&self) -> bool {
        matches!(self, Self::Stdout)
    }

    pub(crate) fn write(&self, bytes: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Stdout => write_stdout(bytes),
            Self::File(file) => Ok(file.write(bytes)?),
        }
    }
}

/// The destination of an optional JSON result, such as that of `--stats`.
pub(crate) struct JsonOutput(Option<OutputFile>);

impl JsonOutput {
    /// Calls [`OutputFile::prepare`] if there is a `path`.
    pub(crate) fn prepare(path: Option<&Path>, format: ResultFormat) -> anyhow::Result<Self> {
        path.map(|path| OutputFile::prepare(path, format))
            .transpose()
            .map(Self)
    }

    /// Returns the stream on which text does not mix with the JSON.
    pub(crate) fn select_text_stream(&self) -> TextStream {
        match self.0 {
            Some(OutputFile::Stdout) => TextStream::Stderr,
            _ => TextStream::Stdout,
        }
    }

    /// Writes `value` as indented JSON. Does nothing if there is no destination.
    pub(crate) fn write(&self, value: &impl serde::Serialize) -> anyhow::Result<()> {
        let Some(file) = &self.0 else { return Ok(()) };
        file.write((serde_json::to_string_pretty(value)? + "\n").as_bytes())
    }
}
