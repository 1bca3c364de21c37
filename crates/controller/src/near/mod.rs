//! Near memory: DRAM divided among a memory-side cache, pinned memory, a write buffer and a
//! scratchpad (US patent 9,600,407).

mod cache;
mod config;
mod dram;
mod level;
mod mode;
mod persist;
mod pinned;
mod tag_cache;
mod tags;
mod write_buffer;

use std::ops::Range;

use pcmdimm_media::{ConfigError, Space, Storage};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_SIZE, Time};

use crate::Config;
use crate::far::FarLevel;
use crate::plan::{AccessRole, out_of_line};
use crate::records::RecordError;
use crate::statistics::NearStatistics;
use crate::transfer::{AccessContext, ReadTransfer, TransferResult, WriteTransfer};
use cache::{Cache, CacheCounters, CacheSpaces, LookupPrediction, ReadPolicy, WritePolicy};
pub use config::{AllocationPolicy, NearConfig, NearEnergyConfig, NearSize, NearStart};
pub(crate) use dram::{read_dram, write_dram};
use level::LowerLevel;
use mode::ModeTable;
pub use mode::{CacheMode, ModeRange};
use pinned::PreloadedFar;
use tag_cache::TagCache;
pub(crate) use tag_cache::{TAG_FETCH_SIZE, TagLookupCounts};
use tags::CacheGeometry;
use write_buffer::WriteBuffer;

const CACHE_SPACES: CacheSpaces = CacheSpaces {
    tags: Space::NEAR_TAGS,
    clean_words: Space(8),
};
const PINNED_SPACES: CacheSpaces = CacheSpaces {
    tags: Space::PINNED_TAGS,
    clean_words: Space(9),
};
const WRITE_BUFFER_SPACES: CacheSpaces = CacheSpaces {
    tags: Space::WRITE_BUFFER_TAGS,
    clean_words: Space(10),
};

/// The parts of near memory that hold copies of far memory.
pub(crate) struct NearMemory {
    modes: ModeTable,
    cache: Cache,
    tag_cache: TagCache,
    /// A direct-mapped cache as large as `pinned_range`, which therefore never evicts.
    pinned: Cache,
    pinned_range: Range<u64>,
    write_buffer: WriteBuffer,
    allocates_reads: bool,
    /// Whether backup energy makes near memory durable.
    has_backup_energy: bool,
}

impl NearMemory {
    /// Resumes from the contents of `storage`, if it has any.
    pub(crate) fn new(config: &Config, storage: &mut dyn Storage) -> Result<Self, RecordError> {
        let near = &config.near;
        let block_size = near.block_size.bytes();
        // The DRAM holds the scratchpad, pinned memory, the write buffer and the cache, in this
        // order.
        let pinned_start = near.scratchpad_size.bytes();
        let buffer_start = pinned_start + near.pinned_size.bytes();
        let cache_start = buffer_start + near.write_buffer_size.bytes();
        let cache_end = cache_start + near.cache_size(config.far.size);
        let pinned = CacheGeometry::new(pinned_start..buffer_start, block_size, 1);
        let buffer = CacheGeometry::new(
            buffer_start..cache_start,
            LINE_SIZE,
            write_buffer::WAY_COUNT,
        );
        let cache =
            CacheGeometry::new(cache_start..cache_end, block_size, near.ways).with_channels(config);

        let has_backup_energy = config.backup.has_energy();
        let pinned_address = near.pinned_start.bytes();
        Ok(Self {
            pinned: Cache::new(PINNED_SPACES, pinned, config, storage),
            write_buffer: WriteBuffer::new(
                Cache::new(WRITE_BUFFER_SPACES, buffer, config, storage),
                has_backup_energy,
            ),
            cache: Cache::new(CACHE_SPACES, cache, config, storage).with_initial_contents(config),
            modes: ModeTable::load(storage)?.unwrap_or_else(|| ModeTable::new(near)),
            tag_cache: TagCache::new(near),
            pinned_range: pinned_address..pinned_address + near.pinned_size.bytes(),
            allocates_reads: near.allocate == AllocationPolicy::All,
            has_backup_energy,
        })
    }

    /// The maximum length of one `read` or `write`: a power of two, whose multiples no transfer may
    /// cross.
    pub(crate) fn max_transfer_size(&self, config: &Config) -> u64 {
        let interleave_size = (config.channels > 1).then_some(config.link.interleave.bytes());
        [&self.cache, &self.pinned, &self.write_buffer.cache]
            .into_iter()
            .filter(|cache| cache.is_enabled())
            .map(Cache::max_transfer_size)
            .chain(interleave_size)
            .fold(PAGE_SIZE, u64::min)
            .max(self.block_size())
    }

    pub(crate) fn block_size(&self) -> u64 {
        self.cache.block_size()
    }

    /// Returns the cache mode of `address`, which is `Bypass` if the cache has no capacity.
    #[inline(always)]
    fn mode_at(&self, address: u64) -> CacheMode {
        if self.cache.is_enabled() {
            self.modes.mode_at(address)
        } else {
            CacheMode::Bypass
        }
    }

    /// Looks `range` up in the tag cache, and returns the latency that this adds to a request. That
    /// is zero if `range` starts in a bypassed or pinned range.
    #[inline(always)]
    pub(crate) fn time_tag_lookup(&mut self, range: Range<u64>) -> Time {
        let needs_lookup = !self.tag_cache.has_zero_latency()
            && self.mode_at(range.start) != CacheMode::Bypass
            && !self.pinned_range.contains(&range.start);
        if needs_lookup {
            self.tag_cache.look_up_range(range)
        } else {
            Time::ZERO
        }
    }

    pub(crate) fn tag_lookup_counts(&self) -> TagLookupCounts {
        TagLookupCounts {
            total: self.cache.counters.hits + self.cache.counters.misses,
            misses: self.tag_cache.miss_count,
        }
    }

    pub(crate) fn set_latencies(&mut self, config: &NearConfig) {
        self.tag_cache.set_latencies(config);
    }

    /// Prefetches the tags for the line at `address` into the host processor's cache.
    #[inline(always)]
    pub(crate) fn prefetch_line_tags(&self, address: u64) {
        self.cache.prefetch_line_tags(address);
    }

    /// Prefetches the tags for 4 KiB from `address` into the host processor's cache.
    #[inline]
    pub(crate) fn prefetch_page_tags(&self, address: u64) {
        self.cache.prefetch_page_tags(address);
    }

    /// Predicts what an access to `address` will find in the cache, without changing its state.
    #[inline]
    pub(crate) fn predict_lookup(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
    ) -> LookupPrediction {
        self.cache.predict_lookup(storage, address)
    }

    /// Reads through pinned memory, or through the cache and the write buffer, from `far`.
    #[inline(always)]
    pub(crate) fn read(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        transfer: ReadTransfer,
    ) -> TransferResult {
        if self.pinned_range.contains(&transfer.address) {
            let pinned = &mut self.pinned;
            let lower = &mut PreloadedFar(far);
            return out_of_line(move || pinned.read(cx, lower, transfer, ReadPolicy::Allocate));
        }
        let mode = self.mode_at(transfer.address);
        let lower = &mut self.write_buffer.in_front_of(far);
        if mode == CacheMode::Bypass {
            return lower.read(cx, transfer);
        }
        let policy = if self.allocates_reads || mode != CacheMode::WriteBack {
            ReadPolicy::Allocate
        } else {
            ReadPolicy::NoAllocate
        };
        self.cache.read(cx, lower, transfer, policy)
    }

    /// Writes through pinned memory, or through the cache and the write buffer, to `far`.
    #[inline(always)]
    pub(crate) fn write(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        transfer: WriteTransfer,
    ) -> TransferResult {
        let write_back_policy =
            WritePolicy::for_write_back_cache(transfer.role, self.has_backup_energy);
        if self.pinned_range.contains(&transfer.address) {
            let pinned = &mut self.pinned;
            let lower = &mut PreloadedFar(far);
            return out_of_line(move || pinned.write(cx, lower, transfer, write_back_policy));
        }
        let mode = self.mode_at(transfer.address);
        let lower = &mut self.write_buffer.in_front_of(far);
        let policy = match mode {
            CacheMode::Bypass => return lower.write(cx, transfer),
            CacheMode::WriteBack => write_back_policy,
            CacheMode::ReadCacheWriteBypass => WritePolicy::Invalidate,
            CacheMode::ReadCacheWriteThrough => WritePolicy::UpdateHits,
        };
        self.cache.write(cx, lower, transfer, policy)
    }

    /// Writes the dirty blocks of `range` to `far` for a flush request, which waits for them. Does
    /// nothing with backup energy, which makes those blocks durable already.
    pub(crate) fn flush_range(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        range: Range<u64>,
    ) -> TransferResult {
        if self.has_backup_energy {
            return Ok(());
        }
        self.write_back_range(cx, far, range, AccessRole::Critical)
    }

    /// Writes the dirty blocks of `range` to `far`. They stay cached.
    pub(crate) fn write_back_range(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        range: Range<u64>,
        role: AccessRole,
    ) -> TransferResult {
        let pinned_result = self.pinned.clean_range(cx, far, range.clone(), role);
        let lower = &mut self.write_buffer.in_front_of(far);
        let cache_result = self.cache.clean_range(cx, lower, range.clone(), role);
        let buffer_result = self.write_buffer.cache.clean_range(cx, far, range, role);
        pinned_result.and(cache_result).and(buffer_result)
    }

    /// Writes a bounded number of dirty blocks back in the background. Returns false if none is
    /// left.
    pub(crate) fn write_back_batch(&mut self, cx: &mut AccessContext, far: &mut FarLevel) -> bool {
        let role = AccessRole::Background;
        // No request waits for the results: see `PoisonedLine`.
        self.pinned
            .clean_batch(cx, far, role)
            .or_else(|| {
                self.cache
                    .clean_batch(cx, &mut self.write_buffer.in_front_of(far), role)
            })
            .or_else(|| self.write_buffer.cache.clean_batch(cx, far, role))
            .is_some()
    }

    /// Sets the cache mode of `range`, and writes back and invalidates its cached blocks.
    pub(crate) fn set_mode(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        range: Range<u64>,
        mode: CacheMode,
    ) -> Result<(), ConfigError> {
        self.modes.set_mode(range.clone(), mode)?;
        let lower = &mut self.write_buffer.in_front_of(far);
        // No request waits for the result: see `PoisonedLine`.
        let _ = self
            .cache
            .clean_range(cx, lower, range.clone(), AccessRole::Background);
        self.cache.discard_range(cx.storage, range);
        Ok(())
    }

    /// Whether the write buffer has writes to drain when the media is idle.
    #[inline(always)]
    pub(crate) fn has_buffered_writes(&self) -> bool {
        self.write_buffer.has_pending_writes()
    }

    /// Passes the write buffer's oldest `write_count` writes to `far`.
    pub(crate) fn drain_write_buffer(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        write_count: usize,
    ) {
        self.write_buffer.drain_oldest(cx, far, write_count);
    }

    /// Stops the write buffer from draining the writes that it holds now.
    pub(crate) fn cancel_write_buffer_drain(&mut self) {
        self.write_buffer.cancel_drain();
    }

    /// The caches that have any capacity. If two hold the same address, the later one's copy is
    /// newer.
    fn enabled_caches(&mut self) -> impl Iterator<Item = &mut Cache> {
        [
            &mut self.write_buffer.cache,
            &mut self.cache,
            &mut self.pinned,
        ]
        .into_iter()
        .filter(|cache| cache.is_enabled())
    }

    /// Overwrites the parts of `buffer`, which represents the bytes from `address`, that near
    /// memory holds. Returns the address ranges of those parts.
    pub(crate) fn read_cached_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        buffer: &mut [u8],
    ) -> Vec<Range<u64>> {
        self.enabled_caches()
            .flat_map(|cache| cache.read_cached_bytes(storage, address, buffer))
            .collect()
    }

    /// Updates every cached copy of the bytes from `address` with `data`, without dirtying it.
    pub(crate) fn write_cached_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        data: &[u8],
    ) {
        for cache in self.enabled_caches() {
            cache.write_cached_bytes(storage, address, data);
        }
    }

    /// Invalidates or zeroes every cached copy of `range`, dirty or not.
    pub(crate) fn discard_range(&mut self, storage: &mut dyn Storage, range: Range<u64>) {
        for cache in self.enabled_caches() {
            cache.discard_range(storage, range.clone());
        }
    }

    /// Calls `visit` with the address and bytes of each contiguous range of dirty blocks, which
    /// stay dirty. If two ranges overlap, the later one is newer.
    pub(crate) fn for_each_dirty_run(
        &mut self,
        storage: &mut dyn Storage,
        mut visit: impl FnMut(&mut dyn Storage, WriteTransfer),
    ) {
        for cache in self.enabled_caches() {
            cache.for_each_dirty_run(storage, &mut visit);
        }
    }

    /// Returns the address ranges of the dirty blocks, sorted by their start.
    pub(crate) fn find_dirty_ranges(&mut self, storage: &mut dyn Storage) -> Vec<Range<u64>> {
        let caches = self.enabled_caches();
        let mut ranges: Vec<_> = caches
            .flat_map(|cache| cache.find_dirty_ranges(storage))
            .collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges
    }

    /// The bytes of its synthetic initial contents (`near.start = "steady"`) that the cache has
    /// written back since the statistics were reset.
    pub(crate) fn synthetic_bytes_written_back(&self) -> u64 {
        self.cache.counters.synthetic_write_backs * self.block_size()
    }

    /// The bytes of real data that the cache has written back since the statistics were reset.
    pub(crate) fn bytes_written_back(&self) -> u64 {
        let counters = &self.cache.counters;
        (counters.write_backs - counters.synthetic_write_backs) * self.block_size()
    }

    /// Undoes a write to the line at `address`. Its previous contents are `old_bytes`, or, if that
    /// is `None`, those in the levels below.
    pub(crate) fn roll_back_line(
        &mut self,
        storage: &mut dyn Storage,
        far: &mut FarLevel,
        address: u64,
        old_bytes: Option<&[u8]>,
    ) {
        let is_pinned = self.pinned_range.contains(&address);
        let is_in_cache = !is_pinned && self.mode_at(address) == CacheMode::WriteBack;
        let mut lower_bytes = [0; LINE_LEN];
        if old_bytes.is_none() {
            far.read_stored_bytes(storage, address, &mut lower_bytes);
            let buffer = &mut self.write_buffer.cache;
            if is_in_cache && buffer.is_enabled() {
                buffer.read_cached_bytes(storage, address, &mut lower_bytes);
            }
        }
        let cache = if is_pinned {
            &mut self.pinned
        } else if is_in_cache {
            &mut self.cache
        } else {
            &mut self.write_buffer.cache
        };
        if !cache.is_enabled() {
            return;
        }
        if old_bytes.is_none() && cache.block_size() <= LINE_SIZE {
            cache.discard_range(storage, address..address + LINE_SIZE);
        } else {
            cache.write_cached_bytes(storage, address, old_bytes.unwrap_or(&lower_bytes));
        }
    }

    /// Clears all of near memory, and resets the modes to those of `config`.
    pub(crate) fn power_off(&mut self, storage: &mut dyn Storage, config: &NearConfig) {
        for cache in self.enabled_caches() {
            cache.clear(storage);
        }
        self.write_buffer.cancel_drain();
        self.modes = ModeTable::new(config);
        storage.zero_range(Space::NEAR_DATA, 0, u64::MAX);
    }

    pub(crate) fn write_checkpoint(&mut self, storage: &mut dyn Storage) {
        for cache in self.enabled_caches() {
            cache.write_to_storage(storage);
        }
        self.modes.store(storage);
    }

    pub(crate) fn collect_statistics(&self) -> NearStatistics {
        let [cache, pinned, buffer] = self.save_counters();
        NearStatistics {
            hits: cache.hits,
            misses: cache.misses,
            write_backs: cache.write_backs + pinned.write_backs,
            allocations: cache.allocations,
            evictions: cache.evictions,
            tag_misses: self.tag_cache.miss_count,
            pinned_accesses: pinned.hits + pinned.misses,
            write_buffer_hits: buffer.hits,
            write_buffer_drains: buffer.write_backs,
            // `module::snapshot` sets these. They are listed so that a new field is a compile
            // error.
            shutdown_write_backs: 0,
            never_filled: false,
            mode_changes: 0,
            bytes_read: 0,
            bytes_written: 0,
        }
    }

    /// Returns copies of the counters of the cache, pinned memory and the write buffer.
    pub(crate) fn save_counters(&self) -> [CacheCounters; 3] {
        [
            self.cache.counters,
            self.pinned.counters,
            self.write_buffer.cache.counters,
        ]
    }

    /// Replaces the counters with those that `save_counters` returned.
    pub(crate) fn restore_counters(&mut self, [cache, pinned, buffer]: [CacheCounters; 3]) {
        self.cache.counters = cache;
        self.pinned.counters = pinned;
        self.write_buffer.cache.counters = buffer;
    }

    pub(crate) fn reset_statistics(&mut self) {
        self.tag_cache.miss_count = 0;
        self.restore_counters(Default::default());
    }
}
