//! The settings of a module.

use pcmdimm_media::scheduler::SchedulerConfig;
use pcmdimm_media::{
    ConfigError, Interleave, MediaConfig, MediaLayout, PersistenceDomain, TranslationConfig,
};
use pcmdimm_units::{Energy, LINE_SIZE, Size};
use serde::{Deserialize, Serialize};

use crate::backup::{FlashLink, RUN_HEADER_SIZE, sectors_for_image};
use crate::pages::check_whole_pages;
use crate::{BackupConfig, EccConfig, LinkConfig, NearConfig, UsageConfig, WearConfig};

/// Every setting of the model. The default is Lee's buffered PCM, with no near memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The seed of every random decision in the model.
    pub seed: u64,
    /// The number of channels. Each has its own link, chips and memory-side cache.
    pub channels: u32,
    /// Byte-addressable memory.
    pub far: RegionConfig,
    /// Mass storage.
    pub block: RegionConfig,
    /// The firmware's region.
    pub bios: RegionConfig,
    /// The trusted platform module's region.
    pub tpm: RegionConfig,
    /// The non-volatile chips.
    pub media: MediaConfig,
    /// The DRAM in front of the non-volatile chips.
    pub near: NearConfig,
    /// The connection to the host.
    pub link: LinkConfig,
    /// The order in which banks serve accesses.
    pub scheduler: SchedulerConfig,
    /// The cache of the indirection table.
    pub translation: TranslationConfig,
    /// When a write counts as durable.
    pub persistence: PersistenceConfig,
    /// How usage chooses the signals that read and write the cells.
    pub usage_tracking: UsageConfig,
    /// Error correction, spare lines and scrubbing.
    pub ecc: EccConfig,
    /// Wear levelling.
    pub wear: WearConfig,
    /// Saving volatile memory to flash when the power fails.
    pub backup: BackupConfig,
}

/// One region of the decode table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RegionConfig {
    /// The region's capacity, a multiple of 4 KiB.
    pub size: Size,
}

/// The `persistence` settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PersistenceConfig {
    /// The stage of the media at which a write becomes durable.
    pub domain: PersistenceDomain,
    /// Whether a write behind a fence also blocks later reads, as in BIBIM.
    pub fence_suspends_reads: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 0,
            channels: 1,
            far: RegionConfig { size: Size::gib(1) },
            block: RegionConfig { size: Size::gib(1) },
            bios: RegionConfig { size: Size::ZERO },
            tpm: RegionConfig { size: Size::ZERO },
            media: MediaConfig::default(),
            near: NearConfig::default(),
            link: LinkConfig::default(),
            scheduler: SchedulerConfig::default(),
            translation: TranslationConfig::default(),
            persistence: PersistenceConfig::default(),
            usage_tracking: UsageConfig::default(),
            ecc: EccConfig::default(),
            wear: WearConfig::default(),
            backup: BackupConfig::default(),
        }
    }
}

impl Config {
    /// Checks every setting. The error names the first invalid one.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let max_size = Size::gib(16 << 10);
        check_whole_pages("far.size", self.far.size, Size::kib(4), max_size)?;
        check_whole_pages("block.size", self.block.size, Size::ZERO, max_size)?;
        check_whole_pages("bios.size", self.bios.size, Size::ZERO, Size::gib(1))?;
        check_whole_pages("tpm.size", self.tpm.size, Size::ZERO, Size::gib(1))?;
        self.media.validate()?;
        self.media_layout(self.capacity()).validate(&self.media)?;
        self.link.validate()?;
        self.backup.validate(self.capacity())?;
        self.usage_tracking.validate(self.media.bits_per_cell)?;
        self.ecc.validate()?;
        self.wear.validate()?;
        self.near.validate(self)
    }

    /// The total size of the four non-volatile regions.
    pub fn capacity(&self) -> Size {
        let regions = [self.far, self.block, self.bios, self.tpm];
        let sizes = regions.into_iter().map(|region| region.size.bytes());
        Size::new(sizes.fold(0, u64::saturating_add))
    }

    /// The effective persistence domain, with `auto` resolved.
    pub(crate) fn persistence_domain(&self) -> PersistenceDomain {
        match self.persistence.domain {
            _ if self.near.alone => PersistenceDomain::Queue,
            PersistenceDomain::Auto if self.backup.has_energy() => PersistenceDomain::Buffer,
            PersistenceDomain::Auto => PersistenceDomain::Array,
            domain => domain,
        }
    }

    pub(crate) fn channel_interleave(&self) -> Interleave {
        Interleave::new(self.channels.into(), self.link.interleave.bytes())
    }

    /// The arrangement of `physical_size` bytes of media in channels and partitions.
    pub(crate) fn media_layout(&self, physical_size: Size) -> MediaLayout {
        let mut layout = MediaLayout::new(physical_size);
        layout.partition_span = self.far.size;
        layout.channel_count = self.channels;
        layout.interleave = self.link.interleave;
        layout.scheduler = self.scheduler.clone();
        layout.translation = self.translation.clone();
        layout.persistence_domain = self.persistence_domain();
        layout
    }

    /// The backup energy that completes a save even if all volatile memory is dirty.
    pub fn required_backup_energy(&self) -> Energy {
        let image_len = if self.backup.volatile_media {
            let range = self.backup.saved_range(self.capacity());
            range.end - range.start
        } else {
            let near_size = self.near.size.to_size(self.far.size).bytes();
            let dirty_size = near_size.saturating_sub(self.near.scratchpad_size.bytes());
            let min_run_len = self.near.block_size.bytes().clamp(1, LINE_SIZE);
            dirty_size + dirty_size / min_run_len * RUN_HEADER_SIZE
        };
        FlashLink::new(&self.backup).energy_for(sectors_for_image(image_len))
    }
}
