//! The range registers, which give each address a mode of the memory-side cache.

use std::ops::Range;

use pcmdimm_media::ConfigError;
use pcmdimm_units::{PAGE_SIZE, Size};
use serde::{Deserialize, Serialize};

use crate::NearConfig;
use crate::pages::check_whole_pages;

/// The maximum number of mode boundaries that the registers hold.
pub(super) const MAX_BOUNDARY_COUNT: usize = 4096;

/// How the memory-side cache treats an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CacheMode {
    /// Reads and writes are cached; the media sees a write when its block is evicted or flushed.
    WriteBack,
    /// Nothing is cached.
    Bypass,
    /// Reads are cached. A write goes to the media, and invalidates the cached block.
    ReadCacheWriteBypass,
    /// Reads are cached. A write goes to the media, and updates the cached block.
    ReadCacheWriteThrough,
}

/// An address range with a mode of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ModeRange {
    /// The first address, a multiple of 4 KiB.
    pub start: Size,
    /// The length, a multiple of 4 KiB.
    pub size: Size,
    /// The mode of these addresses.
    pub mode: CacheMode,
}

impl ModeRange {
    /// Gives the addresses in `range` the mode `mode`.
    pub fn new(range: Range<u64>, mode: CacheMode) -> Self {
        Self {
            start: Size::new(range.start),
            size: Size::new(range.end.saturating_sub(range.start)),
            mode,
        }
    }

    /// Checks that the range is whole pages within a module of `capacity`.
    pub(crate) fn validate(&self, capacity: Size) -> Result<(), ConfigError> {
        let max_start = Size::new(capacity.bytes() - PAGE_SIZE);
        check_whole_pages("near.ranges.start", self.start, Size::ZERO, max_start)?;
        let max_size = Size::new(capacity.bytes() - self.start.bytes());
        check_whole_pages(
            "near.ranges.size",
            self.size,
            Size::new(PAGE_SIZE),
            max_size,
        )
    }
}

/// The cache mode of every address.
#[derive(Clone, Debug)]
pub(super) struct ModeTable {
    /// The mode of the addresses below the first boundary.
    pub first_mode: CacheMode,
    /// Each address at which the mode changes, in order, with the mode that starts there.
    pub boundaries: Vec<(u64, CacheMode)>,
    /// Whether `set_mode` was called since the table was built from the settings.
    pub is_modified: bool,
}

impl ModeTable {
    pub(super) fn new(config: &NearConfig) -> Self {
        let mut table = Self {
            first_mode: config.mode,
            boundaries: Vec::new(),
            is_modified: false,
        };
        for range in &config.ranges {
            let start = range.start.bytes();
            table.boundaries = table.boundaries_with(start..start + range.size.bytes(), range.mode);
        }
        table
    }

    #[inline(always)]
    pub(super) fn mode_at(&self, address: u64) -> CacheMode {
        let next_index = self
            .boundaries
            .partition_point(|&(start, _)| start <= address);
        let Some(index) = next_index.checked_sub(1) else {
            return self.first_mode;
        };
        let (_, mode) = self.boundaries[index];
        mode
    }

    /// Sets the mode of `range`. It fails, and changes nothing, if that needs too many boundaries.
    pub(super) fn set_mode(
        &mut self,
        range: Range<u64>,
        mode: CacheMode,
    ) -> Result<(), ConfigError> {
        let boundaries = self.boundaries_with(range, mode);
        ConfigError::check_range(
            "near.ranges (count)",
            boundaries.len(),
            0..=MAX_BOUNDARY_COUNT,
        )?;
        self.boundaries = boundaries;
        self.is_modified = true;
        Ok(())
    }

    /// Returns the boundaries that the table would have if `range` had `mode`.
    fn boundaries_with(&self, range: Range<u64>, mode: CacheMode) -> Vec<(u64, CacheMode)> {
        let before = self
            .boundaries
            .iter()
            .filter(|&&(start, _)| start < range.start);
        let after = self
            .boundaries
            .iter()
            .filter(|&&(start, _)| start > range.end);
        let added = [(range.start, mode), (range.end, self.mode_at(range.end))];
        let mut boundaries: Vec<_> = before.chain(&added).chain(after).copied().collect();
        boundaries.dedup_by_key(|&mut (_, mode)| mode);
        boundaries
    }
}
