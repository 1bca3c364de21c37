//! What switching off does to the data: a shutdown writes it back, and a power cut rolls it back.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_SIZE};

use crate::backlog::DirtyData;
use crate::data_path::DataPath;
use crate::system::{Accounting, MemorySystem};
use crate::transfer::AccessContext;
use crate::undo_log::{LostLine, UNDO_PAGES, WriteDestination};

/// The number of dirty ranges that are written back at a time, which keeps the media's queues
/// short.
const WRITE_BACK_BATCH_LEN: usize = 256;

/// Writes all of near memory's dirty blocks back, which advances the time. `dirty_data` determines
/// which statistics count each write-back; with `None`, all of them count fully.
pub(super) fn write_back_dirty_data(
    system: &mut MemorySystem,
    storage: &mut dyn Storage,
    dirty_data: Option<DirtyData>,
) {
    let earlier_count = system.data_path.near.collect_statistics().write_backs;
    let mut remainder_accounting = Accounting::Full;
    if let Some(dirty_data) = dirty_data {
        write_back_ranges(system, storage, &dirty_data.full);
        remainder_accounting = Accounting::WearOnly;
        if dirty_data.has_excluded {
            system.run_with_accounting(storage, Accounting::WearOnly, |system, storage| {
                write_back_ranges(system, storage, &dirty_data.wear_only);
            });
            remainder_accounting = Accounting::Excluded;
        }
    }
    system.run_with_accounting(storage, remainder_accounting, write_back_all);
    let total_count = system.data_path.near.collect_statistics().write_backs;
    system.timing.counters.shutdown_write_backs += total_count - earlier_count;
}

/// Writes all of near memory's dirty blocks back in batches, and advances the time until the module
/// is idle after each.
fn write_back_all(system: &mut MemorySystem, storage: &mut dyn Storage) {
    while system.run_in_background(storage, |path, cx| {
        path.near.write_back_batch(cx, &mut path.far)
    }) {
        system.run_until_idle(storage);
    }
}

/// Writes near memory's dirty blocks in `ranges` back in batches, and advances the time until the
/// module is idle after each.
fn write_back_ranges(system: &mut MemorySystem, storage: &mut dyn Storage, ranges: &[Range<u64>]) {
    for batch in ranges.chunks(WRITE_BACK_BATCH_LEN) {
        system.run_in_background(storage, |path, cx| {
            for range in batch {
                path.write_back_range(cx, range.clone());
            }
        });
        system.run_until_idle(storage);
    }
}

/// Restores the contents that a line had before the write that a power cut lost.
pub(super) fn roll_back_line(path: &mut DataPath, cx: &mut AccessContext, lost: &LostLine) {
    let DataPath { near, far, .. } = path;
    let address = lost.line * LINE_SIZE;
    match lost.destination {
        WriteDestination::Near { is_hit } => {
            near.roll_back_line(cx.storage, far, address, is_hit.then_some(&lost.old_bytes));
        }
        WriteDestination::NearPage { undo_offset } => {
            let mut old_bytes = [0; LINE_LEN];
            cx.storage.read(
                UNDO_PAGES,
                undo_offset + address % PAGE_SIZE,
                &mut old_bytes,
            );
            near.roll_back_line(cx.storage, far, address, Some(&old_bytes));
        }
        _ if lost.was_poisoned => far.inject_errors(cx, address, u8::MAX),
        // No request waits for the result: see `PoisonedLine`.
        _ => _ = far.write_bytes_untimed(cx, address, &lost.old_bytes),
    }
}
