//! Evicting blocks from a cache, and writing dirty blocks back.

use std::ops::Range;

use pcmdimm_media::line::{split_line_chunks, word_mask};
use pcmdimm_media::storage::split_chunks;
use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use super::Cache;
use super::clean_words::CleanWords;
use super::run::{BlockRun, Extent};
use crate::far::FarLevel;
use crate::near::dram::read_dram;
use crate::near::level::LowerLevel;
use crate::near::tags::LookupResult;
use crate::plan::AccessRole;
use crate::transfer::{
    AccessContext, ReadTransfer, TransferResult, WriteTransfer, slice_or_empty_mut,
};

impl Cache {
    /// Counts the allocation of `run`, and writes the dirty blocks that it replaces back to
    /// `lower`, in the background. `written` bounds the bytes of the run that the request writes.
    /// Does nothing unless `run` was newly allocated.
    #[inline(always)]
    pub(super) fn evict_victims(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        run: BlockRun,
        written: Range<usize>,
    ) {
        let LookupResult::Allocated {
            offset,
            victim,
            was_empty,
        } = run.result
        else {
            return;
        };
        let block_count = run.len as u64 >> self.block_shift();
        let has_synthetic_contents = self.synthetic_contents.is_some();
        self.allocated_count += block_count;
        self.counters.allocations += block_count;
        self.counters.evictions += if was_empty && !has_synthetic_contents {
            0
        } else {
            block_count
        };
        if let Some(block) = victim {
            let extent = Extent {
                address: block << self.block_shift(),
                dram_offset: offset,
                len: run.len,
            };
            // No request waits for the result: see `PoisonedLine`.
            let _ = self.write_back_extent(cx, lower, extent, AccessRole::Background);
        } else if was_empty && has_synthetic_contents {
            self.evict_synthetic_blocks(cx, lower.far_mut(), run.to_extent(offset), written);
        }
        if let Some(clean_words) = &mut self.clean_words {
            clean_words.mark_clean(cx.storage, offset, run.len);
        }
    }

    /// Charges for the write-back of what a cache in its steady state would have held where
    /// `extent` was allocated. With writes by word, only the bytes `written` of those blocks count
    /// as dirty.
    #[inline(never)]
    fn evict_synthetic_blocks(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        extent: Extent,
        written: Range<usize>,
    ) {
        let block_count = extent.len as u64 >> self.block_shift();
        let dirty_count = self.tags.dirtied_count.saturating_sub(self.cleaned_count);
        let dirty_fraction = (dirty_count as f64 / self.allocated_count as f64).min(1.0);
        if let Some(contents) = &mut self.synthetic_contents
            && let Some(address) =
                contents.evict_blocks(extent.address, block_count, dirty_fraction)
        {
            self.counters.write_backs += block_count;
            self.counters.synthetic_write_backs += block_count;
            let transfer = ReadTransfer::new(address, extent.len, &mut [], AccessRole::Background);
            read_dram(cx, extent.dram_offset, transfer);
            let dirty = if self.clean_words.is_some() {
                written
            } else {
                0..extent.len
            };
            far.write_synthetic(cx, address + dirty.start as u64, dirty.len());
        }
    }

    /// Copies the dirty blocks of `extent` from the DRAM to `lower`. It does not change their tags.
    #[inline(always)]
    pub(super) fn write_back_extent(
        &mut self,
        cx: &mut AccessContext,
        lower: &mut impl LowerLevel,
        extent: Extent,
        role: AccessRole,
    ) -> TransferResult {
        self.counters.write_backs += extent.len as u64 >> self.block_shift();
        let mut result = Ok(());
        for (address, chunk) in split_line_chunks(extent.address, extent.len, PAGE_SIZE) {
            let dram_offset = extent.dram_offset + chunk.start as u64;
            let len = chunk.len();
            let is_aliased = len == PAGE_LEN
                && self.clean_words.is_none()
                && lower.try_alias_page(cx, address, dram_offset, role);
            let buffer = slice_or_empty_mut(&mut self.scratch, 0..if is_aliased { 0 } else { len });
            read_dram(
                cx,
                dram_offset,
                ReadTransfer::new(address, len, buffer, role),
            );
            result = result.and(match &mut self.clean_words {
                None => lower.write(cx, WriteTransfer::new(address, len, buffer, role)),
                Some(clean_words) => {
                    let transfer = WriteTransfer::new(address, len, buffer, role);
                    write_dirty_words(cx, lower, clean_words, dram_offset, transfer)
                }
            });
        }
        result
    }
}

/// Writes only the dirty words of `transfer`, which was read from `dram_offset`, to `lower`, and
/// marks them clean.
#[inline(never)]
fn write_dirty_words(
    cx: &mut AccessContext,
    lower: &mut impl LowerLevel,
    clean_words: &mut CleanWords,
    dram_offset: u64,
    transfer: WriteTransfer,
) -> TransferResult {
    let outer_word_mask = cx.word_mask;
    let mut result = Ok(());
    for (address, line) in split_chunks(transfer.address, transfer.len, LINE_SIZE) {
        let line_offset = dram_offset + line.start as u64;
        cx.word_mask = clean_words.dirty_word_mask(cx.storage, address, line_offset, line.len());
        if cx.word_mask & word_mask(address % LINE_SIZE, line.len() as u64) != 0 {
            result = result.and(lower.write(cx, transfer.slice_at(address, line)));
        }
    }
    clean_words.mark_clean(cx.storage, dram_offset, transfer.len);
    cx.word_mask = outer_word_mask;
    result
}
