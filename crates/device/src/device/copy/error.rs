//! The errors of importing and exporting a region.

use std::io;
use std::path::PathBuf;

use pcmdimm_controller::SubmitError;

use crate::error::Error;

/// Why a region cannot be imported or exported.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum CopyError {
    #[error("the module was made without that region; `pcmdimm image info` lists its regions")]
    EmptyRegion,
    #[error("cannot read {}: {error}", path.display())]
    Read { path: PathBuf, error: io::Error },
    #[error("cannot write {}: {error}", path.display())]
    Write { path: PathBuf, error: io::Error },
    #[error("{} has {len} bytes, but the region only {capacity}; make a larger module", path.display())]
    TooLarge {
        path: PathBuf,
        len: u64,
        capacity: u64,
    },
    #[error("the input is longer than the region, which now holds its first {capacity} bytes")]
    Overflowed { capacity: u64 },
    #[error("the line at {0:#x} cannot store its data")]
    Unwritable(u64),
    #[error("the module cannot read its line at {0:#x}; --zero-unreadable exports the rest")]
    Unreadable(u64),
    #[error("interrupted; {} is unchanged", path.display())]
    ExportInterrupted { path: PathBuf },
    #[error("interrupted; the region holds only the first {byte_count} bytes of the input")]
    ImportInterrupted { byte_count: u64 },
    #[error(transparent)]
    Rejected(#[from] SubmitError),
    #[error(transparent)]
    Device(#[from] Error),
}
