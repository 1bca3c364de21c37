//! The settings under `ecc`.

use pcmdimm_media::{ConfigError, check_setting};
use pcmdimm_units::{LINE_SIZE, Size, Time};
use serde::{Deserialize, Serialize};

/// Error correction, spare lines and scrubbing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EccConfig {
    /// The number of wrong bits per line that the code corrects. More are detected.
    pub correctable_bits: u32,
    /// The latency that a correction adds to a read.
    pub correction_latency: Time,
    /// The capacity that is reserved to replace worn lines.
    pub spares: Size,
    /// A line that has this many wrong bits directly after a write, or more than the code corrects, is
    /// replaced by a spare.
    pub retire_at: u32,
    /// A line that a read or the patrol finds with this many wrong bits is rewritten. 0 disables
    /// scrubbing.
    pub scrub_at: u32,
    /// The time in which the patrol reads all of the media once. 0 disables the patrol.
    pub scrub_interval: Time,
}

impl Default for EccConfig {
    fn default() -> Self {
        Self {
            correctable_bits: 4,
            correction_latency: Time::from_ns(20),
            spares: Size::kib(256),
            retire_at: 3,
            scrub_at: 2,
            scrub_interval: Time::ZERO,
        }
    }
}

impl EccConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check_range("ecc.correctable_bits", self.correctable_bits, 0..=64)?;
        ConfigError::check_range("ecc.retire_at", self.retire_at, 1..=65)?;
        ConfigError::check_range("ecc.scrub_at", self.scrub_at, 0..=64)?;
        ConfigError::check_delays(&[("ecc.correction_latency", self.correction_latency)])?;
        let is_valid_size =
            self.spares.bytes().is_multiple_of(LINE_SIZE) && self.spares <= Size::gib(1024);
        check_setting(
            is_valid_size,
            "ecc.spares",
            self.spares,
            "a multiple of 64B, up to 1TiB",
        )?;
        let interval = self.scrub_interval;
        let is_valid_interval = interval == Time::ZERO || interval >= Time::from_us(1_000_000);
        check_setting(
            is_valid_interval,
            "ecc.scrub_interval",
            interval,
            "0 for no patrol, or 1s and more",
        )
    }
}
