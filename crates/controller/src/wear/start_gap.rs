//! Start-Gap (Qureshi et al., MICRO 2009), randomized and divided into regions.
//!
//! A region of N logical blocks has N + 1 physical blocks. The unused one, the gap, moves down by
//! one block after each interval. After a full rotation of the gap, every block has moved up by one.

use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::LINE_SIZE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::feistel::FeistelPermutation;
use super::{BlockLayout, BlockMove, WearConfig};

const REGISTERS_SPACE: Space = Space(24);

/// The stored state of one region, which is initially all zeros.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RegionRegisters {
    /// The number of full rotations of the gap, modulo the region's length.
    start: u64,
    /// The distance of the gap from the region's last physical block.
    gap_distance: u64,
    /// The number of lines written since the gap last moved.
    written_line_count: u64,
    reserved: u64,
}

impl RegionRegisters {
    /// Returns the index of the gap in a region of `region_len` logical blocks.
    #[inline]
    fn gap_index(&self, region_len: u64) -> u64 {
        region_len.saturating_sub(self.gap_distance)
    }
}

/// The position of a block within a region. Regions are numbered through all channels.
pub(crate) struct RegionSlot {
    pub region: u64,
    pub index: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct StartGap {
    layout: BlockLayout,
    blocks_per_channel: u64,
    regions_per_channel: u64,
    blocks_per_region: u64,
    /// The number of lines written to a region between two moves of its gap.
    pub lines_per_move: u64,
    permutation: Option<FeistelPermutation>,
    registers: StoredTable<RegionRegisters>,
}

impl StartGap {
    pub(crate) fn new(
        config: &WearConfig,
        layout: BlockLayout,
        blocks_per_channel: u64,
        seed: u64,
    ) -> Self {
        let block_size = config.block_size.bytes();
        let blocks_per_region = (config.region_size.bytes() / block_size).min(blocks_per_channel);
        Self {
            layout,
            blocks_per_channel,
            regions_per_channel: blocks_per_channel.div_ceil(blocks_per_region),
            blocks_per_region,
            lines_per_move: config.gap_interval * (block_size / LINE_SIZE),
            permutation: config
                .randomize
                .then(|| FeistelPermutation::new(blocks_per_channel, seed)),
            registers: StoredTable::new(REGISTERS_SPACE),
        }
    }

    /// Returns the number of physical blocks in all channels, including the gaps.
    pub(crate) fn physical_block_count(&self) -> u64 {
        self.layout
            .total_block_count(self.blocks_per_channel + self.regions_per_channel)
    }

    /// Returns the number of regions in all channels.
    pub(crate) fn region_count(&self) -> u64 {
        self.regions_per_channel * self.layout.channel_count
    }

    /// Returns the number of logical blocks in `region`. The last region of a channel may be short.
    pub(crate) fn region_len(&self, region: u64) -> u64 {
        self.blocks_per_region
            .min(self.blocks_per_channel - self.region_start(region))
    }

    /// Returns the number of logical blocks that precede `region` in its channel.
    fn region_start(&self, region: u64) -> u64 {
        region % self.regions_per_channel * self.blocks_per_region
    }

    /// Returns the region of `logical_block` and its index there, after the address randomization
    /// and before any rotation by the gap.
    #[inline]
    pub(crate) fn locate_logical_block(&self, logical_block: u64) -> RegionSlot {
        let (channel, mut index) = self.layout.split_block(logical_block);
        if let Some(permutation) = &self.permutation {
            index = permutation.permute(index);
        }
        RegionSlot {
            region: channel * self.regions_per_channel + index / self.blocks_per_region,
            index: index % self.blocks_per_region,
        }
    }

    /// Returns the region of `physical_block` and its index there, or `None` if it lies beyond its
    /// channel's last region.
    #[inline]
    pub(crate) fn locate_physical_block(&self, physical_block: u64) -> Option<RegionSlot> {
        let (channel, index) = self.layout.split_block(physical_block);
        let region_stride = self.blocks_per_region + 1;
        (index < self.blocks_per_channel + self.regions_per_channel).then_some(RegionSlot {
            region: channel * self.regions_per_channel + index / region_stride,
            index: index % region_stride,
        })
    }

    /// Returns the number of the physical block at `index` in `region`. It is the inverse of
    /// `locate_physical_block`.
    #[inline]
    fn physical_block_at(&self, region: u64, index: u64) -> u64 {
        let first_index = region % self.regions_per_channel * (self.blocks_per_region + 1);
        self.layout
            .join_block(region / self.regions_per_channel, first_index + index)
    }

    /// Returns the physical block that currently holds `logical_block`, given its region's rotation
    /// and the position of the gap.
    #[inline]
    pub(crate) fn to_physical(&self, storage: &mut dyn Storage, logical_block: u64) -> u64 {
        let RegionSlot { region, index } = self.locate_logical_block(logical_block);
        let len = self.region_len(region);
        let registers = self.registers.get(storage, region);
        let rotated_index = (index + registers.start % len) % len;
        let is_above_gap = rotated_index >= registers.gap_index(len);
        self.physical_block_at(region, rotated_index + u64::from(is_above_gap))
    }

    /// Returns the logical block in `physical_block`, or `None` for a gap.
    pub(crate) fn to_logical(&self, storage: &mut dyn Storage, physical_block: u64) -> Option<u64> {
        let RegionSlot { region, index } = self.locate_physical_block(physical_block)?;
        let len = self.region_len(region);
        let registers = self.registers.get(storage, region);
        let gap_index = registers.gap_index(len);
        if index == gap_index {
            return None;
        }
        let rotated_index = index - u64::from(index > gap_index);
        let mut channel_index =
            self.region_start(region) + (rotated_index + len - registers.start % len) % len;
        if let Some(permutation) = &self.permutation {
            channel_index = permutation.invert(channel_index);
        }
        Some(
            self.layout
                .join_block(region / self.regions_per_channel, channel_index),
        )
    }

    /// Counts `line_count` lines written to `physical_block`. After each `lines_per_move` lines,
    /// moves the region's gap (its unused block) down by one, and returns the copy that the caller
    /// must perform.
    #[inline]
    pub(crate) fn record_write(
        &mut self,
        storage: &mut dyn Storage,
        physical_block: u64,
        line_count: u64,
    ) -> Option<BlockMove> {
        let region = self.locate_physical_block(physical_block)?.region;
        let len = self.region_len(region);
        let registers = self.registers.get_mut(storage, region);
        registers.written_line_count = registers.written_line_count.saturating_add(line_count);
        if registers.written_line_count < self.lines_per_move {
            return None;
        }
        registers.written_line_count -= self.lines_per_move;

        let old_gap_index = registers.gap_index(len);
        let new_gap_index = old_gap_index.checked_sub(1).unwrap_or(len);
        registers.gap_distance = len - new_gap_index;
        if old_gap_index == 0 {
            registers.start = (registers.start % len + 1) % len;
        }
        Some(BlockMove::Copy {
            from: self.physical_block_at(region, new_gap_index),
            to: self.physical_block_at(region, old_gap_index),
        })
    }

    pub(crate) fn sync(&mut self, storage: &mut dyn Storage) {
        self.registers.sync(storage);
    }
}

#[cfg(test)]
mod tests {
    use pcmdimm_media::MemoryStorage;
    use pcmdimm_units::Size;

    use super::*;

    #[test]
    fn gap_moves_every_hundred_writes_and_the_map_follows_the_data() {
        let config = WearConfig {
            block_size: Size::new(64),
            region_size: Size::new(4 * 64),
            ..WearConfig::default()
        };
        let layout = BlockLayout::new(&crate::Config::default(), 64, 1);
        let mut start_gap = StartGap::new(&config, layout, 11, 3);
        let storage = &mut MemoryStorage::new();
        let mut contents: Vec<_> = (0..14)
            .map(|block| start_gap.to_logical(storage, block))
            .collect();
        assert_eq!(start_gap.physical_block_count(), 14);
        assert_eq!(contents.iter().flatten().count(), 11);

        for hot_block in [0, 5, 13] {
            for write_count in 1..=5000 {
                let block_move = start_gap.record_write(storage, hot_block, 1);
                assert_eq!(block_move.is_some(), write_count % 100 == 0);
                let Some(BlockMove::Copy { from, to }) = block_move else {
                    continue;
                };
                assert_eq!(contents[to as usize], None);
                contents.swap(from as usize, to as usize);
                for (physical, &logical) in (0..).zip(&contents) {
                    assert_eq!(start_gap.to_logical(storage, physical), logical);
                    assert!(
                        logical
                            .is_none_or(|block| start_gap.to_physical(storage, block) == physical)
                    );
                }
            }
        }
    }
}
