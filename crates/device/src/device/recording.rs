//! Files that record a running module, such as a trace of its requests or a timeline of its work.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use pcmdimm_controller::{Controller, LogEntry, Request};
use pcmdimm_units::Time;

use crate::atomic_file::PRIVATE_MODE;
use crate::backing::BackingStorage;
use crate::error::Error;

/// Writes a module's activity to a file. See [`Device::add_recorder`](crate::Device::add_recorder).
pub trait Recorder: Send {
    /// Returns whether [`Self::record_log_entry`] is needed. The controller's log costs host time.
    fn needs_log(&self) -> bool {
        false
    }

    /// Records a request that the module accepted at the time `accepted`.
    fn record_request(&mut self, _accepted: Time, _request: &Request<'_>) {}

    /// Records that the statistics were reset at the time `now`.
    fn record_reset(&mut self, _now: Time) {}

    /// Records a transaction or a bank command.
    fn record_log_entry(&mut self, _entry: &LogEntry) {}

    /// Completes the file, and returns the first error from writing it.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

/// The recorders of a device, each with the path of its file.
#[derive(Default)]
pub(super) struct RecorderSet {
    recorders: Vec<(PathBuf, Box<dyn Recorder>)>,
    needs_log: bool,
}

impl RecorderSet {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.recorders.is_empty()
    }

    /// Adds the recorder that `create` returns for `path`, and enables the log of `controller` if
    /// the recorder needs it. A missing file is first created with [`PRIVATE_MODE`].
    pub(super) fn add_recorder<R: Recorder + 'static>(
        &mut self,
        path: &Path,
        create: impl FnOnce(&Path) -> io::Result<R>,
        controller: &mut Controller<BackingStorage>,
    ) -> Result<(), Error> {
        // A named pipe must be opened only once, or its reader would see the end of the file.
        if !path.exists() {
            File::options()
                .append(true)
                .create(true)
                .mode(PRIVATE_MODE)
                .open(path)
                .map_err(to_recording_error(path))?;
        }
        let recorder = create(path).map_err(to_recording_error(path))?;
        if recorder.needs_log() {
            self.needs_log = true;
            // The first call enables the log.
            controller.take_log();
        }
        self.recorders.push((path.into(), Box::new(recorder)));
        Ok(())
    }

    pub(super) fn record_request(&mut self, accepted: Time, request: &Request<'_>) {
        for (_, recorder) in &mut self.recorders {
            recorder.record_request(accepted, request);
        }
    }

    pub(super) fn record_reset(&mut self, now: Time) {
        for (_, recorder) in &mut self.recorders {
            recorder.record_reset(now);
        }
    }

    /// Passes the new entries of the log of `controller` to the recorders, if any needs them.
    pub(super) fn drain_log(&mut self, controller: &mut Controller<BackingStorage>) {
        if !self.needs_log {
            return;
        }
        for entry in controller.take_log() {
            for (_, recorder) in &mut self.recorders {
                recorder.record_log_entry(&entry);
            }
        }
    }

    /// Completes every file, even after a failure, and returns the first error.
    pub(super) fn finish_all(self) -> Result<(), Error> {
        let mut result = Ok(());
        for (path, recorder) in self.recorders {
            result = result.and(recorder.finish().map_err(to_recording_error(&path)));
        }
        result
    }
}

/// Returns a function for `map_err` that adds the recording's `path` to an I/O error.
fn to_recording_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Recording {
        path: path.into(),
        cause: cause.into(),
    }
}

impl fmt::Debug for RecorderSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecorderSet").finish_non_exhaustive()
    }
}
