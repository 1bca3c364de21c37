//! Logs what `read` system calls put into far memory by DMA, which no callback of QEMU reports.
//!
//! If the kernel has not stored to a page of the buffer during the call, a device has filled it.

use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use pcmdimm_cpu::split_at_lines;
use pcmdimm_cpu::stream::{EventHeader, FAR_BIT, Opcode, WriteKind};
use pcmdimm_units::PAGE_SIZE;

use crate::pending_reads::{BufferLayout, PendingRead, ThreadId, UnloggedRead};
use crate::sync::lock;
use crate::vcpu::Vcpu;
use crate::x86::registers::{CR3, FS_BASE, RAX, RDX, RSI};

/// Linux's `IOV_MAX`.
const MAX_VECTOR_LEN: u64 = 1024;
/// The bits of CR3 that identify an address space, even under page-table isolation.
const ADDRESS_SPACE_MASK: u64 = 0x000f_ffff_ffff_e000;

impl Vcpu {
    /// Identifies the running guest thread by its address space (CR3) and the base of its
    /// thread-local storage (FS).
    pub(crate) fn get_thread_id(&mut self) -> ThreadId {
        [
            self.registers.read(CR3) & ADDRESS_SPACE_MASK,
            self.registers.read(FS_BASE),
        ]
    }

    /// Records the system call that the vCPU is about to make, if it is a read.
    pub(crate) fn record_system_call(&mut self) {
        // The host has the same numbers as the guest: both are Linux on x86-64.
        let layout = match self.registers.read(RAX) as libc::c_long {
            libc::SYS_read | libc::SYS_pread64 => BufferLayout::Contiguous,
            libc::SYS_readv | libc::SYS_preadv | libc::SYS_preadv2 => BufferLayout::Vectored,
            _ => return,
        };
        let thread = self.get_thread_id();
        lock(&self.machine.pending_reads).begin_read(thread, layout);
        self.last_copy_page = 0;
    }

    /// Records that the kernel has stored to the user page `page_number`, which is in far memory.
    #[inline]
    pub(crate) fn record_kernel_copy(&mut self, page_number: u64) {
        if std::mem::replace(&mut self.last_copy_page, page_number) != page_number {
            lock(&self.machine.pending_reads).record_copy(page_number);
        }
    }

    /// If a read is returning to `thread`, queues its buffers for [`Self::log_next_read_page`].
    pub(crate) fn finish_read(&mut self, thread: ThreadId) {
        let read = lock(&self.machine.pending_reads).take_read(thread);
        if let Some(PendingRead { layout, sequence }) = read
            && let Some(mut ranges) = self.list_read_buffers(layout)
        {
            ranges.reverse();
            self.unlogged_read = Some(UnloggedRead {
                ranges,
                sequence,
                kind: WriteKind::ReadStart,
            });
        }
    }

    /// Logs the next queued page, if a device has filled it. Returns false if no page was left.
    pub(crate) fn log_next_read_page(&mut self) -> bool {
        let Some(mut read) = self.unlogged_read.take() else {
            return false;
        };
        let Some(Range {
            start,
            end: range_end,
        }) = read.ranges.pop()
        else {
            return false;
        };
        let end = range_end.min((start | (PAGE_SIZE - 1)).saturating_add(1));
        if end < range_end {
            read.ranges.push(end..range_end);
        }
        if let Some(page) = self.find_page(start)
            && page.is_far()
            && !lock(&self.machine.pending_reads).is_copied_since(start / PAGE_SIZE, read.sequence)
        {
            for (address, len) in split_at_lines(start, end) {
                let header = EventHeader::new(Opcode::LineData).with_len(len);
                let kind = std::mem::replace(&mut read.kind, WriteKind::ReadRest);
                let far_offset = page.translate_address(address) - FAR_BIT;
                self.track_dependence(page, address, true);
                self.log_events(|writer| self.push_line_data(writer, header, kind, far_offset));
            }
        }
        self.unlogged_read = Some(read);
        true
    }

    /// Returns the ranges of virtual addresses that the returning read system call has filled, from
    /// its result and arguments in the registers. Returns `None` if the call has failed, or its
    /// `iovec` array cannot be read.
    fn list_read_buffers(&mut self, layout: BufferLayout) -> Option<Vec<Range<u64>>> {
        // Errors are negative, and Linux reads less than 2 GiB in a call.
        let mut remaining_len = u64::from(u32::try_from(self.registers.read(RAX)).ok()?);
        let pointer = self.registers.read(RSI);
        if layout == BufferLayout::Contiguous {
            let buffer = pointer..pointer.checked_add(remaining_len)?;
            return Some(vec![buffer]);
        }
        let paging = self.registers.read_paging_registers();
        let vector_len = self.registers.read(RDX).min(MAX_VECTOR_LEN);
        let read_word = |index: u64| {
            let word = self
                .machine
                .memory
                .get_virtual_word(paging, pointer.checked_add(8 * index)?)?;
            Some(word.load(Acquire))
        };
        let read_iovec = |index| {
            let start = read_word(2 * index)?;
            let len = read_word(2 * index + 1)?.min(remaining_len);
            remaining_len -= len;
            Some(start..start.checked_add(len)?)
        };
        (0..vector_len).map(read_iovec).collect()
    }
}
