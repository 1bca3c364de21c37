//! The `backup` settings.

use std::ops::Range;

use pcmdimm_media::ConfigError;
use pcmdimm_units::{Energy, Rate, Size, Time};
use serde::{Deserialize, Serialize};

use super::flash::SECTOR_SIZE;
use crate::pages::check_whole_pages;

/// The backup that saves volatile memory to flash when the power fails. By default there is none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BackupConfig {
    /// The energy in the capacitor. If it is not zero, writes in near memory count as durable.
    pub energy: Energy,
    /// Whether the media loses its data without power, so that a save must cover it (NVDIMM-N).
    pub volatile_media: bool,
    /// The first address that is saved.
    pub start: Size,
    /// The number of bytes that are saved from `start`. Zero means all.
    pub size: Size,
    /// The number of images that the flash holds.
    pub slots: u32,
    /// The power that the module draws during a save.
    pub watts: f64,
    /// The rate at which a buffer is filled from the DRAM.
    pub dram_rate: Rate,
    /// The rate at which a buffer is sent to the flash.
    pub link_rate: Rate,
    /// The time from a buffer's last byte to the flash's acknowledgement.
    pub flash_latency: Time,
    /// The number of buffers between the DRAM and the link.
    pub buffers: u32,
    /// The size of each buffer.
    pub buffer_size: Size,
    /// Whether time begins at power-on, so that requests wait for the restore and a power cut can
    /// interrupt it. If not, time begins when the restore ends.
    pub timed_restore: bool,
}

impl Default for BackupConfig {
    fn default() -> Self {
        Self {
            energy: Energy::ZERO,
            volatile_media: false,
            start: Size::ZERO,
            size: Size::ZERO,
            slots: 2,
            watts: 5.0,
            dram_rate: Rate::new(6_400_000_000),
            // The patent's 6 Gb/s SATA, less its 8b/10b coding.
            link_rate: Rate::new(600_000_000),
            flash_latency: Time::from_us(100),
            buffers: 4,
            buffer_size: Size::kib(64),
            timed_restore: false,
        }
    }
}

impl BackupConfig {
    /// Whether there is backup energy for a save, which puts near memory inside the persistence
    /// domain.
    pub(crate) fn has_energy(&self) -> bool {
        self.energy > Energy::ZERO
    }

    /// The addresses that a save covers.
    pub(crate) fn saved_range(&self, capacity: Size) -> Range<u64> {
        let start = self.start.bytes();
        match self.size.bytes() {
            0 => start..capacity.bytes(),
            size => start..start + size,
        }
    }

    pub(crate) fn validate(&self, capacity: Size) -> Result<(), ConfigError> {
        check_whole_pages("backup.start", self.start, Size::ZERO, capacity)?;
        let max_size = Size::new(capacity.bytes() - self.start.bytes());
        check_whole_pages("backup.size", self.size, Size::ZERO, max_size)?;
        ConfigError::check_range("backup.slots", self.slots, 1..=16)?;
        ConfigError::check_range("backup.watts", self.watts, 0.001..=1000.0)?;
        ConfigError::check_range("backup.buffers", self.buffers, 1..=1024)?;
        let sizes = Size::new(SECTOR_SIZE)..=Size::mib(64);
        ConfigError::check_power_of_two("backup.buffer_size", self.buffer_size, sizes)?;
        ConfigError::check_delays(&[("backup.flash_latency", self.flash_latency)])
    }
}
