//! The `near` settings.

use std::fmt;
use std::str::FromStr;

use pcmdimm_media::{ConfigError, check_setting};
use pcmdimm_units::{Energy, PAGE_SIZE, Rate, Size, Time, UnitError};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::mode::{CacheMode, MAX_BOUNDARY_COUNT, ModeRange};
use crate::Config;
use crate::pages::check_whole_pages;

/// The DRAM in front of the media. By default there is none; its timing is Lee's DDR2-800.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NearConfig {
    /// The total size. The cache gets what the pinned memory, scratchpad and write buffer leave.
    pub size: NearSize,
    /// Whether the module is this DRAM and nothing else, as large as its regions, and never loses
    /// its contents. The media is then not used.
    pub alone: bool,
    /// What the cache holds at power-on.
    pub start: NearStart,
    /// How the cache treats addresses outside `ranges`.
    pub mode: CacheMode,
    /// Address ranges with modes of their own. A later one overrides an earlier.
    pub ranges: Vec<ModeRange>,
    /// The cache's associativity.
    pub ways: u32,
    /// The number of bytes that the cache fetches and evicts together.
    pub block_size: Size,
    /// Which misses bring a block into a write-back cache.
    pub allocate: AllocationPolicy,
    /// The first address of the range that is held in near memory permanently.
    pub pinned_start: Size,
    /// The size of that range.
    pub pinned_size: Size,
    /// The size of the part that is addressed directly, as a volatile region of their own.
    pub scratchpad_size: Size,
    /// The size of the part that buffers writes to the media.
    pub write_buffer_size: Size,
    /// The latency of a read of an open row, without its data transfer.
    pub read_latency: Time,
    /// The latency of a write to an open row, without its data transfer.
    pub write_latency: Time,
    /// The additional latency of opening a row.
    pub row_miss_latency: Time,
    /// The latency of a lookup in the cache's tags.
    pub tag_latency: Time,
    /// The number of 4 KiB pages whose tags the tag cache holds. Other tags are read from the DRAM
    /// first. With 0, every lookup hits.
    pub tag_cache_entries: u32,
    /// The data rate of each channel.
    pub bandwidth: Rate,
    /// The number of banks in each channel.
    pub banks: u32,
    /// The size of a row.
    pub row_size: Size,
    /// The energy of accesses and of staying on.
    pub energy: NearEnergyConfig,
}

/// The energy of near memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NearEnergyConfig {
    /// For each bit read.
    pub read: Energy,
    /// For each bit written.
    pub write: Energy,
    /// For each bit of a row that is opened.
    pub row_miss: Energy,
    /// For each lookup in the cache's tags.
    pub tag: Energy,
    /// For each second of a channel with 256 MiB.
    pub background: Energy,
    /// The fraction of `background` that is proportional to the capacity.
    pub capacity_share: f64,
    /// The factor by which all of these fall when `media.energy.process_nm` is halved.
    pub halving_gain: f64,
}

/// What the cache holds at power-on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NearStart {
    /// Nothing, so no block is evicted until the cache has filled.
    Empty,
    /// Other data, with the same dirty fraction as the workload's blocks. From the first request,
    /// each miss evicts as it would after a long run.
    Steady,
}

/// Which misses bring a block into a write-back cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AllocationPolicy {
    /// Reads and writes.
    All,
    /// Only writes, as in BIBIM.
    Writes,
}

impl Default for NearConfig {
    fn default() -> Self {
        Self {
            size: Size::ZERO.into(),
            alone: false,
            start: NearStart::Empty,
            mode: CacheMode::WriteBack,
            ranges: Vec::new(),
            ways: 4,
            block_size: Size::new(64),
            allocate: AllocationPolicy::All,
            pinned_start: Size::ZERO,
            pinned_size: Size::ZERO,
            scratchpad_size: Size::ZERO,
            write_buffer_size: Size::ZERO,
            read_latency: Time::from_ns_f64(12.5),
            write_latency: Time::from_ns(10),
            row_miss_latency: Time::from_ns(25),
            tag_latency: Time::ZERO,
            tag_cache_entries: 0,
            bandwidth: Rate::new(6_400_000_000),
            banks: 4,
            row_size: Size::kib(2),
            energy: NearEnergyConfig::default(),
        }
    }
}

impl Default for NearEnergyConfig {
    fn default() -> Self {
        Self {
            read: Energy::from_pj(0.93),
            write: Energy::from_pj(1.02),
            row_miss: Energy::from_pj(1.56),
            tag: Energy::from_pj(10.0),
            background: Energy::from_pj(524e9),
            capacity_share: 0.1,
            halving_gain: 1.5,
        }
    }
}

impl NearConfig {
    /// The total size of the pinned memory, the scratchpad and the write buffer.
    fn reserved_bytes(&self) -> u64 {
        self.pinned_size.bytes() + self.scratchpad_size.bytes() + self.write_buffer_size.bytes()
    }

    /// The number of bytes that are left for the cache, given the size of the far region.
    pub(crate) fn cache_size(&self, far_size: Size) -> u64 {
        self.size
            .to_size(far_size)
            .bytes()
            .saturating_sub(self.reserved_bytes())
    }

    /// Checks these settings, which are part of `module`.
    pub(crate) fn validate(&self, module: &Config) -> Result<(), ConfigError> {
        let capacity = module.capacity();
        let size = self.size.to_size(module.far.size);
        self.check_size(
            size <= capacity,
            format_args!("0 to the module's capacity, {capacity}"),
        )?;
        self.check_size(!self.alone || size == Size::ZERO, "0 with near.alone")?;
        ConfigError::check_range(
            "near.tag_cache_entries",
            self.tag_cache_entries,
            0..=1 << 20,
        )?;
        let energy = &self.energy;
        ConfigError::check_range(
            "near.energy.capacity_share",
            energy.capacity_share,
            0.0..=1.0,
        )?;
        ConfigError::check_range("near.energy.halving_gain", energy.halving_gain, 1.0..=16.0)?;
        ConfigError::check_range("near.ways", self.ways, 1..=64)?;
        let block_sizes = Size::new(32)..=module.link.interleave.min(Size::kib(4));
        ConfigError::check_power_of_two("near.block_size", self.block_size, block_sizes)?;
        self.validate_partition(module)?;
        // Each range adds up to two boundaries.
        let max_range_count = MAX_BOUNDARY_COUNT / 2 - 1;
        ConfigError::check_range(
            "near.ranges (count)",
            self.ranges.len(),
            0..=max_range_count,
        )?;
        for range in &self.ranges {
            range.validate(capacity)?;
        }
        ConfigError::check_power_of_two("near.banks", self.banks, 1..=256)?;
        let row_sizes = Size::new(64)..=Size::kib(64);
        ConfigError::check_power_of_two("near.row_size", self.row_size, row_sizes)?;
        ConfigError::check_delays(&[
            ("near.read_latency", self.read_latency),
            ("near.write_latency", self.write_latency),
            ("near.row_miss_latency", self.row_miss_latency),
            ("near.tag_latency", self.tag_latency),
        ])
    }

    /// Checks how the DRAM is divided among its four parts.
    fn validate_partition(&self, module: &Config) -> Result<(), ConfigError> {
        let capacity = module.capacity();
        let check_part = |key, size, max| check_whole_pages(key, size, Size::ZERO, max);
        check_part("near.pinned_start", self.pinned_start, capacity)?;
        let max_pinned_size = Size::new(capacity.bytes() - self.pinned_start.bytes());
        check_part("near.pinned_size", self.pinned_size, max_pinned_size)?;
        check_part("near.scratchpad_size", self.scratchpad_size, capacity)?;
        check_part("near.write_buffer_size", self.write_buffer_size, capacity)?;
        let reserved = Size::new(self.reserved_bytes());
        self.check_size(
            self.size.to_size(module.far.size) >= reserved,
            format_args!(
                "at least the pinned memory, scratchpad and write buffer together, {reserved}"
            ),
        )?;
        let set_size = self.block_size.bytes() * u64::from(self.ways);
        let min_cache = Size::new(set_size * u64::from(module.channels));
        let cache_size = self.cache_size(module.far.size);
        self.check_size(cache_size == 0 || cache_size >= min_cache.bytes(), format_args!("a size that leaves the cache nothing, or at least one set in each channel, {min_cache}"))
    }

    /// Unless `is_valid`, fails with an error that names `near.size` and its `allowed` values.
    fn check_size(&self, is_valid: bool, allowed: impl fmt::Display) -> Result<(), ConfigError> {
        check_setting(is_valid, "near.size", self.size, allowed)
    }
}

/// The size of near memory: bytes (`64MiB`), or a share of far memory (`12.5%`).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum NearSize {
    /// An absolute size.
    Bytes(Size),
    /// A percentage of `far.size`, rounded down to 4 KiB.
    Percent(f64),
}

impl NearSize {
    /// The size in bytes, for a far region of `far_size`.
    pub fn to_size(self, far_size: Size) -> Size {
        match self {
            Self::Bytes(size) => size,
            Self::Percent(percent) => {
                let bytes = (far_size.bytes() as f64 * percent / 100.0) as u64;
                Size::new(bytes - bytes % PAGE_SIZE)
            }
        }
    }
}

impl From<Size> for NearSize {
    fn from(size: Size) -> Self {
        Self::Bytes(size)
    }
}

impl FromStr for NearSize {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if let Some(number) = text.trim().strip_suffix('%')
            && let Ok(percent) = number.trim().parse::<f64>()
            && percent >= 0.0
            && percent.is_finite()
        {
            return Ok(Self::Percent(percent));
        }
        text.parse().map(Self::Bytes)
    }
}

impl fmt::Display for NearSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(size) => size.fmt(f),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

impl Serialize for NearSize {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for NearSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(
            untagged,
            expecting = "expected a size such as 64MiB, or a share of far.size such as 12.5%"
        )]
        enum RawValue {
            Text(String),
            Number(i64),
        }
        let text = match RawValue::deserialize(deserializer)? {
            RawValue::Text(text) => text,
            RawValue::Number(number) => number.to_string(),
        };
        text.parse().map_err(de::Error::custom)
    }
}
