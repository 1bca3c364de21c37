//! Undo-log entries for writes that stay in a cache with backup energy.
//!
//! Such a write is durable once its request reaches the module. Until then a power cut loses it.

use pcmdimm_media::Space;
use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use super::run::{BlockRun, Extent};
use crate::far::line_range;
use crate::transfer::{AccessContext, slice_or_empty_mut};
use crate::undo_log::{UNDO_PAGES, WriteDestination};

/// Records what a write to `target`, a part of `run`, is about to replace. `scratch` is a
/// page-sized buffer, or empty if the storage retains no data.
#[inline(always)]
pub(super) fn record_cached_write(
    cx: &mut AccessContext,
    run: BlockRun,
    target: Extent,
    scratch: &mut [u8],
) {
    let lines = line_range(target.address, target.len);
    let is_hit = run.is_hit();
    if is_hit
        && run.len == PAGE_LEN
        && target.len == PAGE_LEN
        && let Some(destination) = try_alias_old_page(cx, target.address, target.dram_offset)
    {
        return cx.undo_log.record_write(cx.plan, lines, destination, &[]);
    }
    let start = lines.start * LINE_SIZE;
    let end = lines.end * LINE_SIZE;
    let old_len = if is_hit { (end - start) as usize } else { 0 };
    let old_bytes = slice_or_empty_mut(scratch, 0..old_len);
    if !old_bytes.is_empty() {
        // A block of half a line cannot be rolled back alone, so its write counts as durable.
        if start < run.address || end > run.address_range().end {
            return cx.undo_log.record_durable_write(lines);
        }
        let offset = target.dram_offset - (target.address - start);
        cx.storage.read(Space::NEAR_DATA, offset, old_bytes);
    }
    cx.undo_log
        .record_write(cx.plan, lines, WriteDestination::Near { is_hit }, old_bytes);
}

/// Tries to preserve the page at `dram_offset`, which caches `address`, for the undo log by
/// aliasing it in the storage instead of copying it. Returns its new location, or `None` if the
/// caller must copy it.
///
/// Each request ID has one page in [`UNDO_PAGES`], so only a request's first write can use it. That
/// write is durable before the ID is reused.
#[inline(never)]
fn try_alias_old_page(
    cx: &mut AccessContext,
    address: u64,
    dram_offset: u64,
) -> Option<WriteDestination> {
    let undo_offset = cx.transaction_id?.index() as u64 * PAGE_SIZE;
    let is_aliased = cx.plan.undo_versions.is_empty()
        && address.is_multiple_of(PAGE_SIZE)
        && cx
            .storage
            .try_alias_page((Space::NEAR_DATA, dram_offset), (UNDO_PAGES, undo_offset));
    is_aliased.then_some(WriteDestination::NearPage { undo_offset })
}
