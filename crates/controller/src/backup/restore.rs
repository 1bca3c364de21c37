//! Copies an image from the flash to far memory.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_LEN, PAGE_SIZE, Size};

use super::PowerCut;
use super::flash::ImageReader;
use super::written_pages::WrittenPages;
use crate::Region;
use crate::data_path::DataPath;
use crate::plan::AccessRole;
use crate::system::{Accounting, MemorySystem};
use crate::transfer::{AccessContext, WriteTransfer};

/// A run of near memory's dirty blocks that the image holds.
struct SavedRun {
    address: u64,
    len: usize,
    accounting: Accounting,
}

/// Writes the dirty blocks in `image`, which covers `saved_range`, to the media. Returns the number
/// of dirty bytes outside that range, without the lines that `cut` already counts as lost.
pub(super) fn restore_dirty_blocks(
    system: &mut MemorySystem,
    storage: &mut dyn Storage,
    mut image: ImageReader,
    saved_range: Range<u64>,
    cut: &PowerCut,
) -> u64 {
    let near = &mut system.data_path.near;
    let dirty_data = cut.backlog.classify_dirty_data(near, storage);
    let mut saved_runs = Vec::new();
    let mut lost_bytes = 0;
    near.for_each_dirty_run(storage, |_, run| {
        if saved_range.contains(&run.address) {
            let accounting = dirty_data
                .as_ref()
                .map_or(Accounting::Full, |data| data.accounting_of(run.address));
            saved_runs.push(SavedRun {
                address: run.address,
                len: run.len,
                accounting,
            });
        } else {
            lost_bytes += split_chunks(run.address, run.len, LINE_SIZE)
                .filter(|(address, _)| !cut.lost_lines.contains(&(address / LINE_SIZE)))
                .map(|(_, chunk)| chunk.len() as u64)
                .sum::<u64>();
        }
    });
    for batch in saved_runs.chunk_by(|run, next| run.accounting == next.accounting) {
        system.run_with_accounting(storage, batch[0].accounting, |system, storage| {
            system.run_in_background(storage, |path, cx| {
                restore_runs(path, cx, &mut image, batch)
            });
        });
    }
    lost_bytes
}

/// Reads each of `runs` from `image`, and writes it to far memory. Skips a run that does not match
/// the next one in `image`.
fn restore_runs(
    path: &mut DataPath,
    cx: &mut AccessContext,
    image: &mut ImageReader,
    runs: &[SavedRun],
) {
    let mut bytes = Vec::new();
    for &SavedRun { address, len, .. } in runs {
        let is_in_image =
            image.read_run(cx.storage, &mut bytes) == Some(address) && bytes.len() == len;
        if is_in_image || !cx.storage.retains_data() {
            let transfer = WriteTransfer::new(address, len, &bytes, AccessRole::Background);
            // No request waits for the result: see `PoisonedLine`.
            let _ = path.far.write(cx, transfer);
        }
    }
}

/// Replaces the contents of volatile media with `image`, and with zeros where that has no data.
/// Returns the size of the lines that changed, in bytes.
pub(super) fn restore_media(
    system: &mut MemorySystem,
    storage: &mut dyn Storage,
    mut image: ImageReader,
    written_pages: &mut WrittenPages,
    capacity: Size,
) -> u64 {
    let mut written_addresses = written_pages
        .find_ranges(storage, 0..capacity.bytes())
        .into_iter()
        .flat_map(|range| range.step_by(PAGE_LEN))
        .peekable();
    let to_page_address = |address: u64| address - address % PAGE_SIZE;
    let mut changed_bytes = 0;
    let mut run_bytes = Vec::new();
    let mut run_address = image.read_run(storage, &mut run_bytes);
    // Visits, in order, each page that was written or that the image holds.
    loop {
        let candidates = [
            written_addresses.peek().copied(),
            run_address.map(to_page_address),
        ];
        let Some(page_address) = candidates.into_iter().flatten().min() else {
            return changed_bytes;
        };
        written_addresses.next_if_eq(&page_address);
        let mut page = [0; PAGE_LEN];
        let mut poisoned_addresses = Vec::new();
        while let Some(address) = run_address
            && to_page_address(address) == page_address
        {
            page[(address - page_address) as usize..][..run_bytes.len()]
                .copy_from_slice(&run_bytes);
            if run_bytes.is_empty() {
                poisoned_addresses.push(address);
            }
            run_address = image.read_run(storage, &mut run_bytes);
        }
        written_pages.insert_range(storage, page_address, PAGE_SIZE);
        changed_bytes += system.run_in_background(storage, |path, cx| {
            restore_page(path, cx, page_address, &page)
        });
        system.run_in_background(storage, |path, cx| {
            for address in poisoned_addresses {
                path.far.inject_errors(cx, address, u8::MAX);
            }
        });
    }
}

/// Makes far memory hold `page` at `address`. Returns the size of the lines that differ from what
/// the module held, in bytes.
fn restore_page(
    path: &mut DataPath,
    cx: &mut AccessContext,
    address: u64,
    page: &[u8; PAGE_LEN],
) -> u64 {
    let mut module_bytes = [0; PAGE_LEN];
    let mut far_bytes = [0; PAGE_LEN];
    let _ = path.read_untimed(cx, address, &mut module_bytes, Region::Far);
    // Skipping the pages that are equal saves most of the writes to an image file.
    if path
        .far
        .read_bytes_untimed(cx, address, &mut far_bytes)
        .is_err()
        || far_bytes != *page
    {
        let _ = path.far.write_bytes_untimed(cx, address, page);
    }
    let line_pairs = module_bytes.chunks(LINE_LEN).zip(page.chunks(LINE_LEN));
    line_pairs.filter(|(old, new)| old != new).count() as u64 * LINE_SIZE
}
