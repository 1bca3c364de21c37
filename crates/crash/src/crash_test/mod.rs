//! The implementation of `pcmdimm crash-test`: it records a workload, checks its crash images and
//! those of its recoveries, and manages the files for shards and reproductions.
//!
//! This module is internal to pcmdimm, and may change in any release.

mod device;
mod error;
mod observer;
mod options;
mod output_directory;
mod plan_runner;
mod recorders;
mod recovery;
mod shards;
mod stages;

pub use error::{CallerError, CrashTestError};
pub use observer::{CrashTestEvent, CrashTestObserver};
pub use options::{CrashTestOptions, ShardSelection};
pub use output_directory::SavedRecording;
pub use recovery::RecoveryFindings;
pub use stages::{CrashTestOutcome, run};
