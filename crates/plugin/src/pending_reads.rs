//! The state of the guest's `read` system calls, from their entry until their buffers are logged.

use std::ops::Range;

use pcmdimm_cpu::stream::WriteKind;
use rustc_hash::FxHashMap;

/// The tables are cleared when they have more entries than this.
const MAX_ENTRY_COUNT: usize = 1 << 20;

/// A guest thread: its address space, and the base of its thread-local storage.
pub(crate) type ThreadId = [u64; 2];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BufferLayout {
    Contiguous,
    /// An array of `iovec`.
    Vectored,
}

/// A call that has not returned yet.
pub(crate) struct PendingRead {
    pub layout: BufferLayout,
    pub sequence: u64,
}

#[derive(Default)]
pub(crate) struct PendingReads {
    by_thread: FxHashMap<ThreadId, PendingRead>,
    /// For each user page, the value of `sequence` at the kernel's latest store to it.
    copied_pages: FxHashMap<u64, u64>,
    /// The number of the latest call.
    sequence: u64,
}

impl PendingReads {
    /// Records that `thread` has entered a read system call, under the next sequence number. If the
    /// tables exceed `MAX_ENTRY_COUNT`, it clears them first.
    pub(crate) fn begin_read(&mut self, thread: ThreadId, layout: BufferLayout) {
        if self.by_thread.len() + self.copied_pages.len() > MAX_ENTRY_COUNT {
            *self = Self::default();
        }
        self.sequence += 1;
        self.by_thread.insert(
            thread,
            PendingRead {
                layout,
                sequence: self.sequence,
            },
        );
    }

    pub(crate) fn take_read(&mut self, thread: ThreadId) -> Option<PendingRead> {
        self.by_thread.remove(&thread)
    }

    /// Records that the kernel has stored to the virtual page `page_number`.
    pub(crate) fn record_copy(&mut self, page_number: u64) {
        self.copied_pages.insert(page_number, self.sequence);
    }

    /// Whether the kernel has stored to `page_number` since the call `sequence` began.
    pub(crate) fn is_copied_since(&self, page_number: u64, sequence: u64) -> bool {
        self.copied_pages
            .get(&page_number)
            .is_some_and(|&copy_sequence| copy_sequence >= sequence)
    }
}

/// The part of a returned read that has not been logged yet. A large one takes several batches.
pub(crate) struct UnloggedRead {
    /// Ranges of virtual addresses, in reverse order.
    pub ranges: Vec<Range<u64>>,
    pub sequence: u64,
    /// The kind of the next event.
    pub kind: WriteKind,
}
