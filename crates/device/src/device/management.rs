//! The management interface of a [`Device`]: every operation that is not a request.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicBool;

use pcmdimm_controller::{BackupStatus, CacheMode, Controller, Region, SaveReport, StickyRegister};
use pcmdimm_units::Time;

use super::copy::{self, CopyError, Exporter, Importer};
use super::parameters::{ParameterArea, ParameterInfo};
use super::status::StatusReport;
use super::{Device, platform, view_file};
use crate::error::Error;
use crate::settings::{Settings, SettingsSources, truncate_for_message};

/// Changes that last until the module is switched off.
impl Device {
    /// Changes latencies, each given as `KEY=VALUE`, and adds a warning to the statistics. Fails
    /// for a key that cannot change at run time. See [`Controller::set_latencies`].
    pub fn set_latencies(&mut self, assignments: &[String]) -> Result<(), Error> {
        const LIVE_KEYS: &[&str] = &<Controller>::LIVE_SETTINGS;
        const WARNING: &str =
            "latencies were changed during the run, and `config` has only the last";
        for assignment in assignments {
            let key = Settings::normalize_key(assignment.split('=').next().unwrap_or_default());
            if !LIVE_KEYS.contains(&key.as_str()) {
                return Err(Error::NotChangeableAtRunTime {
                    key: truncate_for_message(&key),
                    allowed: LIVE_KEYS,
                });
            }
        }
        let sources = SettingsSources {
            assignments: assignments.to_vec(),
            ..SettingsSources::default()
        };
        let settings = sources.resolve(Some(self.settings()))?;
        self.module.controller.set_latencies(&settings.controller)?;
        self.module.settings = settings;
        if !self.warnings.iter().any(|warning| warning == WARNING) {
            self.warnings.push(WARNING.to_owned());
        }
        Ok(())
    }

    /// Stops reporting a lifetime and storing it in the image, for a run without modelled time.
    pub fn disable_lifetime_estimate(&mut self) {
        self.module.controller.disable_lifetime_estimate();
    }

    /// Calls `observer` for each written line that reaches the cells, with its address, the number
    /// of lines that it wears, and whether it is the first line of a partially written row.
    pub fn set_wear_observer(
        &mut self,
        observer: impl FnMut(u64, u32, bool) + Send + Sync + 'static,
    ) {
        self.module.controller.set_wear_observer(observer);
    }
}

/// The controller's state. A change is not journaled, so each is followed by a checkpoint.
impl Device {
    /// Returns the module's regions, health, wear and backup state.
    pub fn build_status_report(&mut self) -> StatusReport {
        let statistics = self.statistics();
        StatusReport::new(&mut self.module, statistics.document())
    }

    /// Sets the cache mode of the addresses in `range`, and writes a checkpoint. See
    /// [`Controller::set_mode`].
    pub fn set_mode(&mut self, range: Range<u64>, mode: CacheMode) -> Result<(), Error> {
        self.module.controller.set_mode(range, mode)?;
        self.module.write_checkpoint()
    }

    /// Adds `write_count` writes to every line, lets `idle_time` pass, and writes a checkpoint. See
    /// [`Controller::age`].
    pub fn age(&mut self, idle_time: Time, write_count: u64) -> Result<(), Error> {
        self.module.controller.age(idle_time, write_count)?;
        self.module.write_checkpoint()
    }

    /// Flips `bit_count` bits of the line at `address`, and writes a checkpoint. See
    /// [`Controller::inject_error`].
    pub fn inject_error(&mut self, address: u64, bit_count: u32) -> Result<(), Error> {
        self.module.controller.inject_error(address, bit_count)?;
        self.module.write_checkpoint()
    }

    /// Returns the addresses of the lines whose data is known to be lost.
    pub fn poisoned_lines(&mut self) -> Vec<u64> {
        let addresses = self.module.controller.poisoned_lines();
        self.module.poll_storage_error();
        addresses
    }

    /// Returns a mask with bit `n` set if line `n` of the 4 KiB page at `page_address` is poisoned.
    pub fn get_poison_mask(&mut self, page_address: u64) -> u64 {
        self.module.get_poison_mask(page_address)
    }

    /// Returns a counter that grows whenever a line is found to be poisoned, or the cells are aged
    /// or have errors injected. See [`Controller::damage_generation`].
    #[inline]
    pub fn damage_generation(&self) -> u64 {
        self.module.controller.damage_generation()
    }

    /// Saves volatile memory to flash now, on mains power, and writes a checkpoint.
    pub fn save_to_flash(&mut self) -> Result<SaveReport, Error> {
        let report = self.module.controller.save_to_flash();
        self.module.write_checkpoint()?;
        Ok(report)
    }

    /// Returns the results of the last save and the last restore.
    pub fn backup_status(&self) -> &BackupStatus {
        self.module.controller.backup_status()
    }

    /// Returns the value of `register`, which survives a power loss whenever a save to flash does.
    pub fn sticky_register(&mut self, register: StickyRegister) -> u32 {
        *self.module.controller.sticky_register_mut(register)
    }

    /// Sets `register`, which survives a power loss whenever a save to flash does, to `value`, and
    /// writes a checkpoint.
    pub fn set_sticky_register(
        &mut self,
        register: StickyRegister,
        value: u32,
    ) -> Result<(), Error> {
        *self.module.controller.sticky_register_mut(register) = value;
        self.module.write_checkpoint()
    }
}

/// The parameter store. The IDs from 16 to 255 are the user's, and the others are read-only.
impl Device {
    /// Returns the parameters that have a value, in the order of their IDs.
    pub fn list_parameters(&mut self) -> Result<Vec<ParameterInfo>, Error> {
        let parameters = self.open_parameter_area().list_parameters()?;
        self.module.check_image()?;
        Ok(parameters)
    }

    /// Returns the value of the parameter `id`, if it has one.
    pub fn read_parameter(&mut self, id: u8) -> Result<Option<Vec<u8>>, Error> {
        let value = self.open_parameter_area().read_parameter(id)?;
        self.module.check_image()?;
        Ok(value)
    }

    /// Durably sets the parameter `id` to a `value` of up to 60 bytes. Fails for a reserved `id`,
    /// which is one below 16.
    pub fn write_parameter(&mut self, id: u8, value: &[u8]) -> Result<(), Error> {
        self.open_parameter_area().write_parameter(id, value)?;
        self.module.write_checkpoint()
    }

    /// Durably removes the value of the parameter `id`. Fails for a reserved `id`, which is one
    /// below 16.
    pub fn clear_parameter(&mut self, id: u8) -> Result<(), Error> {
        self.open_parameter_area().clear_parameter(id)?;
        self.module.write_checkpoint()
    }

    /// Opens the parameter store, after writing the current health counters to it.
    fn open_parameter_area(&mut self) -> ParameterArea<'_> {
        ParameterArea::open(self.module.controller.storage_mut(), self.module.health)
    }
}

/// State that the platform's firmware stores in the module.
impl Device {
    /// Fills `area` from the namespace label area. Returns false if that was never written.
    pub fn read_labels(&mut self, area: &mut [u8]) -> bool {
        platform::read_labels(self.module.storage_mut(), area)
    }

    /// Durably replaces the namespace label area with `area`.
    pub fn write_labels(&mut self, area: &[u8]) -> Result<(), Error> {
        platform::write_labels(self.module.storage_mut(), area);
        self.module.write_checkpoint()
    }

    /// Marks far memory as volatile system memory: erases it now and again at the next start, and
    /// writes a checkpoint. Its wear is kept.
    pub fn use_as_system_memory(&mut self) -> Result<(), Error> {
        platform::use_as_system_memory(&mut self.module.controller);
        self.module.write_checkpoint()
    }
}

/// The view file, which holds the CPU's view of far memory beside the image.
impl Device {
    /// Copies far memory to a new view file with mode 0600. Does nothing without an image.
    pub fn create_view_file(&mut self) -> Result<(), Error> {
        view_file::create_view_file(&mut self.module)
    }

    /// Opens the view file for reading and writing, if there is one.
    pub fn open_view_file(&mut self) -> io::Result<Option<File>> {
        let path = view_file::find_view_file(&mut self.module).map_err(io::Error::other)?;
        path.map(|path| File::options().read(true).write(true).open(path))
            .transpose()
    }

    /// Writes a checkpoint and unlinks the view file, if there is one. Its mappings stay valid.
    pub fn remove_view_file(&mut self) -> Result<(), Error> {
        view_file::remove_view_file(&mut self.module)
    }
}

/// Copying to and from raw files, which takes no modelled time and causes no wear.
impl Device {
    /// Copies the written parts of far memory to `file`, in which address 0 is at byte `offset`.
    pub fn copy_far_memory_to(&mut self, file: &File, offset: u64) -> io::Result<()> {
        copy::copy_far_memory_to(&mut self.module, file, offset)
    }

    /// Copies each line of `file` that differs from far memory into far memory, in no modelled
    /// time. Skips holes and poisoned lines. Address 0 is at byte `offset` of `file`.
    pub fn merge_far_memory_from(&mut self, file: &File, offset: u64) -> io::Result<()> {
        copy::merge_far_memory_from(&mut self.module, file, offset)
    }

    /// Copies `source` to the start of `region`, and returns its length. The rest of the region is
    /// unchanged. `name` is the source's name in errors.
    ///
    /// Once `is_interrupted` is set, the copy fails at the next chunk.
    pub fn import_from_file(
        &mut self,
        region: Region,
        source: File,
        name: &Path,
        is_interrupted: &AtomicBool,
    ) -> Result<u64, CopyError> {
        Importer::new(&mut self.module, region, is_interrupted)?.import_file(source, name)
    }

    /// Copies `region` to a sparse file, which atomically replaces `path` once it is complete.
    ///
    /// A poisoned line is an error, or with `zero_unreadable` a warning. Once `is_interrupted` is
    /// set, the copy fails and leaves no new file.
    pub fn export_to_file(
        &mut self,
        region: Region,
        path: &Path,
        zero_unreadable: bool,
        is_interrupted: &AtomicBool,
    ) -> Result<(), CopyError> {
        Exporter::new(&mut self.module, region, zero_unreadable)?.write_file(path, is_interrupted)
    }

    /// Writes every byte of `region` to `stream`, until its reader closes it. `name` is the
    /// stream's name in errors. A poisoned line is an error, or with `zero_unreadable` a warning.
    pub fn export_to_stream(
        &mut self,
        region: Region,
        stream: impl Write,
        name: &Path,
        zero_unreadable: bool,
    ) -> Result<(), CopyError> {
        Exporter::new(&mut self.module, region, zero_unreadable)?.write_stream(stream, name)
    }
}
