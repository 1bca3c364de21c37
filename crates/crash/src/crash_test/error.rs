//! Errors that end a crash test.

use std::io;
use std::path::PathBuf;

use pcmdimm_device::statistics::result_file;

/// An error from one of the caller's callbacks.
pub type CallerError = Box<dyn std::error::Error + Send + Sync>;

/// An error whose message, with those of its sources, names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants and fields")]
pub enum CrashTestError {
    #[error("system memory keeps nothing at a power cut; use --pmem fsdax, devdax or raw")]
    SystemMemory,
    #[error("stores cannot be recorded {0}")]
    PluginUnavailable(String),
    #[error("recoveries cannot be recorded {0}; to test without them, use --recoveries 0")]
    PluginUnavailableForRecovery(String),
    #[error(
        "a crash test needs one namespace of all far memory, as --pmem fsdax, devdax or raw makes \
         it in a new image"
    )]
    LabeledNamespace,
    #[error(
        "--run changed nothing in far memory, so there is nothing to test; keep the workload's \
         data under /mnt/pmem, or on the device of --pmem"
    )]
    NoStores,

    #[error("cannot create the directory {}; name another with --out: {error}", path.display())]
    CreateOutputDirectory { path: PathBuf, error: io::Error },
    #[error("cannot use the recording {}", path.display())]
    LoadRecording { path: PathBuf, source: Box<Self> },
    #[error("cannot keep the image as {}", path.display())]
    SaveImage { path: PathBuf, source: Box<Self> },

    #[error("cannot use {}: {error}", path.display())]
    Lock { path: PathBuf, error: io::Error },
    #[error("cannot remove {}: {error}", path.display())]
    Remove { path: PathBuf, error: io::Error },
    #[error(
        "{} holds no shard of this campaign; give --merge the same options as they had",
        .0.display()
    )]
    NoShards(PathBuf),
    #[error(
        "cannot read {}; run shard {number}/{count}, or copy its file into {}",
        path.display(), directory.display()
    )]
    ReadShard {
        path: PathBuf,
        number: u64,
        count: u64,
        directory: PathBuf,
        source: Box<Self>,
    },
    #[error(
        "shards 1 and {0} checked different recordings; let all shards share --out, or record \
         once with --max-images 0 and give each --recording"
    )]
    DifferentRecordings(u64),

    #[error(transparent)]
    Campaign(#[from] crate::error::Error),
    #[error(transparent)]
    Device(#[from] pcmdimm_device::Error),
    #[error(transparent)]
    Submit(#[from] pcmdimm_device::SubmitError),
    #[error(transparent)]
    Emulator(#[from] pcmdimm_emulator::Error),
    #[error(transparent)]
    File(#[from] result_file::ResultFileError),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Caller(#[from] CallerError),
}
