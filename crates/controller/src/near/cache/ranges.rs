//! A cache's operations on whole address ranges: cleaning, discarding, and untimed reads and
//! writes.

use std::ops::Range;

use pcmdimm_media::{Space, Storage};
use pcmdimm_units::PAGE_SIZE;

use super::Cache;
use super::run::Extent;
use crate::near::level::LowerLevel;
use crate::near::tags::{BlockFilter, CachedBlock};
use crate::plan::AccessRole;
use crate::transfer::{AccessContext, TransferResult, WriteTransfer, slice_or_empty_mut};

impl Cache {
    /// Returns the cached blocks that overlap `range` and pass `filter`, merged into extents.
    fn find_extents(
        &mut self,
        storage: &mut dyn Storage,
        range: &Range<u64>,
        filter: BlockFilter,
    ) -> Vec<Extent> {
        let blocks = self
            .tags
            .find_blocks(storage, self.block_range(range), filter);
        self.merge_blocks(blocks)
    }

    /// Merges the sorted `blocks` into extents, none of which crosses a page of the module.
    fn merge_blocks(&self, blocks: Vec<CachedBlock>) -> Vec<Extent> {
        let len = self.block_size() as usize;
        let mut extents: Vec<Extent> = Vec::new();
        for CachedBlock { block, dram_offset } in blocks {
            let address = block << self.block_shift();
            if let Some(last) = extents.last_mut()
                && last.address + last.len as u64 == address
                && last.dram_offset + last.len as u64 == dram_offset
                && !address.is_multiple_of(PAGE_SIZE)
            {
                last.len += len;
            } else {
                extents.push(Extent {
                    address,
                    dram_offset,
                    len,
                });
            }
        }
        extents
    }

    /// Returns the parts of `range` that are cached.
    fn find_cached_parts(&mut self, storage: &mut dyn Storage, range: Range<u64>) -> Vec<Extent> {
        let mut extents = self.find_extents(storage, &range, BlockFilter::Valid);
        for extent in &mut extents {
            let start = range.start.saturating_sub(extent.address);
            let end = (range.end - extent.address).min(extent.len as u64);
            *extent = extent.slice(start as usize..end as usize);
        }
        extents
    }

    /// Writes the dirty blocks that overlap `range` to `lower`. They stay cached, and are marked
    /// clean; those that `lower` cannot store are invalidated, and the first error is returned.
    pub(in crate::near) fn clean_range(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        range: Range<u64>,
        role: AccessRole,
    ) -> TransferResult {
        if !self.is_enabled() {
            return Ok(());
        }
        if self.tags.covers_module(self.block_range(&range)) {
            return std::iter::from_fn(|| self.clean_batch(cx, lower, role))
                .fold(Ok(()), Result::and);
        }
        let extents = self.find_extents(cx.storage, &range, BlockFilter::Dirty);
        for extent in &extents {
            for block in self.block_range(&extent.address_range()) {
                self.tags.mark_clean(cx.storage, block);
            }
        }
        self.write_back_extents(cx, lower, extents, role)
    }

    /// Writes a bounded number of dirty blocks to `lower`. Returns `None` if none is left.
    pub(in crate::near) fn clean_batch(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        role: AccessRole,
    ) -> Option<TransferResult> {
        let blocks = self.tags.take_dirty_batch(cx.storage)?;
        Some(self.write_back_extents(cx, lower, self.merge_blocks(blocks), role))
    }

    /// Writes `extents`, which were just marked clean, to `lower`. An extent that `lower` cannot
    /// store is invalidated, so that later reads find the poisoned line.
    fn write_back_extents(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        extents: Vec<Extent>,
        role: AccessRole,
    ) -> TransferResult {
        let mut result = Ok(());
        for extent in extents {
            self.cleaned_count += extent.len as u64 >> self.block_shift();
            if let Err(error) = self.write_back_extent(cx, lower, extent, role) {
                self.tags
                    .invalidate_blocks(cx.storage, self.block_range(&extent.address_range()));
                result = result.and(Err(error));
            }
        }
        result
    }

    /// Calls `visit` with the address and bytes of each contiguous range of dirty blocks, as a
    /// `WriteTransfer`. Nothing is written back, and the blocks stay dirty.
    pub(in crate::near) fn for_each_dirty_run(
        &mut self,
        storage: &mut dyn Storage,
        visit: &mut impl FnMut(&mut dyn Storage, WriteTransfer),
    ) {
        for extent in self.find_extents(storage, &(0..u64::MAX), BlockFilter::Dirty) {
            let buffer = slice_or_empty_mut(&mut self.scratch, 0..extent.len);
            storage.read(Space::NEAR_DATA, extent.dram_offset, buffer);
            visit(
                storage,
                WriteTransfer::new(extent.address, extent.len, buffer, AccessRole::Background),
            );
        }
    }

    pub(in crate::near) fn find_dirty_ranges(
        &mut self,
        storage: &mut dyn Storage,
    ) -> Vec<Range<u64>> {
        let extents = self.find_extents(storage, &(0..u64::MAX), BlockFilter::Dirty);
        extents.into_iter().map(Extent::address_range).collect()
    }

    /// Overwrites the parts of `buffer`, which represents the bytes from `address`, that are
    /// cached. Returns the address ranges of those parts.
    pub(in crate::near) fn read_cached_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        buffer: &mut [u8],
    ) -> Vec<Range<u64>> {
        let parts = self.find_cached_parts(storage, address..address + buffer.len() as u64);
        for part in &parts {
            let bytes = &mut buffer[(part.address - address) as usize..][..part.len];
            storage.read(Space::NEAR_DATA, part.dram_offset, bytes);
        }
        parts.into_iter().map(Extent::address_range).collect()
    }

    /// Updates the cached copies of the bytes from `address` with `data`, without dirtying them.
    pub(in crate::near) fn write_cached_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        data: &[u8],
    ) {
        for part in self.find_cached_parts(storage, address..address + data.len() as u64) {
            let bytes = &data[(part.address - address) as usize..][..part.len];
            storage.write(Space::NEAR_DATA, part.dram_offset, bytes);
        }
    }

    /// Zeroes the cached bytes of `range`, and invalidates the blocks that it covers, dirty or not.
    pub(in crate::near) fn discard_range(&mut self, storage: &mut dyn Storage, range: Range<u64>) {
        if !self.is_enabled() {
            return;
        }
        let block_size = self.block_size();
        for part in self.find_cached_parts(storage, range) {
            storage.zero_range(Space::NEAR_DATA, part.dram_offset, part.len as u64);
            let Range { start, end } = part.address_range();
            self.tags
                .invalidate_blocks(storage, start.div_ceil(block_size)..end / block_size);
        }
    }
}
