//! The tag array of a set-associative cache with LRU replacement.

mod geometry;
mod tag;

use std::ops::Range;

use pcmdimm_media::bits::iter_set_bits;
use pcmdimm_media::storage::{PageMap, StoredTable};
use pcmdimm_media::{Space, Storage};

use crate::RequestId;
pub(super) use geometry::CacheGeometry;
use tag::{BLOCK_SHIFT, DIRTY, INITIALIZED, Tag, VALID, WAY_MASK};

const MAX_WAY_COUNT: usize = WAY_MASK as usize + 1;
const TAGS_PER_PAGE: u64 = StoredTable::<u64>::ENTRIES_PER_PAGE;

/// How a lookup changes the tags.
#[derive(Clone, Copy, Debug)]
pub(super) struct LookupRequest {
    /// Whether a miss allocates the block.
    pub allocates: bool,
    /// The block's new dirty bit, or `None` to leave it.
    pub set_dirty: Option<bool>,
    /// The transaction that fetches the block if it is allocated.
    pub filler: Option<RequestId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LookupResult {
    /// The block is at `offset` in the DRAM. The transaction `filler` fetched it.
    Hit {
        offset: u64,
        filler: Option<RequestId>,
    },
    /// The block missed, and was allocated at `offset` in the DRAM. `victim` is the dirty block
    /// that is still there, and `was_empty` indicates that the way held no block.
    Allocated {
        offset: u64,
        victim: Option<u64>,
        was_empty: bool,
    },
    /// The block missed, and was not allocated.
    Miss,
}

/// A block in the cache.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CachedBlock {
    pub block: u64,
    pub dram_offset: u64,
}

impl CachedBlock {
    fn from_tag(geometry: &CacheGeometry, tag: Tag) -> Self {
        let block = tag.block();
        Self {
            block,
            dram_offset: geometry.dram_offset(geometry.set_of(block), tag),
        }
    }
}

/// Selects cached blocks.
#[derive(Clone, Copy)]
pub(super) enum BlockFilter {
    Valid,
    Dirty,
}

/// A set of page numbers of the tag table, which remembers their order of insertion.
#[derive(Default)]
struct PageSet {
    members: PageMap<()>,
    pages: Vec<u64>,
}

impl PageSet {
    #[inline(always)]
    fn insert(&mut self, page: u64) {
        if self.members.slot_mut(page).replace(()).is_none() {
            self.pages.push(page);
        }
    }

    #[inline(always)]
    fn contains(&self, page: u64) -> bool {
        self.members.get(page).is_some()
    }
}

pub(super) struct TagArray {
    pub geometry: CacheGeometry,
    /// The tags of each set, the most recently used first.
    table: StoredTable<u64>,
    /// The number of blocks in the module. A stored tag that names a higher block is ignored.
    block_limit: u64,
    /// The number of times that a clean block became dirty.
    pub dirtied_count: u64,
    /// The pages of `table` that may hold a valid tag.
    used_pages: PageSet,
    /// The pages of `table` that may hold a dirty tag.
    dirty_pages: PageSet,
}

impl TagArray {
    /// Opens the tags in `space` of `storage`, for a module of `capacity` bytes.
    pub(super) fn new(
        space: Space,
        geometry: CacheGeometry,
        capacity: u64,
        storage: &mut dyn Storage,
    ) -> Self {
        let mut tags = Self {
            geometry,
            table: StoredTable::with_group_len(space, geometry.table_index(1)),
            block_limit: capacity >> geometry.block_shift,
            dirtied_count: 0,
            used_pages: PageSet::default(),
            dirty_pages: PageSet::default(),
        };
        // Stored pages beyond the last set are ignored. The cache may have no sets at all.
        let page_count = geometry
            .table_index(geometry.set_count)
            .div_ceil(TAGS_PER_PAGE);
        for page in storage.list_pages(space) {
            if page < page_count {
                tags.used_pages.insert(page);
                tags.dirty_pages.insert(page);
            }
        }
        tags
    }

    /// The index in the table of the first tag of the set of `block`.
    #[inline(always)]
    fn set_start(&self, block: u64) -> u64 {
        self.geometry.table_index(self.geometry.set_of(block))
    }

    /// Prefetches the set of `block` into the host processor's cache.
    #[inline(always)]
    pub(super) fn prefetch_set(&self, block: u64) {
        self.table.prefetch(self.set_start(block));
    }

    /// Prefetches the sets of `block_count` blocks from `block` into the host processor's cache.
    #[inline]
    pub(super) fn prefetch_sets(&self, block: u64, block_count: u64) {
        self.table.prefetch_range(
            self.set_start(block),
            self.geometry.table_index(block_count),
        );
    }

    /// Returns the result that an allocating lookup of `block` would have, without changing any
    /// tag.
    #[inline]
    pub(super) fn predict_lookup(&mut self, storage: &mut dyn Storage, block: u64) -> LookupResult {
        let set = self.geometry.set_of(block);
        let start = self.geometry.table_index(set);
        let mut tag = Tag(0);
        if self.used_pages.contains(start / TAGS_PER_PAGE) {
            for index in start..start + self.geometry.way_count as u64 {
                tag = Tag(self.table.get(storage, index));
                if tag.matches_block(block) {
                    let offset = self.geometry.dram_offset(set, tag);
                    return LookupResult::Hit {
                        offset,
                        filler: tag.filler_id(),
                    };
                }
            }
        }
        LookupResult::Allocated {
            offset: self.geometry.dram_offset(set, tag),
            victim: tag.dirty_block(self.block_limit),
            was_empty: !tag.has_flags(VALID),
        }
    }

    /// Looks `block` up, allocates it on a miss if `request` allows that, and updates its dirty bit
    /// as `request` specifies. A block that hits or is allocated becomes the most recently used.
    #[inline(always)]
    pub(super) fn look_up_block(
        &mut self,
        storage: &mut dyn Storage,
        block: u64,
        request: LookupRequest,
    ) -> LookupResult {
        match self.geometry.way_count {
            // For the default associativity, a constant lets the loops over the ways unroll.
            4 => self.search_set(storage, block, request, 4),
            _ => self.look_up_block_slow(storage, block, request),
        }
    }

    /// The out-of-line form of `look_up_block`, for any associativity.
    #[inline(never)]
    fn look_up_block_slow(
        &mut self,
        storage: &mut dyn Storage,
        block: u64,
        request: LookupRequest,
    ) -> LookupResult {
        self.search_set(storage, block, request, self.geometry.way_count)
    }

    /// Searches the set of `block`, and applies `request`: a miss may replace the least recently
    /// used tag. The block's tag then moves to the front. `way_count` must equal the geometry's; it
    /// is a parameter so that a constant can unroll the loops.
    #[inline(always)]
    fn search_set(
        &mut self,
        storage: &mut dyn Storage,
        block: u64,
        request: LookupRequest,
        way_count: usize,
    ) -> LookupResult {
        let set = self.geometry.set_of(block);
        let start = self.geometry.table_index(set);
        let page = start / TAGS_PER_PAGE;
        if !request.allocates && !self.used_pages.contains(page) {
            return LookupResult::Miss;
        }
        let tags = &mut self.table.group_tail_mut(storage, start)[..way_count];
        let hit_rank = tags.iter().position(|&tag| Tag(tag).matches_block(block));
        if hit_rank.is_none() && !request.allocates {
            return LookupResult::Miss;
        }
        if tags[0] == 0 {
            self.used_pages.insert(page);
            for (tag, way) in tags.iter_mut().rev().zip(0..) {
                *tag = INITIALIZED | way;
            }
        }

        // A tag's rank is its position in LRU order. A miss replaces the last tag.
        let rank = hit_rank.unwrap_or(tags.len() - 1);
        let old_tag = Tag(tags[rank]);
        let offset = self.geometry.dram_offset(set, old_tag);
        let (Tag(mut new_tag), result) = if hit_rank.is_some() {
            (
                old_tag,
                LookupResult::Hit {
                    offset,
                    filler: old_tag.filler_id(),
                },
            )
        } else {
            let result = LookupResult::Allocated {
                offset,
                victim: old_tag.dirty_block(self.block_limit),
                was_empty: !old_tag.has_flags(VALID),
            };
            (Tag::new(block, old_tag.way(), request.filler), result)
        };
        match request.set_dirty {
            Some(true) if new_tag & DIRTY == 0 => {
                new_tag |= DIRTY;
                self.dirtied_count += 1;
                self.dirty_pages.insert(page);
            }
            Some(false) => new_tag &= !DIRTY,
            _ => {}
        }
        // This is `tags[..=rank].rotate_right(1)`, with bounds that let the loop unroll.
        for index in (1..way_count).rev() {
            if index <= rank {
                tags[index] = tags[index - 1];
            }
        }
        tags[0] = new_tag;
        result
    }

    /// Looks up `block`, and as many following blocks, up to `max_count` in all, as certainly have
    /// the same kind of result and are contiguous in the DRAM. Returns the first block's result,
    /// and the number of blocks.
    #[inline(always)]
    pub(super) fn look_up_run(
        &mut self,
        storage: &mut dyn Storage,
        block: u64,
        max_count: u64,
        request: LookupRequest,
    ) -> (LookupResult, u64) {
        if max_count == 1 {
            (self.look_up_block_slow(storage, block, request), 1)
        } else {
            self.look_up_long_run(storage, block, max_count, request)
        }
    }

    /// The path of `look_up_run` for a `max_count` above 1. It looks up only `block` unless the
    /// `max_count` blocks map to consecutive sets.
    fn look_up_long_run(
        &mut self,
        storage: &mut dyn Storage,
        block: u64,
        max_count: u64,
        request: LookupRequest,
    ) -> (LookupResult, u64) {
        let geometry = self.geometry;
        let set = geometry.set_of(block);
        let start = geometry.table_index(set);
        let is_unused = !self.used_pages.contains(start / TAGS_PER_PAGE);
        let are_sets_consecutive = geometry.set_of(block + max_count - 1) == set + max_count - 1;
        if !are_sets_consecutive || (is_unused && !request.allocates) {
            return (self.look_up_block_slow(storage, block, request), 1);
        }
        // Without this, the host's cache misses on the sets would be serial.
        self.table
            .prefetch_range(start, geometry.table_index(max_count));
        let look_up = match geometry.way_count.next_power_of_two() {
            1 => Self::look_up_similar_sets::<1>,
            2 => Self::look_up_similar_sets::<2>,
            4 => Self::look_up_similar_sets::<4>,
            8 => Self::look_up_similar_sets::<8>,
            16 => Self::look_up_similar_sets::<16>,
            32 => Self::look_up_similar_sets::<32>,
            _ => Self::look_up_similar_sets::<MAX_WAY_COUNT>,
        };
        look_up(self, storage, block, max_count, request)
    }

    /// Looks `block` up, and applies the same change to the following sets while they are similar,
    /// up to `max_count` sets in all. Returns the result for `block`, and the number of sets
    /// handled.
    ///
    /// Neighboring sets that long requests have always used together are similar: their tags differ
    /// only in the block numbers, each by one. `STRIDE`, the number of table entries for each set,
    /// is a constant so that the comparison is vectorized.
    fn look_up_similar_sets<const STRIDE: usize>(
        &mut self,
        storage: &mut dyn Storage,
        block: u64,
        max_count: u64,
        request: LookupRequest,
    ) -> (LookupResult, u64) {
        let start = self.set_start(block);
        let (sets, _) = self
            .table
            .page_tail_mut(storage, start)
            .as_chunks::<STRIDE>();
        let mut old_tags = sets[0];
        let earlier_dirtied_count = self.dirtied_count;
        let result = self.look_up_block_slow(storage, block, request);
        let (sets, _) = self
            .table
            .page_tail_mut(storage, start)
            .as_chunks_mut::<STRIDE>();
        let mut new_tags = sets[0];

        let to_increment = |tag: u64| u64::from(tag & VALID != 0) << BLOCK_SHIFT;
        let old_increments = old_tags.map(to_increment);
        let new_increments = new_tags.map(to_increment);
        let mut count = 1;
        for tags in sets.iter_mut().take(max_count as usize).skip(1) {
            let mut differing_bits = 0;
            for way in 0..STRIDE {
                old_tags[way] = old_tags[way].wrapping_add(old_increments[way]);
                new_tags[way] = new_tags[way].wrapping_add(new_increments[way]);
                differing_bits |= tags[way] ^ old_tags[way];
            }
            if differing_bits != 0 {
                break;
            }
            *tags = new_tags;
            count += 1;
        }
        self.dirtied_count += (self.dirtied_count - earlier_dirtied_count) * (count - 1);
        (result, count)
    }

    /// If `block` is cached, returns its tag followed by the less recently used tags of its set.
    fn find_tags_from(&mut self, storage: &mut dyn Storage, block: u64) -> Option<&mut [u64]> {
        let start = self.set_start(block);
        if !self.used_pages.contains(start / TAGS_PER_PAGE) {
            return None;
        }
        let tags = &mut self.table.group_tail_mut(storage, start)[..self.geometry.way_count];
        let rank = tags.iter().position(|&tag| Tag(tag).matches_block(block))?;
        Some(&mut tags[rank..])
    }

    /// Invalidates `blocks`, dirty or not, and makes their ways the least recently used.
    pub(super) fn invalidate_blocks(&mut self, storage: &mut dyn Storage, blocks: Range<u64>) {
        for block in blocks {
            if let Some(tags) = self.find_tags_from(storage, block) {
                tags[0] &= INITIALIZED | WAY_MASK;
                tags.rotate_left(1);
            }
        }
    }

    pub(super) fn mark_clean(&mut self, storage: &mut dyn Storage, block: u64) {
        if let Some(tags) = self.find_tags_from(storage, block) {
            tags[0] &= !DIRTY;
        }
    }

    /// Marks the dirty blocks in a few pages of tags clean, and returns them in order. Returns
    /// `None` if no page can hold a dirty block.
    pub(super) fn take_dirty_batch(
        &mut self,
        storage: &mut dyn Storage,
    ) -> Option<Vec<CachedBlock>> {
        const PAGES_PER_BATCH: usize = 8;
        /// The dirty bits of this many tags are tested together.
        const GROUP_LEN: usize = 8;
        let PageSet { members, pages } = &mut self.dirty_pages;
        if pages.is_empty() {
            return None;
        }
        let mut blocks = Vec::new();
        let mut dirty_indexes = Vec::new();
        for page in pages.drain(pages.len().saturating_sub(PAGES_PER_BATCH)..) {
            members.remove(page);
            let tags = self.table.read_page(storage, page);
            let (groups, _) = tags.as_chunks::<GROUP_LEN>();
            for (start, group) in (page * TAGS_PER_PAGE..).step_by(GROUP_LEN).zip(groups) {
                let dirty_bits = group
                    .iter()
                    .rev()
                    .fold(0, |bits, tag| bits << 1 | tag & DIRTY);
                dirty_indexes
                    .extend(iter_set_bits(dirty_bits / DIRTY).map(|bit| start + bit as u64));
            }
            for index in dirty_indexes.drain(..) {
                let entry = self.table.get_mut(storage, index);
                let tag = Tag(*entry);
                *entry &= !DIRTY;
                if tag.dirty_block(self.block_limit).is_some() {
                    blocks.push(CachedBlock::from_tag(&self.geometry, tag));
                }
            }
        }
        blocks.sort_unstable_by_key(|cached| cached.block);
        Some(blocks)
    }

    /// Whether `blocks` includes every block of the module.
    pub(super) fn covers_module(&self, blocks: Range<u64>) -> bool {
        blocks.start == 0 && blocks.end >= self.block_limit
    }

    /// Returns the cached blocks among `blocks` that pass `filter`, in order.
    ///
    /// It either looks each block up or scans the table, whichever is less work.
    pub(super) fn find_blocks(
        &mut self,
        storage: &mut dyn Storage,
        blocks: Range<u64>,
        filter: BlockFilter,
    ) -> Vec<CachedBlock> {
        /// One lookup costs about as much as scanning this many tags.
        const LOOKUP_COST: u64 = 4;
        let geometry = self.geometry;
        let blocks = blocks.start..blocks.end.min(self.block_limit);
        let (flags, pages) = match filter {
            BlockFilter::Valid => (VALID, &self.used_pages.pages),
            BlockFilter::Dirty => (VALID | DIRTY, &self.dirty_pages.pages),
        };
        let to_cached_block = |tag| CachedBlock::from_tag(&geometry, tag);
        if blocks.end.saturating_sub(blocks.start)
            < pages.len() as u64 * TAGS_PER_PAGE / LOOKUP_COST
        {
            return blocks
                .filter_map(|block| Some(Tag(self.find_tags_from(storage, block)?[0])))
                .filter(|tag| tag.has_flags(flags))
                .map(to_cached_block)
                .collect();
        }
        let mut pages = pages.clone();
        pages.sort_unstable();
        let mut found = Vec::new();
        for page in pages {
            let tags = self.table.read_page(storage, page);
            let selected = tags
                .iter()
                .copied()
                .map(Tag)
                .filter(|tag| tag.has_flags(flags) && blocks.contains(&tag.block()));
            found.extend(selected.map(to_cached_block));
        }
        // The scan gives set order. Grouped by their high bits, the blocks form a few ascending
        // runs, which the stable sort merges in linear time.
        let set_bits = geometry.set_count.max(1).ilog2();
        found.sort_by_key(|cached| cached.block >> set_bits);
        found.sort();
        found
    }

    pub(super) fn clear(&mut self, storage: &mut dyn Storage) {
        self.table.clear(storage);
        self.used_pages = PageSet::default();
        self.dirty_pages = PageSet::default();
    }

    pub(super) fn write_to_storage(&mut self, storage: &mut dyn Storage) {
        self.table.sync(storage);
    }
}
