//! The errors of a sweep.

use std::io;
use std::path::PathBuf;

use pcmdimm_device::statistics::result_file::ResultFileError;
use pcmdimm_trace::TraceError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SweepError {
    #[error("{0} is varied twice; list all of its values in one --vary")]
    DuplicateAxis(String),
    #[error("--vary profile cannot be combined with --profile or --config")]
    ConflictingProfiles,
    #[error("a sweep has at most {limit} runs; vary fewer values")]
    TooManyRuns { limit: usize },
    #[error(
        "--baseline cannot override trace.* or cpu.* settings, which it shares with the designs; use --set"
    )]
    BaselineOverridesSharedSetting,

    #[error("{0} is not a file; a sweep reads its trace once for each design, so save it first")]
    TraceNotAFile(String),
    #[error("cannot read /proc/self/exe, whose hash identifies the runs that may be reused")]
    UnreadableExecutable,

    #[error("{} is not the --out directory of a sweep", .0.display())]
    NotAnOutputDirectory(PathBuf),
    #[error("cannot create the directory {}", path.display())]
    CreateDirectory { path: PathBuf, source: io::Error },

    #[error("the command exited with status {status}\n{output}")]
    CommandFailed { status: u8, output: String },
    #[error("the command never reset the statistics, so --fast-forward left nothing to measure")]
    NeverMeasured,

    #[error("{}: {cause}; remove the file to repeat its run", path.display())]
    MissingMetric {
        path: PathBuf,
        cause: pcmdimm_report::MissingMetric,
    },

    /// Prefixes `source` with the name of the design, trace, run or file that it concerns.
    #[error("{name}")]
    Context { name: String, source: Box<Self> },

    #[error(transparent)]
    Device(#[from] pcmdimm_device::Error),
    #[error(transparent)]
    Trace(#[from] TraceError),
    #[error(transparent)]
    Emulator(#[from] pcmdimm_emulator::Error),
    #[error(transparent)]
    Guest(#[from] pcmdimm_guest::Error),
    #[error(transparent)]
    MachineFactory(Box<dyn std::error::Error + Send + Sync>),
    #[error(transparent)]
    ResultFile(#[from] ResultFileError),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl SweepError {
    pub(super) fn with_context(name: impl Into<String>, source: impl Into<Self>) -> Self {
        Self::Context {
            name: name.into(),
            source: Box::new(source.into()),
        }
    }
}
