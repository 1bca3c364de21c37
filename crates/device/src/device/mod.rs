//! [`Device`], and the parts that it is made of.
//!
//! Its methods are in three files: requests and statistics here, the life cycle in `power`, and
//! everything else in `management`. The other modules are its parts, and do not know `Device`.

mod copy;
mod journaled;
mod management;
mod parameters;
mod phases;
mod platform;
mod power;
mod recording;
mod recovery;
mod status;
mod view_file;

use std::ops::Range;
use std::path::Path;

#[cfg(doc)]
use pcmdimm_controller::Controller;
use pcmdimm_controller::{Completion, Region, Request, RequestId, Status, SubmitError};
use pcmdimm_units::Time;

pub use copy::{CopyError, for_each_allocated_page};
use journaled::JournaledController;
pub use parameters::ParameterInfo;
pub(crate) use parameters::erase_counter;
use phases::PhaseTracker;
pub use recording::Recorder;
use recording::RecorderSet;
pub use status::StatusReport;

use crate::error::Error;
use crate::settings::Settings;
use crate::statistics::document::DiskErrors;
use crate::statistics::{Health, Statistics};

/// A powered module that runs in virtual time. It takes the same requests as a [`Controller`].
///
/// With an image, a request completes only once its effect would survive a crash of this process.
/// Dropping the device, like such a crash, is a power cut.
#[derive(Debug)]
pub struct Device {
    module: JournaledController,
    recorders: RecorderSet,
    phases: PhaseTracker,
    /// Present once the block region is served as a disk.
    disk_errors: Option<DiskErrors>,
    /// Added to all statistics, also after a reset.
    warnings: Vec<String>,
    reset_count: u64,
}

/// Properties of the module.
impl Device {
    /// Returns the settings in effect.
    pub fn settings(&self) -> &Settings {
        &self.module.settings
    }

    /// Returns the counters that cover the module's whole life.
    pub fn health(&self) -> Health {
        self.module.health
    }

    /// Returns the path of the image, unless the module is temporary.
    pub fn image_path(&self) -> Option<&Path> {
        self.module.image_path()
    }

    /// Returns the format version of the image's last checkpoint, unless the module is temporary.
    pub fn image_format_version(&mut self) -> Option<u32> {
        Some(self.module.image_mut()?.format_version())
    }

    /// Returns the image's first error, if it has failed. From then on, every completion has
    /// [`Status::STORAGE_FAILED`].
    #[inline]
    pub fn storage_error(&self) -> Option<&Error> {
        self.module.storage_error()
    }

    /// Returns the addresses of `region`.
    pub fn region_range(&self, region: Region) -> Range<u64> {
        self.module.controller.region_range(region)
    }

    /// Returns the parts of `region` that were ever written, in whole 4 KiB pages and in ascending
    /// order. The rest reads as zeros.
    pub fn written_ranges(&mut self, region: Region) -> Vec<Range<u64>> {
        self.module.written_ranges(region)
    }
}

/// Requests and virtual time.
impl Device {
    /// Submits `request` at the time `now`, as [`Controller::submit`] does. With an image, a flush
    /// of the block region waits here for the host's disk.
    #[inline(always)]
    pub fn submit(&mut self, now: Time, request: Request<'_>) -> Result<RequestId, SubmitError> {
        let id = self.module.submit(now, request)?;
        if !self.recorders.is_empty() {
            self.record_request(self.now(), request);
        }
        Ok(id)
    }

    /// Submits `request`, and advances time until it completes. See [`Controller::execute`].
    pub fn execute(&mut self, request: Request<'_>) -> Result<Completion, SubmitError> {
        let completion = self.module.execute(request)?;
        self.record_request(completion.accepted, request);
        Ok(completion)
    }

    /// Passes `request`, accepted at the time `accepted`, and the controller's new log entries to
    /// the recorders. Takes `request` by value, so that the callers can keep it in registers.
    #[cold]
    fn record_request(&mut self, accepted: Time, request: Request<'_>) {
        self.recorders.record_request(accepted, &request);
        self.recorders.drain_log(&mut self.module.controller);
    }

    /// Removes and returns the oldest completion. With an image, the request's change is first
    /// written to the journal in the file.
    #[inline(always)]
    pub fn take_completion(&mut self) -> Option<Completion> {
        self.module.take_completion()
    }

    /// Fills `buffer` from `address` in no modelled time. See [`Controller::read_untimed`].
    pub fn read_untimed(&mut self, address: u64, buffer: &mut [u8]) -> Result<Status, SubmitError> {
        self.module.read_untimed(address, buffer)
    }

    /// Writes `data` at `address` with no time or wear. See [`Controller::write_untimed`].
    pub fn write_untimed(&mut self, address: u64, data: &[u8]) -> Result<Status, SubmitError> {
        self.module.write_untimed(address, data)
    }

    /// Returns the current virtual time.
    #[inline]
    pub fn now(&self) -> Time {
        self.module.controller.now()
    }

    /// Returns the time of the next pending event, if there is one.
    #[inline]
    pub fn next_event_time(&self) -> Option<Time> {
        self.module.controller.next_event_time()
    }

    /// Processes all events up to the time `now`.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        self.module.controller.advance(now);
    }

    /// Advances time until a request completes or a credit is returned. If neither will happen,
    /// runs until idle and returns false.
    #[inline(always)]
    pub fn wait(&mut self) -> bool {
        self.module.controller.wait()
    }

    /// Like [`Self::wait`], but does not advance beyond `limit`.
    pub fn wait_until(&mut self, limit: Time) {
        self.module.controller.wait_until(limit);
    }

    /// Advances time until no event is pending.
    pub fn run_until_idle(&mut self) {
        self.module.controller.run_until_idle();
    }

    /// Advances time until the module is idle, and no earlier activity can delay a new request.
    pub fn run_until_quiescent(&mut self) {
        self.module.controller.run_until_quiescent();
    }

    /// Prefetches the state of the line at `address` into the host's CPU cache. Changes no result.
    #[inline(always)]
    pub fn prefetch_line_state(&self, address: u64) {
        self.module.controller.prefetch_line_state(address);
    }

    /// Prefetches the state of the page at `address` into the host's CPU cache. Changes no result.
    /// `is_read` is whether the upcoming request is a read.
    #[inline]
    pub fn prefetch_page_state(&mut self, address: u64, is_read: bool) {
        self.module.controller.prefetch_page_state(address, is_read);
    }
}

/// Statistics and recordings.
impl Device {
    /// Returns the statistics since the device was opened, or since [`Self::reset_statistics`].
    pub fn statistics(&mut self) -> Statistics {
        let settings_tree = serde_json::to_value(self.settings()).unwrap_or_default();
        let mut statistics = Statistics::new(settings_tree, self.module.controller.statistics());
        let document = statistics.document_mut();
        document.health = Some(self.module.health);
        document.disk = self.disk_errors;
        self.phases.add_to_document(document);
        let disk_warnings = self.disk_errors.unwrap_or_default().format_warnings();
        document.warnings.extend(disk_warnings);
        document.warnings.extend_from_slice(&self.warnings);
        statistics
    }

    /// Restarts the statistics from zero, as after a warm-up. Wear is not reset.
    pub fn reset_statistics(&mut self) {
        self.module.controller.reset_statistics();
        self.recorders.record_reset(self.now());
        self.phases.reset_totals();
        self.disk_errors = self.disk_errors.map(|_| DiskErrors::default());
        self.reset_count += 1;
    }

    /// Returns the number of calls of [`Self::reset_statistics`].
    #[inline]
    pub fn reset_count(&self) -> u64 {
        self.reset_count
    }

    /// Returns the [reset count](Self::reset_count) and the index of the current phase.
    #[inline]
    pub fn statistics_epoch(&self) -> (u64, u8) {
        (self.reset_count, self.phases.current_index())
    }

    /// Attributes all further activity to the phase `name`. A repeated name adds to its metrics.
    ///
    /// A run has at most 255 phases, including `start`. A further name is an error, and starts the
    /// phase `[other]`, so that its activity is not attributed to the previous phase.
    pub fn mark_phase(&mut self, name: &str) -> Result<(), Error> {
        self.phases
            .begin_phase(name, || self.module.controller.statistics())
    }

    /// Adds `errors` to the `disk` section of the statistics, which the first call creates.
    pub fn count_disk_errors(&mut self, errors: DiskErrors) {
        self.disk_errors.get_or_insert_default().add(errors);
    }

    /// Records all further activity with the recorder that `create` returns for `path`. A new file
    /// has mode 0600.
    ///
    /// Switching the module off completes the file, and reports any failure to write it.
    pub fn add_recorder<R: Recorder + 'static>(
        &mut self,
        path: &Path,
        create: impl FnOnce(&Path) -> std::io::Result<R>,
    ) -> Result<(), Error> {
        self.recorders
            .add_recorder(path, create, &mut self.module.controller)
    }
}
