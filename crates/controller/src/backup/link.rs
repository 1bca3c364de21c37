//! The time and energy of copying sectors to the flash.

use pcmdimm_units::{Energy, Rate, Time};

use super::BackupConfig;
use super::flash::SECTOR_SIZE;

/// The pipeline from the DRAM, through the buffers and over the link, to the flash.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlashLink {
    /// The time to fill the pipeline.
    startup_seconds: f64,
    seconds_per_sector: f64,
    watts: f64,
}

impl FlashLink {
    pub(crate) fn new(config: &BackupConfig) -> Self {
        let buffer_size = config.buffer_size.bytes();
        let buffer_seconds = |rate: Rate| match rate.bytes_per_second() {
            0 => 0.0,
            bytes_per_second => buffer_size as f64 / bytes_per_second as f64,
        };
        let fill_seconds = buffer_seconds(config.dram_rate);
        let send_seconds = buffer_seconds(config.link_rate);
        // A buffer is filled, sent and acknowledged before it is reused. The buffers overlap.
        let cycle_seconds = fill_seconds + send_seconds + config.flash_latency.as_secs_f64();
        let seconds_per_buffer = fill_seconds
            .max(send_seconds)
            .max(cycle_seconds / f64::from(config.buffers));
        Self {
            startup_seconds: cycle_seconds - seconds_per_buffer,
            seconds_per_sector: seconds_per_buffer / (buffer_size / SECTOR_SIZE) as f64,
            watts: config.watts,
        }
    }

    /// Returns the seconds that copying `sector_count` sectors takes, including filling the
    /// pipeline; 0 for no sectors.
    fn seconds_for(&self, sector_count: u64) -> f64 {
        if sector_count == 0 {
            0.0
        } else {
            self.startup_seconds + sector_count as f64 * self.seconds_per_sector
        }
    }

    /// Returns the time that copying `sector_count` sectors to or from the flash takes.
    pub(super) fn time_for(&self, sector_count: u64) -> Time {
        Time::from_ns_f64(self.seconds_for(sector_count) * 1e9)
    }

    /// Returns the energy that the module draws while it copies `sector_count` sectors.
    pub(crate) fn energy_for(&self, sector_count: u64) -> Energy {
        Energy::from_joules(self.seconds_for(sector_count) * self.watts)
    }

    /// The number of sectors that reach the flash before `energy` is spent.
    pub(super) fn max_sectors_for(&self, energy: Energy) -> u64 {
        let seconds = energy.as_joules() / self.watts - self.startup_seconds;
        if seconds <= 0.0 {
            0
        } else {
            (seconds / self.seconds_per_sector) as u64
        }
    }
}
