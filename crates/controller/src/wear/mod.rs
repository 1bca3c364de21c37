//! Wear leveling: the mapping from *logical blocks* (module addresses) to *physical blocks* (media
//! addresses), and the policies that change it.

mod block_layout;
mod config;
mod feistel;
mod hot_addresses;
mod hot_cold;
mod indirection;
mod start_gap;

use pcmdimm_media::Storage;

pub(crate) use block_layout::BlockLayout;
pub use config::{Leveling, WearConfig};
pub use hot_addresses::HotAddress;
pub(crate) use hot_addresses::HotAddressTracker;
use hot_cold::HotColdPolicy;
use indirection::IndirectionTable;
pub(crate) use start_gap::StartGap;

use crate::Config;

/// A custom wear-leveling policy, for [`Controller::set_leveller`](crate::Controller::set_leveller).
///
/// The policy only selects blocks. The controller maintains the indirection table, moves the data,
/// and counts the time, energy and wear. A block number is a module address divided by
/// `wear.block_size`. With several channels, a block larger than `link.interleave` consists of
/// consecutive bytes of one channel.
pub trait Leveller: Send {
    /// Is called after `line_count` lines of `block` were written to far memory. Returns a block to
    /// swap it with, if any. A result that is not below `block_count` is ignored.
    fn wrote(&mut self, block: u64, line_count: u64, block_count: u64) -> Option<u64>;
}

/// A data move between physical blocks, for which the map has already been updated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlockMove {
    /// `to` was unused, and `from` becomes unused.
    Copy {
        from: u64,
        to: u64,
    },
    Swap(u64, u64),
}

/// The map from logical to physical blocks, with the policy that changes it.
#[expect(
    clippy::large_enum_variant,
    reason = "a module has only one, and each request reads it"
)]
#[repr(u8)]
pub(crate) enum BlockMap {
    Identity,
    StartGap(StartGap),
    HotCold(IndirectionTable, HotColdPolicy),
    Custom(IndirectionTable, Box<dyn Leveller>),
}

impl BlockMap {
    pub(crate) fn new(config: &Config, layout: BlockLayout, storage: &mut dyn Storage) -> Self {
        let blocks_per_channel = layout.blocks_per_channel(config.capacity().bytes());
        match config.wear.leveling {
            Leveling::None => Self::Identity,
            Leveling::StartGap => Self::StartGap(StartGap::new(
                &config.wear,
                layout,
                blocks_per_channel,
                config.seed,
            )),
            Leveling::HotCold => Self::HotCold(
                IndirectionTable::new(layout.total_block_count(blocks_per_channel), storage),
                HotColdPolicy::new(&config.wear, layout, config.media.to_effective().endurance),
            ),
        }
    }

    /// Makes `leveler` the policy of the indirection table. Returns false if there is no such table.
    pub(crate) fn set_custom_leveler(&mut self, leveler: Box<dyn Leveller>) -> bool {
        *self = match std::mem::replace(self, Self::Identity) {
            Self::HotCold(table, _) | Self::Custom(table, _) => Self::Custom(table, leveler),
            other => other,
        };
        matches!(self, Self::Custom(..))
    }

    /// Returns the number of physical blocks that `logical_block_count` blocks need, with any gaps.
    pub(crate) fn physical_block_count(&self, logical_block_count: u64) -> u64 {
        match self {
            Self::StartGap(start_gap) => start_gap.physical_block_count(),
            _ => logical_block_count,
        }
    }

    /// Returns whether every logical block is known to equal its physical block.
    #[inline(always)]
    pub(crate) fn is_identity(&self) -> bool {
        match self {
            Self::Identity => true,
            Self::StartGap(_) => false,
            Self::HotCold(table, _) | Self::Custom(table, _) => table.is_identity,
        }
    }

    #[inline]
    pub(crate) fn to_physical(&self, storage: &mut dyn Storage, logical_block: u64) -> u64 {
        match self {
            Self::Identity => logical_block,
            Self::StartGap(start_gap) => start_gap.to_physical(storage, logical_block),
            Self::HotCold(table, _) | Self::Custom(table, _) => {
                table.to_physical(storage, logical_block)
            }
        }
    }

    /// Returns the logical block in `physical_block`, or `None` for a gap.
    pub(crate) fn to_logical(&self, storage: &mut dyn Storage, physical_block: u64) -> Option<u64> {
        match self {
            Self::Identity => Some(physical_block),
            Self::StartGap(start_gap) => start_gap.to_logical(storage, physical_block),
            Self::HotCold(table, _) | Self::Custom(table, _) => {
                Some(table.to_logical(storage, physical_block))
            }
        }
    }

    /// Returns the Start-Gap region of `physical_block`, or `None` with any other leveler.
    #[inline]
    pub(crate) fn find_region(&self, physical_block: u64) -> Option<u64> {
        let Self::StartGap(start_gap) = self else {
            return None;
        };
        Some(start_gap.locate_physical_block(physical_block)?.region)
    }

    /// Counts one write of `line_count` lines to `logical_block`, which is at `physical_block`. If
    /// the policy then remaps blocks, returns the data move that the caller must perform.
    #[inline(always)]
    pub(crate) fn record_write(
        &mut self,
        storage: &mut dyn Storage,
        logical_block: u64,
        physical_block: u64,
        line_count: u64,
    ) -> Option<BlockMove> {
        match self {
            Self::Identity => None,
            Self::StartGap(start_gap) => {
                start_gap.record_write(storage, physical_block, line_count)
            }
            Self::HotCold(table, policy) => policy.record_write(storage, table, logical_block),
            Self::Custom(table, leveler) => {
                table.count_write(storage, logical_block);
                let other_block = leveler
                    .wrote(logical_block, line_count, table.block_count())
                    .filter(|&block| block < table.block_count())?;
                table.swap_blocks(storage, logical_block, other_block)
            }
        }
    }

    pub(crate) fn sync(&mut self, storage: &mut dyn Storage) {
        match self {
            Self::Identity => {}
            Self::StartGap(start_gap) => start_gap.sync(storage),
            Self::HotCold(table, policy) => {
                table.sync(storage);
                policy.sync(storage);
            }
            Self::Custom(table, _) => table.sync(storage),
        }
    }
}
