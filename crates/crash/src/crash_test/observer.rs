//! The callbacks through which a crash test reports progress and detects an interrupt.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use pcmdimm_guest::pmem::Namespace;

use super::error::CallerError;
use super::output_directory::SavedRecording;
use crate::FailureReport;

/// A step in the progress of a crash test.
#[expect(missing_docs, reason = "the fields' names describe them")]
pub enum CrashTestEvent<'a> {
    /// The module's image did not exist, and was created blank at this path.
    ImageCreated(&'a Path),
    /// The workload is about to be recorded on this namespace.
    RecordingStarted(Namespace),
    /// Another shard is recording.
    WaitingForRecording,
    /// A round of checks starts, for the workload or for one recovery.
    RoundStarted { image_count: usize },
    /// A crash image was checked. The counts are for the current round.
    ImageChecked {
        checked_count: usize,
        image_count: usize,
        failed_count: usize,
    },
    /// The current round has ended.
    RoundFinished,
    /// The totals of the workload's round. The run counts are executions of the checker.
    Throughput {
        image_count: usize,
        elapsed: Duration,
        host_run_count: usize,
        guest_run_count: usize,
    },
    /// A crash image was saved as a module at this path.
    ImageSaved(&'a Path),
    /// A crash image was not saved, because this path exists.
    ImageExists(&'a Path),
}

/// The caller's side of a crash test.
pub trait CrashTestObserver {
    /// Reports progress.
    fn on_event(&mut self, event: CrashTestEvent<'_>);

    /// Reports the first failure of each cause, with the `recording` that reproduces it.
    fn on_failure(
        &mut self,
        failure: &FailureReport,
        recording: Option<&SavedRecording>,
    ) -> Result<(), CallerError>;

    /// Creates the destination for one output stream of the setup script and the workload.
    fn create_output_writer(&self) -> Box<dyn Write>;

    /// Returns a flag that makes the test fail with [`Interrupted`](crate::Error::Interrupted) at
    /// its next check. It is called just before the first check, since nothing earlier tests it.
    fn install_interrupt_flag(&mut self) -> io::Result<Arc<AtomicBool>>;
}
