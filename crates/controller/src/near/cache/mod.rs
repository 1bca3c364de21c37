//! A cache that holds real bytes. This file has its reads and writes, `eviction` its write-backs,
//! and `ranges` its operations on whole address ranges.

mod clean_words;
mod eviction;
mod ranges;
mod run;
mod steady_state;
mod undo;

use std::ops::Range;

use pcmdimm_media::line::{ALL_WORDS, is_single_line};
use pcmdimm_media::{PartialWrites, Space, Storage};
use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use super::dram::{read_dram, write_dram};
use super::level::LowerLevel;
use super::tags::{CacheGeometry, LookupRequest, LookupResult, TagArray};
use crate::plan::{AccessRole, FillDependency};
use crate::transfer::{
    AccessContext, ReadTransfer, TransferResult, WriteTransfer, slice_or_empty_mut,
};
use crate::{Config, NearStart};
use clean_words::CleanWords;
use run::{BlockRun, Extent};
use steady_state::SyntheticContents;

/// Whether a read miss allocates its block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadPolicy {
    NoAllocate,
    Allocate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WritePolicy {
    /// The write allocates, and stays in the cache as a dirty block.
    WriteBack,
    /// The write allocates, and also goes to the lower level.
    WriteThrough,
    /// The write goes to the lower level, and updates the blocks that are already cached.
    UpdateHits,
    /// The write goes to the lower level, and invalidates the cached blocks, which are clean.
    Invalidate,
}

impl WritePolicy {
    /// The policy of a write-back cache for a write with `role`. Without backup energy, a
    /// persistent write must go to the lower level.
    #[inline(always)]
    pub(super) fn for_write_back_cache(role: AccessRole, has_backup_energy: bool) -> Self {
        if role == AccessRole::Persist && !has_backup_energy {
            Self::WriteThrough
        } else {
            Self::WriteBack
        }
    }
}

/// Hits and misses are counted in lines, or in blocks if those are longer. The others count blocks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CacheCounters {
    pub hits: u64,
    pub misses: u64,
    pub write_backs: u64,
    pub allocations: u64,
    /// The allocations that replaced another block.
    pub evictions: u64,
    /// The write-backs of [`SyntheticContents`].
    pub synthetic_write_backs: u64,
}

/// What an access will probably find in the cache.
#[derive(Default)]
pub(crate) struct LookupPrediction {
    /// The offset of its block, or `None` if there is no cache.
    pub dram_offset: Option<u64>,
    pub is_hit: bool,
    /// The address of the dirty block that it will evict.
    pub victim_address: Option<u64>,
}

/// The spaces of the storage that hold a cache's metadata.
pub(super) struct CacheSpaces {
    pub tags: Space,
    pub clean_words: Space,
}

pub(super) struct Cache {
    tags: TagArray,
    /// A buffer for fills and write-backs. Empty if the storage retains no data.
    scratch: Vec<u8>,
    /// Present with `media.partial_writes = "word"`.
    clean_words: Option<CleanWords>,
    /// Present in the main cache with `near.start = "steady"`.
    synthetic_contents: Option<SyntheticContents>,
    /// The number of blocks allocated. Unlike `counters`, it is never reset.
    allocated_count: u64,
    /// The number of dirty blocks written back without being evicted. It is never reset.
    cleaned_count: u64,
    pub counters: CacheCounters,
}

impl Cache {
    /// Opens the cache whose metadata is in `spaces` of `storage`.
    pub(super) fn new(
        spaces: CacheSpaces,
        geometry: CacheGeometry,
        config: &Config,
        storage: &mut dyn Storage,
    ) -> Self {
        let writes_by_word = config.media.partial_writes == PartialWrites::Word;
        Self {
            tags: TagArray::new(spaces.tags, geometry, config.capacity().bytes(), storage),
            scratch: vec![0; if storage.retains_data() { PAGE_LEN } else { 0 }],
            clean_words: writes_by_word.then(|| CleanWords::new(spaces.clean_words)),
            synthetic_contents: None,
            allocated_count: 0,
            cleaned_count: 0,
            counters: CacheCounters::default(),
        }
    }

    /// With `near.start = "steady"`, makes the cache behave as if it started full, so that
    /// allocating an empty block also costs an eviction.
    pub(super) fn with_initial_contents(mut self, config: &Config) -> Self {
        if config.near.start == NearStart::Steady {
            let way_size = self.tags.geometry.set_count << self.block_shift();
            self.synthetic_contents = Some(SyntheticContents::new(way_size, config));
        }
        self
    }

    /// Whether the cache has any capacity.
    #[inline(always)]
    pub(super) fn is_enabled(&self) -> bool {
        self.tags.geometry.set_count > 0
    }

    #[inline(always)]
    fn block_shift(&self) -> u32 {
        self.tags.geometry.block_shift
    }

    #[inline(always)]
    pub(super) fn block_size(&self) -> u64 {
        1 << self.block_shift()
    }

    /// The cache's capacity in blocks.
    pub(super) fn block_count(&self) -> u64 {
        self.tags.geometry.set_count * self.tags.geometry.way_count as u64
    }

    /// The largest power of two of consecutive bytes whose blocks all map to different sets. No
    /// transfer may be longer.
    pub(super) fn max_transfer_size(&self) -> u64 {
        1 << (self.tags.geometry.sets_per_channel.ilog2() + self.block_shift())
    }

    /// The blocks that overlap `addresses`.
    #[inline(always)]
    fn block_range(&self, addresses: &Range<u64>) -> Range<u64> {
        let shift = self.block_shift();
        addresses.start >> shift..addresses.end.saturating_add(self.block_size() - 1) >> shift
    }

    #[inline(always)]
    pub(super) fn prefetch_line_tags(&self, address: u64) {
        if self.is_enabled() {
            self.tags.prefetch_set(address >> self.block_shift());
        }
    }

    #[inline]
    pub(super) fn prefetch_page_tags(&self, address: u64) {
        if self.is_enabled() {
            let shift = self.block_shift();
            self.tags
                .prefetch_sets(address >> shift, PAGE_SIZE >> shift);
        }
    }

    /// Predicts the DRAM offset, the hit and the dirty victim of an access to `address`, without
    /// changing the cache's contents.
    #[inline]
    pub(super) fn predict_lookup(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
    ) -> LookupPrediction {
        let shift = self.block_shift();
        let mut prediction = LookupPrediction::default();
        if self.is_enabled() {
            match self.tags.predict_lookup(storage, address >> shift) {
                LookupResult::Hit { offset, .. } => {
                    prediction.dram_offset = Some(offset);
                    prediction.is_hit = true;
                }
                LookupResult::Allocated { offset, victim, .. } => {
                    prediction.dram_offset = Some(offset);
                    prediction.victim_address = victim.map(|block| block << shift);
                }
                LookupResult::Miss => {}
            }
        }
        prediction
    }

    /// Looks up the blocks of `addresses`, and calls `serve_run` for each run of them.
    ///
    /// `build_request` takes whether `addresses` covers the whole block. The result is the first
    /// error, but an error does not stop the later runs.
    #[inline(always)]
    fn for_each_run(
        &mut self,
        cx: &mut AccessContext,
        addresses: Range<u64>,
        build_request: impl Fn(bool) -> LookupRequest,
        mut serve_run: impl FnMut(&mut Self, &mut AccessContext, BlockRun) -> TransferResult,
    ) -> TransferResult {
        let address = addresses.start;
        let len = (addresses.end - address) as usize;
        if is_single_line(address, len) && self.block_size() == LINE_SIZE {
            let result =
                self.tags
                    .look_up_block(cx.storage, address / LINE_SIZE, build_request(true));
            let run = BlockRun {
                address,
                len,
                result,
            };
            *self.access_counter_mut(run) += 1;
            return serve_run(self, cx, run);
        }
        self.for_each_run_slow(cx, addresses, build_request, serve_run)
    }

    /// The path of `for_each_run` for any length and block size. It merges consecutive blocks with
    /// matching lookup results into runs, and counts and serves each run.
    #[inline(never)]
    fn for_each_run_slow(
        &mut self,
        cx: &mut AccessContext,
        addresses: Range<u64>,
        build_request: impl Fn(bool) -> LookupRequest,
        mut serve_run: impl FnMut(&mut Self, &mut AccessContext, BlockRun) -> TransferResult,
    ) -> TransferResult {
        let shift = self.block_shift();
        let whole_blocks = addresses.start.div_ceil(1 << shift)..addresses.end >> shift;
        let look_up_run = |cache: &mut Self, cx: &mut AccessContext, block: u64| {
            let is_whole = whole_blocks.contains(&block);
            let max_count = if is_whole {
                whole_blocks.end - block
            } else {
                1
            };
            let (result, count) =
                cache
                    .tags
                    .look_up_run(cx.storage, block, max_count, build_request(is_whole));
            BlockRun {
                address: block << shift,
                len: (count << shift) as usize,
                result,
            }
        };
        let mut status = Ok(());
        let mut run = look_up_run(self, cx, addresses.start >> shift);
        while run.address_range().end < addresses.end {
            let next = look_up_run(self, cx, run.address_range().end >> shift);
            if next.result == run.expected_next_result(shift) {
                run.len += next.len;
            } else {
                self.count_accesses(run, &addresses);
                status = status.and(serve_run(self, cx, run));
                run = next;
            }
        }
        self.count_accesses(run, &addresses);
        status.and(serve_run(self, cx, run))
    }

    /// The counter of hits or of misses, according to the result of `run`.
    #[inline(always)]
    fn access_counter_mut(&mut self, run: BlockRun) -> &mut u64 {
        if run.is_hit() {
            &mut self.counters.hits
        } else {
            &mut self.counters.misses
        }
    }

    /// Counts the hits or misses of the part of `addresses` that is in `run`.
    #[inline(always)]
    fn count_accesses(&mut self, run: BlockRun, addresses: &Range<u64>) {
        let shift = self.block_shift().max(LINE_SIZE.ilog2());
        let overlap = run.find_overlap(addresses.start, (addresses.end - addresses.start) as usize);
        // A line that two runs share counts with the first.
        let first = if overlap.address == addresses.start {
            overlap.address >> shift
        } else {
            overlap.address.div_ceil(1 << shift)
        };
        let end = (overlap.address + overlap.in_transfer.len() as u64).div_ceil(1 << shift);
        *self.access_counter_mut(run) += end - first;
    }

    /// Serves a read from the cache, and its misses from `lower`.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        mut transfer: ReadTransfer,
        policy: ReadPolicy,
    ) -> TransferResult {
        let request = LookupRequest {
            allocates: policy == ReadPolicy::Allocate,
            set_dirty: None,
            filler: cx.transaction_id,
        };
        self.for_each_run(
            cx,
            transfer.address_range(),
            move |_| request,
            #[inline(always)]
            move |cache, cx, run| cache.read_run(cx, lower, run, &mut transfer),
        )
    }

    /// Reads the part of `transfer` that is in the blocks `run`: from the DRAM on a hit, and
    /// otherwise from `lower`, filling any newly allocated blocks.
    #[inline(always)]
    fn read_run(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        run: BlockRun,
        transfer: &mut ReadTransfer,
    ) -> TransferResult {
        let overlap = run.find_overlap(transfer.address, transfer.len);
        let part = transfer.slice_at(overlap.address, overlap.in_transfer);
        match run.result {
            LookupResult::Hit { offset, filler } => {
                if let Some(filler) = filler {
                    let address = part.address;
                    cx.plan
                        .fill_dependencies
                        .push(FillDependency { filler, address });
                }
                read_dram(cx, offset + overlap.in_run.start as u64, part);
                return Ok(());
            }
            LookupResult::Allocated { offset, .. } => {
                self.evict_victims(cx, lower, run, 0..run.len);
                if self
                    .fill_extent(cx, lower, run.to_extent(offset), part.role)
                    .is_ok()
                {
                    if !part.bytes.is_empty() {
                        part.bytes.copy_from_slice(&self.scratch[overlap.in_run]);
                    }
                    return Ok(());
                }
                // The poisoned line may be outside `part`, so `part` is read again on its own.
                self.invalidate_run(cx.storage, run);
            }
            LookupResult::Miss => {}
        }
        lower.read(cx, part)
    }

    /// Serves a write in the cache, in `lower` or in both, according to `policy`.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        transfer: WriteTransfer,
        policy: WritePolicy,
    ) -> TransferResult {
        let transaction_id = cx.transaction_id;
        let build_request = move |is_whole_block: bool| LookupRequest {
            allocates: matches!(policy, WritePolicy::WriteBack | WritePolicy::WriteThrough),
            set_dirty: if policy == WritePolicy::WriteBack {
                Some(true)
            } else {
                is_whole_block.then_some(false)
            },
            filler: transaction_id.filter(|_| !is_whole_block),
        };
        self.for_each_run(
            cx,
            transfer.address_range(),
            build_request,
            #[inline(always)]
            move |cache, cx, run| cache.write_run(cx, lower, run, transfer, policy),
        )
    }

    /// Writes the part of `transfer` that is in the blocks `run`: to the DRAM, to `lower` or to
    /// both, according to `policy` and the lookup result.
    #[inline(always)]
    fn write_run(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        run: BlockRun,
        transfer: WriteTransfer,
        policy: WritePolicy,
    ) -> TransferResult {
        let overlap = run.find_overlap(transfer.address, transfer.len);
        let part = transfer.slice_at(overlap.address, overlap.in_transfer);
        let dram_offset = match run.result {
            LookupResult::Hit { offset, .. } if policy != WritePolicy::Invalidate => Some(offset),
            LookupResult::Allocated { offset, .. } => {
                self.evict_victims(cx, lower, run, overlap.in_run.clone());
                let extent = run.to_extent(offset);
                let result =
                    self.fill_partial_blocks(cx, lower, extent, &overlap.in_run, part.role);
                result.is_ok().then_some(offset)
            }
            LookupResult::Hit { .. } | LookupResult::Miss => None,
        };
        if let Some(offset) = dram_offset {
            let target = run.to_extent(offset).slice(overlap.in_run);
            if policy == WritePolicy::WriteBack {
                self.record_dirty_write(cx, run, target, part.role);
            }
            write_dram(cx, target.dram_offset, part);
            if policy == WritePolicy::WriteBack {
                return Ok(());
            }
        } else {
            self.invalidate_run(cx.storage, run);
        }
        lower
            .write(cx, part)
            .inspect_err(|_| self.handle_failed_write(cx.storage, run, policy))
    }

    /// Updates the words' dirty bits and the undo log for a write that is about to dirty `target`,
    /// a part of `run`.
    #[inline(always)]
    fn record_dirty_write(
        &mut self,
        cx: &mut AccessContext,
        run: BlockRun,
        target: Extent,
        role: AccessRole,
    ) {
        if let Some(clean_words) = &mut self.clean_words {
            clean_words.mark_dirty(
                cx.storage,
                target.address_range(),
                target.dram_offset,
                cx.word_mask,
            );
        }
        if cx.undo_log.has_backup_energy() && role.is_awaited() {
            undo::record_cached_write(cx, run, target, &mut self.scratch);
        }
    }

    /// Handles a write to `run` that failed in the lower level. Its blocks must not stay clean, or
    /// their eviction would lose the data silently: a write-through dirties them, and other
    /// policies invalidate them.
    #[cold]
    fn handle_failed_write(
        &mut self,
        storage: &mut dyn Storage,
        run: BlockRun,
        policy: WritePolicy,
    ) {
        let blocks = self.block_range(&run.address_range());
        if policy != WritePolicy::WriteThrough {
            return self.tags.invalidate_blocks(storage, blocks);
        }
        if let Some(clean_words) = &mut self.clean_words
            && let LookupResult::Hit { offset, .. } | LookupResult::Allocated { offset, .. } =
                run.result
        {
            clean_words.mark_dirty(storage, run.address_range(), offset, ALL_WORDS);
        }
        let request = LookupRequest {
            allocates: false,
            set_dirty: Some(true),
            filler: None,
        };
        for block in blocks {
            self.tags.look_up_run(storage, block, 1, request);
        }
    }

    /// Invalidates the blocks of `run`, without writing them back. Does nothing for a miss.
    fn invalidate_run(&mut self, storage: &mut dyn Storage, run: BlockRun) {
        if run.result != LookupResult::Miss {
            self.tags
                .invalidate_blocks(storage, self.block_range(&run.address_range()));
        }
    }

    /// Fetches `extent` from `lower` into the DRAM for an access with `role`, and leaves its bytes
    /// in `scratch`.
    #[inline(always)]
    fn fill_extent(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        extent: Extent,
        role: AccessRole,
    ) -> TransferResult {
        let Extent {
            address,
            dram_offset,
            len,
        } = extent;
        let buffer = slice_or_empty_mut(&mut self.scratch, 0..len);
        lower.read(
            cx,
            ReadTransfer::new(address, len, buffer, role.to_fill_role()),
        )?;
        write_dram(
            cx,
            dram_offset,
            WriteTransfer::new(address, len, buffer, AccessRole::Background),
        );
        Ok(())
    }

    /// Fetches the first and the last block of `extent` from `lower`, each unless the byte range
    /// `written`, which is relative to `extent`, covers it completely.
    #[inline(always)]
    fn fill_partial_blocks(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        extent: Extent,
        written: &Range<usize>,
        role: AccessRole,
    ) -> TransferResult {
        let block_len = self.block_size() as usize;
        let last_block_start = extent.len - block_len;
        if written.start > 0 {
            self.fill_extent(cx, lower, extent.slice(0..block_len), role)?;
        }
        if written.end < extent.len && (last_block_start > 0 || written.start == 0) {
            self.fill_extent(cx, lower, extent.slice(last_block_start..extent.len), role)?;
        }
        Ok(())
    }

    /// Invalidates every block, dirty or not.
    pub(super) fn clear(&mut self, storage: &mut dyn Storage) {
        self.tags.clear(storage);
        if let Some(clean_words) = &mut self.clean_words {
            clean_words.clear(storage);
        }
    }

    pub(super) fn write_to_storage(&mut self, storage: &mut dyn Storage) {
        self.tags.write_to_storage(storage);
        if let Some(clean_words) = &mut self.clean_words {
            clean_words.write_to_storage(storage);
        }
    }
}
