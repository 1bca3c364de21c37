//! Reads and writes of far memory.
//!
//! Most transfers are one line long. So `read_blocks` and `write_blocks` are each compiled twice:
//! for exactly one line, where their loops vanish, and for any length.

use std::ops::Range;

use pcmdimm_media::line::split_line_chunks;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_SIZE};

use super::FarLevel;
use super::array::{TimingRole, line_range};
use super::undo::write_with_undo;
use crate::plan::AccessRole;
use crate::transfer::{AccessContext, PoisonedLine, ReadTransfer, WriteTransfer};
use crate::wear::BlockMove;

impl FarLevel {
    /// Reads `transfer` from the media, and adds the timed accesses to `cx.plan`. Poisoned lines
    /// read as zeros, and the error identifies the first one.
    #[inline(always)]
    pub(crate) fn read(
        &mut self,
        cx: &mut AccessContext,
        transfer: ReadTransfer,
    ) -> Result<(), PoisonedLine> {
        let role = Some(transfer.role);
        if transfer.is_line() {
            self.read_blocks(cx, transfer.into_line_transfer().with_role(role))
        } else {
            self.read_range(cx, transfer.with_role(role))
        }
    }

    /// Performs `transfer` without time, energy or statistics, whatever its role.
    pub(crate) fn read_untimed(
        &mut self,
        cx: &mut AccessContext,
        transfer: ReadTransfer,
    ) -> Result<(), PoisonedLine> {
        self.read_range(cx, transfer.with_role(None))
    }

    /// Fills `buffer` from `address` without time, energy or statistics.
    pub(crate) fn read_bytes_untimed(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        buffer: &mut [u8],
    ) -> Result<(), PoisonedLine> {
        self.read_range(cx, ReadTransfer::new(address, buffer.len(), buffer, None))
    }

    /// Calls `read_blocks`, out of line, for a `transfer` of any length.
    #[inline(never)]
    fn read_range(
        &mut self,
        cx: &mut AccessContext,
        transfer: ReadTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        self.read_blocks(cx, transfer)
    }

    /// Splits `transfer` into parts that are contiguous in the media, translates their addresses
    /// and reads them. A read that a request awaits also waits for any wear-leveling move of its
    /// block.
    #[inline(always)]
    fn read_blocks(
        &mut self,
        cx: &mut AccessContext,
        mut transfer: ReadTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        let mut result = Ok(());
        for (address, chunk) in
            split_line_chunks(transfer.address, transfer.len, self.block_layout.chunk_size)
        {
            let media_address = self.to_media_address(cx.storage, address);
            if transfer.role.is_some_and(AccessRole::is_awaited)
                && cx.now < self.mover.last_unlock_time
            {
                let (physical_block, _) = self.block_layout.split_address(media_address);
                self.mover.wait_for_block(cx, physical_block);
            }
            let address_offset = address.wrapping_sub(media_address);
            self.array.planner.address_offset = address_offset;
            let chunk_result = self.array.read(cx, transfer.slice_at(media_address, chunk));
            result = result.and(translate_error(chunk_result, address_offset));
        }
        result
    }

    /// Fills `buffer` with the stored bytes at `address`, without sensing errors. Returns whether
    /// any line is poisoned; those read as zeros.
    pub(crate) fn read_stored_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        buffer: &mut [u8],
    ) -> bool {
        let mut is_poisoned = false;
        for (address, chunk) in split_chunks(address, buffer.len(), self.block_layout.chunk_size) {
            let media_address = self.to_media_address(storage, address);
            let buffer = &mut buffer[chunk];
            if self.array.is_page_unrecorded(media_address / LINE_SIZE) {
                storage.read(Space::CELLS, media_address, buffer);
                continue;
            }
            for (media_address, chunk) in split_chunks(media_address, buffer.len(), LINE_SIZE) {
                is_poisoned |=
                    self.array
                        .read_stored_bytes(storage, media_address, &mut buffer[chunk]);
            }
        }
        is_poisoned
    }

    /// Writes `transfer` to the media, adds the timed accesses to `cx.plan`, and executes any
    /// wear-leveling move that it triggers. Fails with the first line that is poisoned afterwards.
    #[inline(always)]
    pub(crate) fn write(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer,
    ) -> Result<(), PoisonedLine> {
        if transfer.is_line() {
            self.write_line(cx, transfer)
        } else {
            self.write_range(cx, transfer.with_role(Some(transfer.role)))
        }
    }

    /// Writes `data` at `address` without time, energy, wear or statistics.
    pub(crate) fn write_bytes_untimed(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        data: &[u8],
    ) -> Result<(), PoisonedLine> {
        self.write_range(cx, WriteTransfer::new(address, data.len(), data, None))
    }

    /// Calls `write_blocks` for a timed `transfer` of exactly one line, for which the compiler
    /// removes the loops.
    #[inline(never)]
    fn write_line(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer,
    ) -> Result<(), PoisonedLine> {
        self.write_blocks(
            cx,
            transfer.into_line_transfer().with_role(Some(transfer.role)),
        )
    }

    /// Calls `write_blocks`, out of line, for a `transfer` of any length.
    #[inline(never)]
    fn write_range(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        self.write_blocks(cx, transfer)
    }

    /// Splits `transfer` into parts that are contiguous in the media, translates their addresses
    /// and writes them. A timed write also saves the old data if the undo log tracks its role, and
    /// is reported to the wear leveler.
    #[inline(always)]
    fn write_blocks(
        &mut self,
        cx: &mut AccessContext,
        transfer: WriteTransfer<TimingRole>,
    ) -> Result<(), PoisonedLine> {
        let mut result = Ok(());
        for (address, chunk) in
            split_line_chunks(transfer.address, transfer.len, self.block_layout.chunk_size)
        {
            let media_address = self.to_media_address(cx.storage, address);
            let media_transfer = transfer.slice_at(media_address, chunk);
            let address_offset = address.wrapping_sub(media_address);
            self.array.planner.address_offset = address_offset;
            if let Some(unknown_data) = &self.unknown_data {
                self.array.unknown_lines = unknown_data.get_media_mask(address, media_address);
            }
            let chunk_result = if transfer
                .role
                .is_some_and(|role| cx.undo_log.tracks_role(role))
            {
                write_with_undo(
                    &mut self.array,
                    &mut self.undo_buffer,
                    cx,
                    address,
                    media_transfer,
                )
            } else {
                self.array.write(cx, media_transfer)
            };
            result = result.and(translate_error(chunk_result, address_offset));
            if let Some(role) = transfer.role {
                self.record_write(cx, address, media_transfer.with_role(role));
            }
        }
        result
    }

    /// Reports a write at the module's `address` to the statistics and to the wear leveler, and
    /// executes any move that it triggers.
    #[inline(always)]
    fn record_write(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        media_transfer: WriteTransfer,
    ) {
        // Both counts are updated when the row is programmed. Adjacent prefetches overlap.
        self.array
            .write_counts
            .prefetch_line(media_transfer.address / LINE_SIZE);
        self.write_profile.prefetch_line(address / LINE_SIZE);
        let (logical_block, _) = self.block_layout.split_address(address);
        let (physical_block, _) = self.block_layout.split_address(media_transfer.address);
        if media_transfer.role.is_awaited() {
            self.mover.wait_for_block(cx, physical_block);
        }
        let lines = line_range(address, media_transfer.len);
        let line_count = lines.end - lines.start;
        if !self.write_profile.is_suspended {
            self.write_profile
                .record_submission(self.block_map.find_region(physical_block), line_count);
            self.hot_addresses.record_write(lines.start * LINE_SIZE);
        }
        if let Some(block_move) =
            self.block_map
                .record_write(cx.storage, logical_block, physical_block, line_count)
        {
            self.execute_move(cx, block_move);
        }
    }

    /// Performs the wear leveler's copy or swap `block_move`. If any host write has lacked data,
    /// pre-reads treat all the moved data as unknown.
    #[cold]
    fn execute_move(&mut self, cx: &mut AccessContext, block_move: BlockMove) {
        let has_unknown_data = self.unknown_data.as_ref().is_some_and(|data| data.has_any);
        self.array.unknown_lines = if has_unknown_data { u64::MAX } else { 0 };
        self.array.planner.address_offset = 0;
        self.mover
            .execute_move(cx, &mut self.array, self.block_layout, block_move);
    }

    /// Records whether the host supplied the data of a write of `len` bytes at `address`. A
    /// pre-read can compare only supplied data with the stored data. Does nothing without
    /// pre-reads.
    #[inline(always)]
    pub(crate) fn record_data_presence(&mut self, address: u64, len: usize, has_data: bool) {
        if let Some(unknown_data) = &mut self.unknown_data {
            unknown_data.record_write(address, len, has_data);
        }
    }

    /// Spends the time and energy of a write-back of unknown data, without changing data or wear.
    pub(crate) fn write_synthetic(&mut self, cx: &mut AccessContext, address: u64, len: usize) {
        for (address, chunk) in split_line_chunks(address, len, self.block_layout.chunk_size) {
            let media_address = self.to_media_address(cx.storage, address);
            let array = &mut self.array;
            array.planner.address_offset = address.wrapping_sub(media_address);
            array
                .planner
                .plan_synthetic_write(cx, &array.history, media_address, chunk.len());
        }
    }

    /// Lets the storage copy the page at `near_offset` in the DRAM to `address`, if a write with
    /// `role` needs neither the new nor the old data. Returns whether the page was copied.
    #[inline(never)]
    pub(crate) fn try_alias_page(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        near_offset: u64,
        role: AccessRole,
    ) -> bool {
        if !cx.storage.can_alias()
            || self.block_layout.chunk_size < PAGE_SIZE
            || cx.undo_log.tracks_role(role)
        {
            return false;
        }
        let media_address = self.to_media_address(cx.storage, address);
        self.array.can_write_page_fast(cx.storage, media_address)
            && cx.storage.try_alias_page(
                (Space::NEAR_DATA, near_offset),
                (Space::CELLS, media_address),
            )
    }

    /// Zeroes a range of any length, and clears the poison of the lines that it covers completely.
    pub(crate) fn discard_range(&mut self, cx: &mut AccessContext, address: u64, len: u64) {
        let end = address + len;
        let aligned_start = address.next_multiple_of(LINE_SIZE).min(end);
        let aligned_end = (end / LINE_SIZE * LINE_SIZE).max(aligned_start);
        for partial_line in [address..aligned_start, aligned_end..end] {
            let zeros = &[0; LINE_LEN][..(partial_line.end - partial_line.start) as usize];
            // The rest of a poisoned line stays poisoned.
            let _ = self.write_bytes_untimed(cx, partial_line.start, zeros);
        }
        // Chunks that are adjacent in the media are discarded together.
        let mut pending_lines: Range<u64> = 0..0;
        let aligned_len = (aligned_end - aligned_start) as usize;
        for (address, chunk) in
            split_chunks(aligned_start, aligned_len, self.block_layout.chunk_size)
        {
            let lines = line_range(self.to_media_address(cx.storage, address), chunk.len());
            if lines.start == pending_lines.end {
                pending_lines.end = lines.end;
            } else {
                self.array.discard_lines(cx.storage, pending_lines);
                pending_lines = lines;
            }
        }
        self.array.discard_lines(cx.storage, pending_lines);
    }
}

/// Converts the media address in an error to a module address, by adding `address_offset`.
#[inline(always)]
fn translate_error(
    result: Result<(), PoisonedLine>,
    address_offset: u64,
) -> Result<(), PoisonedLine> {
    result.map_err(|PoisonedLine(media_address)| {
        PoisonedLine(media_address.wrapping_add(address_offset))
    })
}
