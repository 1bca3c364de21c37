//! The settings under `wear`.

use std::fmt;

use pcmdimm_media::ConfigError;
use pcmdimm_units::{LINE_SIZE, Size, Time};
use serde::{Deserialize, Serialize};

use super::indirection::MAX_WRITE_COUNT;

/// How writes are spread over the media.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Leveling {
    /// Addresses map to fixed cells.
    None,
    /// Randomized Start-Gap: all blocks rotate, regardless of their write counts.
    StartGap,
    /// An indirection table, in which a hot block is swapped with a cold one.
    HotCold,
}

impl fmt::Display for Leveling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Wear leveling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WearConfig {
    /// The algorithm.
    pub leveling: Leveling,
    /// The unit in which data is moved.
    pub block_size: Size,
    /// The minimum time for which a move blocks the accesses to its blocks. They always wait for
    /// its reads and writes.
    pub move_latency: Time,
    /// For `hot-cold`, the number of writes after which a block is hot. It is limited to a
    /// sixteenth of `media.endurance`.
    pub swap_after: u64,
    /// For `hot-cold`, how many blocks are compared to find a cold one.
    pub candidates: u64,
    /// For `start-gap`, the amount written between two moves of the gap, in blocks.
    pub gap_interval: u64,
    /// For `start-gap`, how much memory shares one gap.
    pub region_size: Size,
    /// For `start-gap`, whether addresses are permuted first, which separates adjacent hot blocks.
    pub randomize: bool,
}

impl Default for WearConfig {
    fn default() -> Self {
        Self {
            leveling: Leveling::None,
            block_size: Size::kib(4),
            move_latency: Time::ZERO,
            swap_after: 15_000,
            candidates: 16,
            gap_interval: 100,
            region_size: Size::mib(16),
            randomize: true,
        }
    }
}

impl WearConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let sizes = Size::new(LINE_SIZE)..=Size::mib(1);
        ConfigError::check_power_of_two("wear.block_size", self.block_size, sizes)?;
        let sizes = self.block_size..=Size::gib(1 << 20);
        ConfigError::check_range("wear.region_size", self.region_size, sizes)?;
        ConfigError::check_delays(&[("wear.move_latency", self.move_latency)])?;
        ConfigError::check_range("wear.swap_after", self.swap_after, 1..=MAX_WRITE_COUNT)?;
        ConfigError::check_range("wear.candidates", self.candidates, 1..=1024)?;
        ConfigError::check_range("wear.gap_interval", self.gap_interval, 1..=1_000_000_000)
    }
}
