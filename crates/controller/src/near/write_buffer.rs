//! The write buffer: accepts writes at the DRAM's speed, and drains them when the media is idle.

use std::collections::VecDeque;
use std::ops::Range;

use super::cache::{Cache, ReadPolicy, WritePolicy};
use super::level::LowerLevel;
use crate::far::FarLevel;
use crate::plan::{AccessRole, out_of_line};
use crate::transfer::{AccessContext, ReadTransfer, TransferResult, WriteTransfer};

pub(super) const WAY_COUNT: u32 = 8;

pub(super) struct WriteBuffer {
    pub cache: Cache,
    /// The address ranges of the writes to drain, oldest first. Some may have been evicted already.
    pending_writes: VecDeque<Range<u64>>,
    has_backup_energy: bool,
}

impl WriteBuffer {
    pub(super) fn new(cache: Cache, has_backup_energy: bool) -> Self {
        Self {
            cache,
            pending_writes: VecDeque::new(),
            has_backup_energy,
        }
    }

    /// Combines the buffer and `far` into one level.
    #[inline(always)]
    pub(super) fn in_front_of<'a>(&'a mut self, far: &'a mut FarLevel) -> BufferedFar<'a> {
        BufferedFar { buffer: self, far }
    }

    #[inline(always)]
    pub(super) fn has_pending_writes(&self) -> bool {
        !self.pending_writes.is_empty()
    }

    /// Passes up to `write_count` of the oldest writes to `far`.
    pub(super) fn drain_oldest(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        write_count: usize,
    ) {
        for range in self
            .pending_writes
            .drain(..write_count.min(self.pending_writes.len()))
        {
            // No request waits for the result: see `PoisonedLine`.
            let _ = self
                .cache
                .clean_range(cx, far, range, AccessRole::Background);
        }
    }

    /// Empties the queue of writes to drain. Their blocks stay dirty.
    pub(super) fn cancel_drain(&mut self) {
        self.pending_writes.clear();
    }

    /// Buffers `transfer`. If the queue is full, the oldest write is drained first.
    #[inline(always)]
    fn push_write(
        &mut self,
        cx: &mut AccessContext,
        far: &mut FarLevel,
        transfer: WriteTransfer,
    ) -> TransferResult {
        if self.pending_writes.len() as u64 >= self.cache.block_count() {
            self.drain_oldest(cx, far, 1);
        }
        self.pending_writes.push_back(transfer.address_range());
        let policy = WritePolicy::for_write_back_cache(transfer.role, self.has_backup_energy);
        self.cache.write(cx, far, transfer, policy)
    }
}

/// Far memory behind the write buffer. A buffer of size zero is bypassed.
pub(super) struct BufferedFar<'a> {
    buffer: &'a mut WriteBuffer,
    far: &'a mut FarLevel,
}

impl LowerLevel for BufferedFar<'_> {
    #[inline(always)]
    fn read(&mut self, cx: &mut AccessContext, transfer: ReadTransfer) -> TransferResult {
        if !self.buffer.cache.is_enabled() {
            return self.far.read(cx, transfer);
        }
        let cache = &mut self.buffer.cache;
        let far = &mut *self.far;
        out_of_line(move || cache.read(cx, far, transfer, ReadPolicy::NoAllocate))
    }

    #[inline(always)]
    fn write(&mut self, cx: &mut AccessContext, transfer: WriteTransfer) -> TransferResult {
        if !self.buffer.cache.is_enabled() {
            return self.far.write(cx, transfer);
        }
        let buffer = &mut *self.buffer;
        let far = &mut *self.far;
        out_of_line(move || buffer.push_write(cx, far, transfer))
    }

    #[inline]
    fn try_alias_page(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        dram_offset: u64,
        role: AccessRole,
    ) -> bool {
        !self.buffer.cache.is_enabled() && self.far.try_alias_page(cx, address, dram_offset, role)
    }

    fn far_mut(&mut self) -> &mut FarLevel {
        self.far
    }
}
