//! The controller, with each acknowledged change made durable in the image.

use std::mem;
use std::ops::Range;
use std::path::{Path, PathBuf};

use pcmdimm_controller::{
    Completion, Controller, Kind, Region, Request, RequestId, Status, SubmitError,
};
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_LEN, Time};

use super::parameters::{load_health, store_health};
use crate::backing::BackingStorage;
use crate::error::Error;
use crate::image::{Image, JournalOperation, JournalRecord, PowerState};
use crate::persist::CheckpointSettings;
use crate::policies::install_policies;
use crate::settings::Settings;
use crate::statistics::Health;

/// The controller, and the rest of the state that a checkpoint contains.
///
/// Requests must go through these methods, which journal them. A change that is made directly to
/// `controller` is durable only after [`Self::write_checkpoint`].
#[derive(Debug)]
pub(super) struct JournaledController {
    pub controller: Controller<BackingStorage>,
    pub settings: Settings,
    pub health: Health,
    /// Without it nothing is journaled or checkpointed, even if the storage is an image.
    attached: Option<AttachedImage>,
}

#[derive(Debug)]
struct AttachedImage {
    path: PathBuf,
    /// The settings that the image stores, which options may override for one run.
    stored_settings: Settings,
    /// Whether the block region has changed since the journal was last synced.
    has_unsynced_blocks: bool,
    /// The image's latched error, with `path` added.
    error: Option<Error>,
}

impl JournaledController {
    /// Validates `settings`, and starts a controller from the state in `storage`, with its health
    /// counters and custom policies. Nothing is journaled before `attach_image`.
    pub(super) fn new(settings: Settings, mut storage: BackingStorage) -> Result<Self, Error> {
        settings.validate()?;
        if let Some(image) = storage.as_image_mut() {
            image.set_cache_size(settings.image.cache_size);
        }
        let health = load_health(&mut storage).map_err(Error::Record)?;
        let mut controller = Controller::new(settings.controller.clone(), storage)?;
        install_policies(&settings, &mut controller)?;
        Ok(Self {
            controller,
            settings,
            health,
            attached: None,
        })
    }

    /// Enables the journal and checkpoints. The storage must be the image at `path`. Checkpoints
    /// store `stored_settings` as the module's permanent settings.
    pub(super) fn attach_image(&mut self, path: &Path, stored_settings: Settings) {
        self.attached = Some(AttachedImage {
            path: path.to_owned(),
            stored_settings,
            has_unsynced_blocks: false,
            error: None,
        });
    }

    /// Runs `operation` with the journal disabled.
    pub(super) fn run_without_journal<T>(&mut self, operation: impl FnOnce(&mut Self) -> T) -> T {
        let attached = self.attached.take();
        let result = operation(self);
        self.attached = attached;
        result
    }

    pub(super) fn image_path(&self) -> Option<&Path> {
        Some(&self.attached.as_ref()?.path)
    }

    #[inline]
    pub(super) fn storage_mut(&mut self) -> &mut BackingStorage {
        self.controller.storage_mut()
    }

    #[inline]
    pub(super) fn image_mut(&mut self) -> Option<&mut Image> {
        self.storage_mut().as_image_mut()
    }

    /// Submits `request` to the controller at time `now`, and journals it if it is accepted and
    /// changes the module. That can sync the journal or write a checkpoint.
    #[inline(always)]
    pub(super) fn submit(
        &mut self,
        now: Time,
        request: Request<'_>,
    ) -> Result<RequestId, SubmitError> {
        self.announce_write_data(request.data());
        let id = self.controller.submit(now, request)?;
        self.on_request_accepted(&request);
        Ok(id)
    }

    /// Submits and journals `request`, and advances time until it completes. The completion has
    /// `Status::STORAGE_FAILED` if the image has failed.
    pub(super) fn execute(&mut self, request: Request<'_>) -> Result<Completion, SubmitError> {
        self.announce_write_data(request.data());
        let mut completion = self.controller.execute(request)?;
        self.on_request_accepted(&request);
        self.persist_or_poison(&mut completion);
        Ok(completion)
    }

    /// Removes and returns the oldest completion. With an image, a change reaches the journal in
    /// the file first, and the status is `STORAGE_FAILED` if the image has failed.
    #[inline(always)]
    pub(super) fn take_completion(&mut self) -> Option<Completion> {
        // Without an image, the completion can stay in registers.
        if self.attached.is_none() {
            return self.controller.take_completion();
        }
        self.take_journaled_completion()
    }

    /// The path of `take_completion` with an image: passes the oldest completion through
    /// `persist_or_poison`.
    #[inline(never)]
    fn take_journaled_completion(&mut self) -> Option<Completion> {
        let mut completion = self.controller.take_completion()?;
        self.persist_or_poison(&mut completion);
        Some(completion)
    }

    /// Fills `buffer` from `address` in no modelled time. Returns `Status::STORAGE_FAILED` if the
    /// image has failed.
    pub(super) fn read_untimed(
        &mut self,
        address: u64,
        buffer: &mut [u8],
    ) -> Result<Status, SubmitError> {
        let status = self.controller.read_untimed(address, buffer)?;
        Ok(self.poll_failure_status().unwrap_or(status))
    }

    /// Writes `data` at `address` with no modelled time or wear, and writes its journal record to
    /// the file. Returns `Status::STORAGE_FAILED` if the image has failed.
    pub(super) fn write_untimed(
        &mut self,
        address: u64,
        data: &[u8],
    ) -> Result<Status, SubmitError> {
        self.announce_write_data(data);
        let status = self.controller.write_untimed(address, data)?;
        self.append_to_journal(JournalRecord {
            operation: JournalOperation::UntimedWrite,
            address,
            len: data.len() as u64,
            data,
        });
        if let Some(image) = self.image_mut() {
            image.write_journal();
        }
        Ok(self.poll_failure_status().unwrap_or(status))
    }

    /// Returns the address ranges of `region` that were ever written. An image error during the
    /// lookup is reported by `storage_error`.
    pub(super) fn written_ranges(&mut self, region: Region) -> Vec<Range<u64>> {
        let ranges = self.controller.written_ranges(region);
        self.poll_storage_error();
        ranges
    }

    /// Returns a mask with bit `n` set if line `n` of the page at `page_address` is poisoned.
    pub(super) fn get_poison_mask(&mut self, page_address: u64) -> u64 {
        let mut is_poisoned = |address, buffer: &mut [u8]| {
            let status = self.read_untimed(address, buffer);
            matches!(status, Ok(Status::Poisoned { .. }))
        };
        if !is_poisoned(page_address, &mut [0; PAGE_LEN]) {
            return 0;
        }
        (0..LINES_PER_PAGE)
            .filter(|line| is_poisoned(page_address + line * LINE_SIZE, &mut [0]))
            .fold(0, |mask, line| mask | 1 << line)
    }

    /// Tells the image, if any, that the controller is about to store `data`, so that the journal
    /// can link to the stored pages instead of copying them. Must precede each call of the
    /// controller that [`Self::append_to_journal`] may follow.
    #[inline(always)]
    fn announce_write_data(&mut self, data: &[u8]) {
        if !data.is_empty()
            && let Some(image) = self.image_mut()
        {
            image.announce_write_data(data);
        }
    }

    /// Adds the size of a write to the health counters, and journals `request` if an image is
    /// attached.
    #[inline(always)]
    fn on_request_accepted(&mut self, request: &Request<'_>) {
        if matches!(request.kind(), Kind::Write | Kind::PersistentWrite) {
            self.health.count_write(request.size());
        }
        if self.attached.is_some() {
            self.journal_request(request);
        }
    }

    /// Appends `request` to the journal, if it changes the module.
    fn journal_request(&mut self, request: &Request<'_>) {
        let operation = match request.kind() {
            // A write without data leaves the stored bytes unchanged.
            Kind::Write | Kind::PersistentWrite if request.data().is_empty() => return,
            Kind::Write => JournalOperation::Write,
            Kind::PersistentWrite => JournalOperation::PersistentWrite,
            Kind::Discard => JournalOperation::Discard,
            Kind::Flush => JournalOperation::Flush,
            _ => return,
        };
        self.append_to_journal(JournalRecord {
            operation,
            address: request.address(),
            len: request.size(),
            data: request.data(),
        });
    }

    /// Appends `record`, a change that the controller has just made, to the journal if there is an
    /// image, and writes a checkpoint if the journal is full. With `image.sync_on_flush`, a flush
    /// that covers the block region also syncs the journal if that region has unsynced changes.
    fn append_to_journal(&mut self, record: JournalRecord<'_>) {
        let block_region = self.controller.region_range(Region::Block);
        let is_in_block_region = block_region.contains(&record.address);
        let image = self.controller.storage_mut().as_image_mut();
        let (Some(attached), Some(image)) = (&mut self.attached, image) else {
            return;
        };
        let is_appended = image.append_record(record);
        if record.operation != JournalOperation::Flush {
            attached.has_unsynced_blocks |= is_in_block_region;
        } else if (is_in_block_region || record.len == 0)
            && self.settings.image.sync_on_flush
            && mem::take(&mut attached.has_unsynced_blocks)
        {
            image.sync_journal();
        }
        if !is_appended {
            // An error stays latched, and poisons the request's completion.
            let _ = self.write_checkpoint();
        }
    }

    /// Writes the buffered journal records to the file, unless `completion` is a read. If the image
    /// has failed, sets the status of `completion` to `STORAGE_FAILED` and clears its data.
    fn persist_or_poison(&mut self, completion: &mut Completion) {
        if completion.kind != Kind::Read
            && let Some(image) = self.image_mut()
        {
            image.write_journal();
        }
        if let Some(status) = self.poll_failure_status() {
            completion.status = status;
            completion.data = Vec::new();
        }
    }

    /// Stores the whole state of the running module in the image, and empties the journal. Does
    /// nothing without an image, and fails if the image has failed.
    pub(super) fn write_checkpoint(&mut self) -> Result<(), Error> {
        if self.attached.is_some() {
            self.controller.write_checkpoint();
            self.commit_image(PowerState::On);
        }
        self.check_image()
    }

    /// Cuts the controller's power, and counts the cut in the stored health counters.
    pub(super) fn cut_power(&mut self) {
        self.controller.power_cut();
        let restore = self.controller.backup_status().last_restore;
        let lost_bytes = restore.map_or(0, |restore| restore.lost_bytes);
        self.health.count_power_cut(lost_bytes);
        store_health(self.controller.storage_mut(), self.health);
    }

    /// Writes the final checkpoint, and returns the image's unused space to the host's file system.
    /// Call it after the controller has been switched off.
    pub(super) fn close_image(&mut self) -> Result<(), Error> {
        self.commit_image(PowerState::Off);
        if let Some(image) = self.image_mut() {
            image.release_unused_space();
        }
        self.check_image()
    }

    /// Commits the storage's contents, the health counters and the settings as a checkpoint.
    /// `power` is `On` if the module continues to run, and `Off` if no journal record will follow.
    fn commit_image(&mut self, power: PowerState) {
        let storage = self.controller.storage_mut();
        store_health(storage, self.health);
        if let (Some(attached), Some(image)) = (&self.attached, storage.as_image_mut()) {
            let checkpoint = CheckpointSettings {
                settings: &attached.stored_settings,
                running_settings: (power == PowerState::On).then_some(&self.settings),
            };
            image.commit_checkpoint(&checkpoint.to_bytes(), power);
        }
    }

    /// Returns the image's error as of the last [`Self::poll_storage_error`].
    #[inline]
    pub(super) fn storage_error(&self) -> Option<&Error> {
        self.attached.as_ref()?.error.as_ref()
    }

    /// Returns the first error that the image has had, with its path, and caches it for
    /// `storage_error`. `None` means that there is no error, or no attached image.
    pub(super) fn poll_storage_error(&mut self) -> Option<&Error> {
        let attached = self.attached.as_mut()?;
        let cause = self.controller.storage_mut().as_image_mut()?.error()?;
        let add_path = || Error::in_image(&attached.path)(cause.clone());
        Some(attached.error.get_or_insert_with(add_path))
    }

    /// Returns `Status::STORAGE_FAILED` if the image has failed, and otherwise `None`.
    fn poll_failure_status(&mut self) -> Option<Status> {
        self.poll_storage_error().map(|_| Status::STORAGE_FAILED)
    }

    /// Returns the image's first I/O or integrity error, if it has had one. Does not read the file.
    pub(super) fn check_image(&mut self) -> Result<(), Error> {
        self.poll_storage_error().cloned().map_or(Ok(()), Err)
    }
}
