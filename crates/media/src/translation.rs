//! The cache of the indirection table, which is looked up before each array access.

use pcmdimm_units::{Size, Time};
use serde::{Deserialize, Serialize};

use crate::ConfigError;

/// The `translation` settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TranslationConfig {
    /// The number of entries that each channel caches. With 0, no lookup misses.
    pub entries: u32,
    /// The number of bytes that one entry maps.
    pub block_size: Size,
    /// The latency that a miss adds to an array read.
    pub miss_latency: Time,
}

impl Default for TranslationConfig {
    fn default() -> Self {
        Self {
            entries: 0,
            block_size: Size::kib(4),
            miss_latency: Time::from_ns(70),
        }
    }
}

impl TranslationConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check_range("translation.entries", self.entries, 0..=1 << 18)?;
        ConfigError::check_power_of_two(
            "translation.block_size",
            self.block_size,
            Size::new(64)..=Size::gib(1),
        )?;
        ConfigError::check_delays(&[("translation.miss_latency", self.miss_latency)])
    }
}

/// A direct-mapped cache of indirection table entries. Only the tags are modeled.
#[derive(Debug)]
pub(crate) struct TranslationCache {
    tags: Vec<u64>,
    block_shift: u32,
}

impl TranslationCache {
    pub(crate) fn new(config: &TranslationConfig) -> Self {
        Self {
            tags: vec![u64::MAX; config.entries as usize],
            block_shift: config.block_size.bytes().ilog2(),
        }
    }

    /// Looks up a channel-local `address` and caches its entry. Returns whether the lookup missed.
    #[inline]
    pub(crate) fn check_miss(&mut self, address: u64) -> bool {
        if self.tags.is_empty() {
            return false;
        }
        let block = address >> self.block_shift;
        let index = (block % self.tags.len() as u64) as usize;
        std::mem::replace(&mut self.tags[index], block) != block
    }
}
