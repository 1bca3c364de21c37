//! Records the data that a write replaces, so that a power cut can undo the write.

use pcmdimm_media::Space;
use pcmdimm_units::{LINE_LEN, LINE_SIZE};

use super::array::{CellArray, TimingRole, line_range};
use crate::transfer::{
    AccessContext, PoisonedLine, WriteTransfer, slice_or_empty, slice_or_empty_mut,
};
use crate::undo_log::WriteDestination;

/// Performs `transfer`, which has the media address of the module's `address`, and adds the old
/// data to the undo log. The `scratch` buffer holds a page, or nothing if the storage retains none.
#[inline(always)]
pub(super) fn write_with_undo(
    array: &mut CellArray,
    scratch: &mut [u8],
    cx: &mut AccessContext,
    address: u64,
    transfer: WriteTransfer<TimingRole>,
) -> Result<(), PoisonedLine> {
    let module_lines = line_range(address, transfer.len);
    let line_count = (module_lines.end - module_lines.start) as usize;
    let first_line = transfer.address / LINE_SIZE;
    let old_data = slice_or_empty_mut(scratch, 0..line_count * LINE_LEN);
    let byte_range = |index: usize| index * LINE_LEN..(index + 1) * LINE_LEN;
    let mut poisoned_lines = 0;
    if !array.is_page_unrecorded(first_line) {
        for index in 0..line_count {
            let buffer = slice_or_empty_mut(old_data, byte_range(index));
            let is_poisoned = array.read_stored_bytes(
                cx.storage,
                (first_line + index as u64) * LINE_SIZE,
                buffer,
            );
            poisoned_lines |= u64::from(is_poisoned) << index;
        }
    } else if !old_data.is_empty() {
        cx.storage
            .read(Space::CELLS, first_line * LINE_SIZE, old_data);
    }

    let result = array.write(cx, transfer);
    if array.is_page_unrecorded(first_line) {
        let destination = WriteDestination::Media {
            media_address: first_line * LINE_SIZE,
            poisoned_lines,
        };
        cx.undo_log
            .record_write(cx.plan, module_lines, destination, old_data);
        return result;
    }
    // Any of the lines may be in a spare, so each needs its own entry.
    for (index, module_line) in module_lines.enumerate() {
        let destination = WriteDestination::Media {
            media_address: array
                .spares
                .resolve_line(cx.storage, first_line + index as u64)
                * LINE_SIZE,
            poisoned_lines: poisoned_lines >> index & 1,
        };
        let old_line = slice_or_empty(old_data, byte_range(index));
        cx.undo_log
            .record_write(cx.plan, module_line..module_line + 1, destination, old_line);
    }
    result
}
