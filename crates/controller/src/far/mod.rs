//! Far memory: translates module addresses through the wear leveler's map, and accesses the array.

mod access;
mod array;
mod moves;
mod persist;
mod statistics;
mod undo;
mod unknown_data;

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE, Size, Time};

use array::CellArray;
pub(crate) use array::line_range;
use moves::BlockMover;
pub(crate) use persist::FarState;
pub(crate) use statistics::RunProgress;
pub use statistics::{WearMap, WearStatistics};
use unknown_data::UnknownData;

use crate::Config;
use crate::ecc::PatrolSchedule;
use crate::lifetime::{LifetimeProjection, WriteProfile};
use crate::transfer::AccessContext;
use crate::wear::{BlockLayout, BlockMap, HotAddressTracker, Leveling};

/// The non-volatile level of the module. Addresses are module addresses, and each range must lie
/// within one page unless a method says otherwise.
pub(crate) struct FarLevel {
    pub array: CellArray,
    pub block_map: BlockMap,
    block_layout: BlockLayout,
    mover: BlockMover,
    pub patrol: PatrolSchedule,
    pub write_profile: WriteProfile,
    hot_addresses: HotAddressTracker,
    /// `None` without pre-reads.
    unknown_data: Option<UnknownData>,
    /// A scratch page for the data that a write replaces. Empty if the storage retains no data.
    undo_buffer: Vec<u8>,
    /// See [`FarState::levels_by_channel`].
    levels_by_channel: bool,
    physical_size: Size,
    /// The projection of the last earlier run that wrote.
    earlier_projection: Option<LifetimeProjection>,
    pub estimates_lifetime: bool,
}

impl FarLevel {
    /// Restores far memory from `state` and from the tables in `storage`.
    pub(crate) fn new(config: &Config, state: FarState, storage: &mut dyn Storage) -> Self {
        let block_layout = if config.wear.leveling == Leveling::None {
            BlockLayout::new(config, PAGE_SIZE, 1)
        } else {
            let channel_count = if state.levels_by_channel {
                config.channels
            } else {
                1
            };
            BlockLayout::new(config, config.wear.block_size.bytes(), channel_count.into())
        };
        let block_map = BlockMap::new(config, block_layout, storage);
        let blocks_per_channel = block_layout.blocks_per_channel(config.capacity().bytes());
        let block_count =
            block_map.physical_block_count(block_layout.total_block_count(blocks_per_channel));
        let leveled_size = block_count * block_layout.block_size();
        Self {
            array: CellArray::new(
                config,
                leveled_size / LINE_SIZE,
                state.history,
                state.wear_totals,
                storage,
            ),
            block_map,
            block_layout,
            mover: BlockMover::new(config.wear.move_latency),
            patrol: PatrolSchedule::new(
                config.ecc.scrub_interval,
                leveled_size.div_ceil(PAGE_SIZE),
                state.patrol_page,
            ),
            write_profile: WriteProfile::default(),
            hot_addresses: HotAddressTracker::default(),
            unknown_data: config.usage_tracking.pre_read.then(UnknownData::default),
            undo_buffer: vec![0; if storage.retains_data() { PAGE_LEN } else { 0 }],
            levels_by_channel: state.levels_by_channel,
            physical_size: Size::new(leveled_size + config.ecc.spares.bytes()),
            earlier_projection: state.projection,
            estimates_lifetime: true,
        }
    }

    /// Applies the latencies of `config` to later accesses.
    pub(crate) fn set_latencies(&mut self, config: &Config) {
        self.array.planner.update_costs(config);
    }

    /// Returns the size of the media, including the spare lines and Start-Gap's unmapped gap
    /// blocks.
    pub(crate) fn physical_size(&self) -> Size {
        self.physical_size
    }

    /// Returns the time from which no block move delays an access.
    pub(crate) fn idle_time(&self) -> Time {
        self.mover.last_unlock_time
    }

    /// Flips `bit_count` bits of the line at `address`. `u8::MAX` is always uncorrectable.
    pub(crate) fn inject_errors(&mut self, cx: &mut AccessContext, address: u64, bit_count: u8) {
        let line = self.to_media_address(cx.storage, address) / LINE_SIZE;
        self.array.inject_errors(cx.storage, line, bit_count);
    }

    /// Performs the patrol scrub's page read number `visit` at `cx.now`, through the banks.
    pub(crate) fn patrol_timed(&mut self, cx: &mut AccessContext, visit: u128) {
        self.array
            .patrol_timed(cx, self.patrol.page_of_visit(visit));
    }

    /// Performs the patrol scrub's overdue page reads, whose sequence numbers are `visits`. They
    /// cost energy and wear, but no bank time.
    pub(crate) fn patrol_untimed(&mut self, cx: &mut AccessContext, visits: Range<u128>) {
        self.array.patrol_untimed(cx, &self.patrol, visits);
    }

    /// Writes all state to `storage`. Without a new `projection`, the earlier one is retained.
    pub(crate) fn write_checkpoint(
        &mut self,
        storage: &mut dyn Storage,
        now: Time,
        projection: Option<LifetimeProjection>,
    ) {
        self.block_map.sync(storage);
        let state = FarState {
            history: self.array.write_checkpoint(storage, now),
            patrol_page: self.patrol.next_page(),
            levels_by_channel: self.levels_by_channel,
            projection: projection.or_else(|| self.earlier_projection.clone()),
            wear_totals: self.array.write_counts.totals().clone(),
        };
        state.store(storage);
    }

    /// Translates the module's `address` through the wear leveler's map.
    #[inline(always)]
    pub(crate) fn to_media_address(&self, storage: &mut dyn Storage, address: u64) -> u64 {
        if self.block_map.is_identity() {
            return address;
        }
        let (logical_block, offset) = self.block_layout.split_address(address);
        let physical_block = self.block_map.to_physical(storage, logical_block);
        let media_address = self.block_layout.join_address(physical_block, offset);
        // Blocks are whole lines. This form lets the compiler propagate the alignment of `address`.
        media_address / LINE_SIZE * LINE_SIZE + address % LINE_SIZE
    }

    /// Translates `media_address` back through the wear leveler's map. Returns `None` for a gap,
    /// which is a physical block that holds no logical block.
    #[inline(always)]
    pub(crate) fn to_module_address(
        &self,
        storage: &mut dyn Storage,
        media_address: u64,
    ) -> Option<u64> {
        if self.block_map.is_identity() {
            return Some(media_address);
        }
        let (physical_block, offset) = self.block_layout.split_address(media_address);
        let logical_block = self.block_map.to_logical(storage, physical_block)?;
        Some(self.block_layout.join_address(logical_block, offset))
    }
}
