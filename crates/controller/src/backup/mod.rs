//! Saving volatile memory to flash when the power fails, and restoring it (US patent 9,575,686).
//!
//! With non-volatile media, an image is the dirty part of near memory. It is valid only for the
//! restore that directly follows its save, because the media changes afterwards. With volatile
//! media an image is the whole address range, so an older image can replace one whose save failed.
//!
//! Nothing changes while the power is off, so the bytes are restored at the time of the power cut.
//! The restore's duration is spent at the next power-on.

mod config;
mod flash;
mod link;
mod persist;
mod registers;
mod restore;
mod save;
mod status;
#[cfg(test)]
mod tests;
mod written_pages;

use std::collections::BTreeSet;

use pcmdimm_media::Storage;
use pcmdimm_units::{LINE_SIZE, Size, Time};

use crate::backlog::Backlog;
use crate::records::RecordError;
use crate::system::MemorySystem;
use crate::timing::TimingModel;
use crate::undo_log::LostLine;
use crate::{Config, Kind, Request};
pub use config::BackupConfig;
pub(crate) use flash::{RUN_HEADER_SIZE, sectors_for_image};
use flash::{Slot, SlotMetadata};
pub(crate) use link::FlashLink;
use persist::BackupState;
use registers::DISARM_BIT;
pub use registers::StickyRegister;
use save::ImageSave;
pub use status::{BackupStatus, RestoreOutcome, RestoreReport, SaveReport, SaveTrigger};
use written_pages::WrittenPages;

/// A power cut, after its lost writes have been rolled back.
pub(crate) struct PowerCut<'a> {
    time: Time,
    /// The lines whose lost writes had reached the module.
    lost_lines: BTreeSet<u64>,
    /// The size of the lines whose lost writes were still on the link or behind a fence.
    undelivered_bytes: u64,
    backlog: &'a Backlog,
}

impl<'a> PowerCut<'a> {
    /// Summarizes the `lost_lines` of a power cut at `time`, by whether their writes had reached
    /// the module. `backlog` is the data that was dirty at the last statistics reset.
    pub(crate) fn new(time: Time, lost_lines: &[LostLine], backlog: &'a Backlog) -> Self {
        let collect_lines = |was_delivered| -> BTreeSet<u64> {
            let selected = lost_lines
                .iter()
                .filter(|lost| lost.was_delivered == was_delivered);
            selected.map(|lost| lost.line).collect()
        };
        Self {
            time,
            lost_lines: collect_lines(true),
            undelivered_bytes: collect_lines(false).len() as u64 * LINE_SIZE,
            backlog,
        }
    }
}

/// The backup controller, which decides when to save and restore, and records the results.
pub(crate) struct Backup {
    config: BackupConfig,
    /// The module's non-volatile capacity.
    capacity: Size,
    state: BackupState,
    written_pages: WrittenPages,
    /// When the restore of the current power-on ends.
    restore_end: Time,
}

impl Backup {
    /// Resumes from the state in `storage`, if there is any.
    pub(crate) fn new(config: &Config, storage: &mut dyn Storage) -> Result<Self, RecordError> {
        Ok(Self {
            config: config.backup.clone(),
            capacity: config.capacity(),
            state: BackupState::load(storage)?,
            written_pages: WrittenPages::new(),
            restore_end: Time::ZERO,
        })
    }

    pub(crate) fn write_checkpoint(&mut self, storage: &mut dyn Storage) {
        self.written_pages.write_to_storage(storage);
        self.state.store(storage);
    }

    /// Returns the results of the last save and the last restore.
    pub(crate) fn status(&self) -> &BackupStatus {
        &self.state.status
    }

    pub(crate) fn written_pages(&self) -> &WrittenPages {
        &self.written_pages
    }

    pub(crate) fn register_mut(&mut self, register: StickyRegister) -> &mut u32 {
        &mut self.state.registers[register as usize]
    }

    /// Records the pages that an accepted `request` writes or discards.
    #[inline]
    pub(crate) fn record_request(&mut self, storage: &mut dyn Storage, request: &Request) {
        if !request.data.is_empty() {
            self.record_write(storage, request.address, request.len);
        } else if request.kind == Kind::Discard {
            self.state.has_unsaved_data = true;
            self.written_pages
                .remove_range(storage, request.address, request.len);
        }
    }

    /// Records that `len` bytes from `address` were written.
    #[inline]
    pub(crate) fn record_write(&mut self, storage: &mut dyn Storage, address: u64, len: u64) {
        self.state.has_unsaved_data = true;
        self.written_pages.insert_range(storage, address, len);
    }

    /// Accounts for the duration of the restore at power-on; the data was already restored at the
    /// power cut. With `backup.timed_restore`, the links stay down for that duration.
    pub(crate) fn begin_restore(&mut self, timing: &mut TimingModel, storage: &mut dyn Storage) {
        let status = &mut self.state.status;
        if self.config.volatile_media
            && let Some((_, metadata)) = Slot::find_newest(storage, self.config.slots)
        {
            let sector_count = sectors_for_image(metadata.range_size());
            status.restore_ns = FlashLink::new(&self.config)
                .time_for(sector_count)
                .as_ns_f64();
        }
        if self.config.timed_restore {
            self.restore_end = timing.now + Time::from_ns_f64(status.restore_ns);
            timing.disable_links_until(self.restore_end);
        }
    }

    /// Writes near memory's dirty blocks back, and saves an image to the flash without an energy
    /// limit, at the host's request.
    pub(crate) fn save_on_request(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
    ) -> SaveReport {
        // An image of near memory would be stale after the next write, so the data goes to the
        // media.
        system.run_in_background(storage, |path, cx| path.write_back_range(cx, 0..u64::MAX));
        self.save_image(system, storage, SaveTrigger::Software)
    }

    /// Saves an image without an energy limit, if the sticky registers or volatile media have
    /// changed since the newest one, and clears the last restore's status. Near memory must be
    /// clean.
    pub(crate) fn save_for_shutdown(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
    ) {
        let saved_registers = Slot::find_newest(storage, self.config.slots)
            .map(|(_, metadata)| metadata.registers)
            .unwrap_or_default();
        self.state.status.last_restore = None;
        self.state.status.restore_ns = 0.0;
        if self.state.registers != saved_registers
            || (self.config.volatile_media && self.state.has_unsaved_data)
        {
            self.save_image(system, storage, SaveTrigger::Shutdown);
        }
    }

    /// Saves volatile memory to the flash on backup energy, unless the module is disarmed, and
    /// restores the usable image into far memory. A cut during a restore is only recorded. The
    /// caller then empties near memory.
    pub(crate) fn handle_power_cut(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
        cut: &PowerCut,
    ) {
        if cut.time < self.restore_end {
            return self.record_interrupted_restore(cut);
        }
        let is_armed = *self.register_mut(StickyRegister::Control) & DISARM_BIT == 0;
        let starts_save = is_armed && (self.config.has_energy() || self.config.volatile_media);
        let complete_save = starts_save
            .then(|| self.save_image(system, storage, SaveTrigger::PowerLoss))
            .filter(|save| save.complete);
        let restore = self.restore_image(system, storage, cut, complete_save);
        self.state.status.last_restore = Some(restore);
        self.state.status.restore_ns = complete_save.map_or(0.0, |save| save.time_ns);
    }

    /// Records a power cut during a restore. Partly restored memory is never saved, so the image
    /// stays valid.
    fn record_interrupted_restore(&mut self, cut: &PowerCut) {
        let status = &mut self.state.status;
        status.restores_cut_short = status.restores_cut_short.saturating_add(1);
        status.last_restore = Some(RestoreReport {
            outcome: RestoreOutcome::Intact,
            save: status
                .last_save
                .filter(|save| save.complete)
                .map(|save| save.number),
            lost_bytes: 0,
            undelivered_bytes: cut.undelivered_bytes,
        });
    }

    /// Copies volatile memory to a slot of the flash. After a power loss, the backup energy limits
    /// the number of sectors.
    fn save_image(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
        trigger: SaveTrigger,
    ) -> SaveReport {
        let link = FlashLink::new(&self.config);
        let sector_budget = match trigger {
            SaveTrigger::PowerLoss => link.max_sectors_for(self.config.energy),
            SaveTrigger::Software | SaveTrigger::Shutdown => u64::MAX,
        };
        let last_number = self.state.status.last_save.map_or(0, |save| save.number);
        let number = last_number.saturating_add(1);
        let range = self.config.saved_range(self.capacity);
        let metadata = SlotMetadata::new(number, range.clone(), self.state.registers);
        let mut save = ImageSave::begin(storage, self.config.slots, metadata, sector_budget);
        let image_len = if self.config.volatile_media {
            save.copy_media(system, storage, range, &self.written_pages)
        } else {
            save.copy_dirty_blocks(&mut system.data_path.near, storage, range)
        };
        let sectors_needed = sectors_for_image(image_len);
        let sectors_written = sector_budget.min(sectors_needed);
        let complete = sectors_written == sectors_needed;
        if complete {
            save.commit(storage);
            self.state.has_unsaved_data = false;
        }
        *self.state.status.last_save.insert(SaveReport {
            number,
            trigger,
            complete,
            sectors_written,
            sectors_needed,
            time_ns: link.time_for(sectors_written).as_ns_f64(),
            energy_needed_pj: link.energy_for(sectors_needed).as_pj(),
        })
    }

    /// Restores the sticky registers and far memory from the newest usable image, and reports what
    /// was lost. `complete_save` is the save of this power cut, if that completed. With
    /// non-volatile media only that save is usable, and all images are erased afterwards.
    fn restore_image(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
        cut: &PowerCut,
        complete_save: Option<SaveReport>,
    ) -> RestoreReport {
        let is_saved = complete_save.is_some();
        let newest = Slot::find_newest(storage, self.config.slots);
        if storage.retains_data() {
            self.state.registers = newest
                .map(|(_, metadata)| metadata.registers)
                .unwrap_or_default();
        }
        let usable = newest.filter(|_| is_saved || self.config.volatile_media);
        let image = usable
            .map(|(slot, metadata)| slot.open_image(&metadata, self.capacity))
            .unwrap_or_default();
        let volatile_bytes_lost = if self.config.volatile_media {
            restore::restore_media(
                system,
                storage,
                image,
                &mut self.written_pages,
                self.capacity,
            )
        } else {
            let saved_range = if is_saved {
                self.config.saved_range(self.capacity)
            } else {
                0..0
            };
            let lost_bytes =
                restore::restore_dirty_blocks(system, storage, image, saved_range, cut);
            for index in 0..self.config.slots {
                Slot(index).erase_image(storage);
            }
            lost_bytes
        };
        let outcome = if usable.is_some() && !is_saved && volatile_bytes_lost > 0 {
            RestoreOutcome::OlderImage
        } else if (is_saved || volatile_bytes_lost == 0) && cut.lost_lines.is_empty() {
            RestoreOutcome::Intact
        } else {
            RestoreOutcome::Lost
        };
        self.state.has_unsaved_data = false;
        RestoreReport {
            outcome,
            save: usable.map(|(_, metadata)| metadata.save_number),
            lost_bytes: volatile_bytes_lost + cut.lost_lines.len() as u64 * LINE_SIZE,
            undelivered_bytes: cut.undelivered_bytes,
        }
    }
}
