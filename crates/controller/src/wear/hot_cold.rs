//! Hot/cold leveling: a frequently written block is swapped with one whose cells are less worn.

use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::PAGE_SIZE;

use super::indirection::IndirectionTable;
use super::{BlockLayout, BlockMove, WearConfig};

const CURSORS_SPACE: Space = Space(25);

/// A hot block is swapped at least this often per `media.endurance` writes, however low that is.
const MIN_SWAPS_PER_LIFETIME: f64 = 16.0;

#[derive(Clone, Debug)]
pub(crate) struct HotColdPolicy {
    /// The number of writes after which a block is hot.
    pub swap_threshold: u64,
    layout: BlockLayout,
    candidate_count: u64,
    /// For each channel, the index of the next candidate. A sequential scan reaches every physical
    /// block, and keeps the table and the image dense.
    cursors: StoredTable<u64>,
}

impl HotColdPolicy {
    /// Creates the policy, whose swap threshold is `config.swap_after`. That is capped so that
    /// `endurance` writes cause `MIN_SWAPS_PER_LIFETIME` swaps, but is at least the pages in a
    /// block.
    pub(crate) fn new(config: &WearConfig, layout: BlockLayout, endurance: f64) -> Self {
        let max_threshold = ((endurance / MIN_SWAPS_PER_LIFETIME) as u64).max(1);
        // Writes arrive one page at a time, and a single pass over a block must not make it hot.
        let min_threshold = config.block_size.bytes() / PAGE_SIZE;
        Self {
            swap_threshold: config.swap_after.min(max_threshold).max(min_threshold),
            layout,
            candidate_count: config.candidates,
            cursors: StoredTable::new(CURSORS_SPACE),
        }
    }

    /// Counts a write to `logical_block`. At the swap threshold, swaps it in `table` with a less
    /// worn block, if one is found, and returns the data move for the caller to perform. A write of
    /// any length counts once, because it wears no line more than once.
    #[inline(always)]
    pub(crate) fn record_write(
        &mut self,
        storage: &mut dyn Storage,
        table: &mut IndirectionTable,
        logical_block: u64,
    ) -> Option<BlockMove> {
        if table.count_write(storage, logical_block) < self.swap_threshold {
            return None;
        }
        let cold_block = self.find_coldest_block(storage, table, logical_block);
        table.swap_blocks(storage, logical_block, cold_block)
    }

    /// Scans the next `candidate_count` physical blocks of the channel, and returns the logical
    /// block in the least worn one. Returns `hot_block` if none is less worn than its own.
    #[cold]
    fn find_coldest_block(
        &mut self,
        storage: &mut dyn Storage,
        table: &IndirectionTable,
        hot_block: u64,
    ) -> u64 {
        let (channel, _) = self.layout.split_block(hot_block);
        let channel_len = table.block_count() / self.layout.channel_count;
        let first_index = self.cursors.get(storage, channel) % channel_len;
        let mut coldest_block = hot_block;
        let mut min_writes = table.total_writes(storage, hot_block);
        let mut next_index = first_index + self.candidate_count;
        for index in first_index..first_index + self.candidate_count {
            let block = table.to_logical(
                storage,
                self.layout.join_block(channel, index % channel_len),
            );
            let writes = table.total_writes(storage, block);
            if writes < min_writes {
                coldest_block = block;
                min_writes = writes;
                next_index = index + 1;
            }
        }
        *self.cursors.get_mut(storage, channel) = next_index;
        coldest_block
    }

    pub(crate) fn sync(&mut self, storage: &mut dyn Storage) {
        self.cursors.sync(storage);
    }
}
