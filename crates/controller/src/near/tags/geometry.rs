//! The mapping from a cache's blocks to its sets, and from its ways to the DRAM.

use std::ops::Range;

use pcmdimm_media::Interleave;

use super::tag::Tag;
use crate::Config;

/// The dimensions of a cache. The blocks of one way are consecutive in the DRAM, so blocks that
/// were allocated together are contiguous there.
#[derive(Clone, Copy, Debug)]
pub(in crate::near) struct CacheGeometry {
    /// The cache's first byte in the DRAM.
    dram_start: u64,
    /// The base-2 logarithm of the block size.
    pub block_shift: u32,
    pub way_count: usize,
    pub sets_per_channel: u64,
    pub set_count: u64,
    /// The number of table entries for each set: a power of two, so that no set crosses a page.
    set_stride: u64,
    /// `None` if the cache is not divided among channels.
    interleave: Option<Interleave>,
}

impl CacheGeometry {
    /// Creates the geometry of a cache that occupies `dram_range`, with one channel.
    pub(in crate::near) fn new(dram_range: Range<u64>, block_size: u64, way_count: u32) -> Self {
        let set_count = (dram_range.end - dram_range.start) / (block_size * u64::from(way_count));
        Self {
            dram_start: dram_range.start,
            block_shift: block_size.ilog2(),
            way_count: way_count as usize,
            sets_per_channel: set_count,
            set_count,
            set_stride: way_count.next_power_of_two().into(),
            interleave: None,
        }
    }

    /// Divides the sets equally among the channels of `config`.
    pub(in crate::near) fn with_channels(self, config: &Config) -> Self {
        let channel_count = u64::from(config.channels);
        let sets_per_channel = self.set_count / channel_count;
        Self {
            sets_per_channel,
            set_count: sets_per_channel * channel_count,
            interleave: (channel_count > 1).then(|| config.channel_interleave()),
            ..self
        }
    }

    /// The set that `block` maps to.
    #[inline(always)]
    pub(super) fn set_of(&self, block: u64) -> u64 {
        let set_count = self.sets_per_channel;
        let mask = set_count.wrapping_sub(1);
        // A power of two needs no division.
        let set_in_channel = |block: u64| {
            if set_count & mask == 0 {
                block & mask
            } else {
                block % set_count
            }
        };
        let Some(interleave) = self.interleave else {
            return set_in_channel(block);
        };
        let (channel, local_address) = interleave.split_address(block << self.block_shift);
        channel as u64 * set_count + set_in_channel(local_address >> self.block_shift)
    }

    /// The offset in the DRAM of the way of `set` that `tag` describes.
    #[inline(always)]
    pub(super) fn dram_offset(&self, set: u64, tag: Tag) -> u64 {
        self.dram_start + ((tag.way() * self.set_count + set) << self.block_shift)
    }

    /// The index of the first tag of `set` in the table.
    #[inline(always)]
    pub(super) fn table_index(&self, set: u64) -> u64 {
        set * self.set_stride
    }
}
