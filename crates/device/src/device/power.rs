//! The life cycle of a [`Device`]: switching it on, shutting it down, and cutting its power.

use std::path::Path;

use pcmdimm_controller::Config;
use pcmdimm_media::{MemoryStorage, NullStorage};
use pcmdimm_units::Energy;
use pcmdimm_units::format::format_energy;

use super::journaled::JournaledController;
use super::recovery::recover_from_journal;
use super::{Device, platform, view_file};
use crate::backing::BackingStorage;
use crate::error::Error;
use crate::image::Image;
use crate::options::{DeviceOptions, OpenMode};
use crate::persist::CheckpointSettings;
use crate::settings::Settings;
use crate::statistics::Statistics;
use crate::statistics::document::PowerCut;
use crate::statistics::text::describe_loss;

/// An image with up to this many bytes in use is verified completely when it is opened. In a larger
/// one, each page is verified when it is read.
const MAX_EAGER_VERIFY_BYTES: u64 = 256 << 20;

/// Switching on and off.
impl Device {
    /// Switches on the module that `options` describe. Recovers an image that was not shut down.
    pub fn open(options: &DeviceOptions) -> Result<Self, Error> {
        let Some(path) = &options.image_path else {
            return Self::new(options.resolve_settings()?);
        };
        match options.open_existing_image(path, options.open_mode.file_access())? {
            Some((image, checkpoint)) => Self::from_image(path, image, checkpoint, options),
            None => Self::create_image(path, options.sources.resolve(None)?),
        }
    }

    /// Like [`Self::open`], but a temporary module stores no data, which most traces do not need.
    pub fn open_without_data(options: &DeviceOptions) -> Result<Self, Error> {
        match options.image_path {
            Some(_) => Self::open(options),
            None => Self::without_data(options.resolve_settings()?),
        }
    }

    /// Creates a temporary module, whose data is in memory.
    pub fn new(settings: Settings) -> Result<Self, Error> {
        Self::create_temporary(settings, BackingStorage::Memory(MemoryStorage::new()))
    }

    /// Creates a temporary module that stores no data. Timing, energy and wear are unaffected.
    pub fn without_data(settings: Settings) -> Result<Self, Error> {
        Self::create_temporary(settings, BackingStorage::Null(NullStorage))
    }

    /// Builds a device on `storage`, with a warning for each setting that has no effect. Attaches
    /// no image and counts no power cycle.
    fn from_storage(settings: Settings, storage: BackingStorage) -> Result<Self, Error> {
        let module = JournaledController::new(settings, storage)?;
        let ineffective_keys = module.settings.find_ineffective_keys().into_iter();
        Ok(Self {
            module,
            recorders: Default::default(),
            phases: Default::default(),
            disk_errors: None,
            warnings: ineffective_keys.map(|(_, warning)| warning).collect(),
            reset_count: 0,
        })
    }

    /// Builds a device without an image on `storage`, and counts its first power cycle.
    fn create_temporary(settings: Settings, storage: BackingStorage) -> Result<Self, Error> {
        let mut device = Self::from_storage(settings, storage)?;
        device.module.health.count_power_cycle();
        Ok(device)
    }

    /// Creates an image at `path`, switches on a new module with `settings` in it, and writes its
    /// first checkpoint.
    fn create_image(path: &Path, settings: Settings) -> Result<Self, Error> {
        let image =
            Image::create(path, settings.image.journal_size).map_err(Error::in_image(path))?;
        let storage = BackingStorage::Image(Box::new(image));
        let mut device = Self::from_storage(settings.clone(), storage)?;
        device.module.attach_image(path, settings);
        device.mark_powered_on()?;
        Ok(device)
    }

    /// Starts the module in the existing `image` at `path`, whose stored settings are `checkpoint`.
    /// After a crash, first replays the journal and merges the view file. Unless `options` are
    /// read-only, counts a power cycle and writes a checkpoint.
    pub(crate) fn from_image(
        path: &Path,
        mut image: Image,
        checkpoint: CheckpointSettings,
        options: &DeviceOptions,
    ) -> Result<Self, Error> {
        let settings = options.sources.resolve(Some(&checkpoint.settings))?;
        if image.used_bytes() <= MAX_EAGER_VERIFY_BYTES {
            image.verify_pages().map_err(Error::in_image(path))?;
        }
        let storage = match checkpoint.running_settings {
            Some(crashed_settings) => recover_from_journal(path, image, crashed_settings)?,
            None => BackingStorage::Image(Box::new(image)),
        };
        let stored_settings = match options.open_mode {
            OpenMode::Reconfigure => settings.clone(),
            _ => checkpoint.settings,
        };
        let mut device = Self::from_storage(settings, storage)?;
        device.module.attach_image(path, stored_settings);
        platform::erase_stale_system_memory(&mut device.module.controller);
        view_file::recover_view_file(&mut device.module, options.open_mode.file_access())?;
        match options.open_mode {
            OpenMode::ReadOnly => device.module.check_image()?,
            _ => device.mark_powered_on()?,
        }
        Ok(device)
    }

    /// Counts a power cycle, and writes a checkpoint that marks the image as running, so that the
    /// next start detects a crash. Warns about data that was lost, or that is at risk.
    fn mark_powered_on(&mut self) -> Result<(), Error> {
        self.module.health.count_power_cycle();
        self.module.write_checkpoint()?;
        warn_about_incomplete_backup(&self.settings().controller);
        if let Some(loss) = describe_loss(self.backup_status()) {
            log::warn!("{loss}");
            self.warnings.push(loss);
        }
        Ok(())
    }

    /// Shuts the module down cleanly, so that no data is lost. Returns the final statistics.
    pub fn shut_down(mut self) -> Result<Statistics, Error> {
        match self.image_path() {
            Some(_) => self.module.controller.shut_down(),
            None => self.module.controller.shut_down_without_checkpoint(),
        }
        self.close_files()
    }

    /// Runs `operation`, and returns the device with its result. If it fails, the module is shut
    /// down cleanly, since dropping it would be recorded in its image as a power cut.
    pub fn try_or_shut_down<T, E: From<Error>>(
        mut self,
        operation: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<(Self, T), E> {
        match operation(&mut self) {
            Ok(result) => Ok((self, result)),
            Err(error) => {
                self.shut_down()?;
                Err(error)
            }
        }
    }

    /// Cuts the power, and returns the final statistics. Volatile data is lost, unless the backup
    /// energy saves it.
    pub fn power_cut(mut self) -> Result<Statistics, Error> {
        let previous_save = self.backup_status().last_save;
        self.module.cut_power();
        let mut statistics = self.close_files()?;
        let started_save = statistics.model().backup.last_save != previous_save;
        statistics.document_mut().power_cut = Some(PowerCut { started_save });
        Ok(statistics)
    }

    /// Completes the image and the recordings, even if one of them fails. Returns the statistics.
    fn close_files(mut self) -> Result<Statistics, Error> {
        let statistics = self.statistics();
        let image_result = self.module.close_image();
        self.recorders.drain_log(&mut self.module.controller);
        image_result.and(self.recorders.finish_all())?;
        Ok(statistics)
    }
}

/// Logs a warning if durability relies on a save that may lack energy, or omits some addresses.
fn warn_about_incomplete_backup(config: &Config) {
    let backup = &config.backup;
    if backup.energy == Energy::ZERO && !backup.volatile_media {
        return;
    }
    let required_energy = config.required_backup_energy();
    if backup.energy < required_energy {
        log::warn!(
            "backup.energy = {} may not last through a save, which takes up to {}: a power cut \
             can lose writes that were acknowledged as durable",
            backup.energy,
            format_energy(required_energy.as_pj())
        );
    }
    if backup.start.bytes() > 0 || (1..config.capacity().bytes()).contains(&backup.size.bytes()) {
        log::warn!(
            "backup.start and backup.size cover only part of the module: outside it, a power cut \
             can lose writes that were acknowledged as durable"
        );
    }
}
