//! The address indirection table, which maps logical to physical blocks and counts their writes.

use pcmdimm_media::storage::StoredTable;
use pcmdimm_media::{Space, Storage};

use super::BlockMove;

const LOGICAL_ENTRIES_SPACE: Space = Space(22);
const PHYSICAL_ENTRIES_SPACE: Space = Space(23);

const COUNT_BITS: u32 = 20;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
/// The count of a block's writes since its last swap saturates here.
pub(super) const MAX_WRITE_COUNT: u64 = 1_000_000;

/// A mapping is stored as `logical_block ^ physical_block`, so an empty table is the identity.
#[derive(Clone, Debug)]
pub(crate) struct IndirectionTable {
    block_count: u64,
    /// For each logical block: the mapping, above `COUNT_BITS` of writes since its last swap.
    logical_entries: StoredTable<u64>,
    /// For each physical block: the mapping, and its writes before the last swap.
    physical_entries: StoredTable<[u64; 2]>,
    /// True until the first swap. Lookups then skip the tables.
    pub is_identity: bool,
}

impl IndirectionTable {
    pub(crate) fn new(block_count: u64, storage: &mut dyn Storage) -> Self {
        Self {
            block_count,
            logical_entries: StoredTable::new(LOGICAL_ENTRIES_SPACE),
            physical_entries: StoredTable::new(PHYSICAL_ENTRIES_SPACE),
            is_identity: storage.list_pages(PHYSICAL_ENTRIES_SPACE).is_empty(),
        }
    }

    pub(crate) fn block_count(&self) -> u64 {
        self.block_count
    }

    /// Returns the physical block of `logical_block`. It is in range even if the table is corrupt.
    #[inline(always)]
    pub(crate) fn to_physical(&self, storage: &mut dyn Storage, logical_block: u64) -> u64 {
        if self.is_identity {
            return logical_block;
        }
        let mapping = self.logical_entries.get(storage, logical_block) >> COUNT_BITS;
        (logical_block ^ mapping).min(self.block_count - 1)
    }

    /// Returns the logical block that `physical_block` holds. It is in range even if the table is
    /// corrupt.
    pub(crate) fn to_logical(&self, storage: &mut dyn Storage, physical_block: u64) -> u64 {
        if self.is_identity {
            return physical_block;
        }
        let [mapping, _] = self.physical_entries.get(storage, physical_block);
        (physical_block ^ mapping).min(self.block_count - 1)
    }

    /// Counts a write to `logical_block`, and returns its number of writes since its last swap.
    #[inline(always)]
    pub(crate) fn count_write(&mut self, storage: &mut dyn Storage, logical_block: u64) -> u64 {
        let entry = self.logical_entries.get_mut(storage, logical_block);
        *entry += u64::from(*entry & COUNT_MASK < MAX_WRITE_COUNT);
        *entry & COUNT_MASK
    }

    /// Returns the lifetime write count of the physical block that holds `logical_block`.
    pub(crate) fn total_writes(&self, storage: &mut dyn Storage, logical_block: u64) -> u64 {
        let physical_block = self.to_physical(storage, logical_block);
        let recent_writes = self.logical_entries.get(storage, logical_block) & COUNT_MASK;
        let [_, earlier_writes] = self.physical_entries.get(storage, physical_block);
        earlier_writes.saturating_add(recent_writes)
    }

    /// Exchanges the physical blocks of the logical blocks `first` and `second`, and restarts their
    /// write counts. Returns the required data move, or `None` if both are the same block.
    pub(crate) fn swap_blocks(
        &mut self,
        storage: &mut dyn Storage,
        first: u64,
        second: u64,
    ) -> Option<BlockMove> {
        let [first_physical, second_physical] =
            [first, second].map(|block| self.to_physical(storage, block));
        let [first_writes, second_writes] =
            [first, second].map(|block| self.total_writes(storage, block));
        for (logical_block, physical_block, total_writes) in [
            (first, second_physical, second_writes),
            (second, first_physical, first_writes),
        ] {
            let mapping = logical_block ^ physical_block;
            *self.logical_entries.get_mut(storage, logical_block) = mapping << COUNT_BITS;
            *self.physical_entries.get_mut(storage, physical_block) = [mapping, total_writes];
        }
        self.is_identity = false;
        (first != second).then_some(BlockMove::Swap(first_physical, second_physical))
    }

    pub(crate) fn sync(&mut self, storage: &mut dyn Storage) {
        self.logical_entries.sync(storage);
        self.physical_entries.sync(storage);
    }
}
