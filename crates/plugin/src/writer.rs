//! Appends events to the buffer of one batch.

use std::ptr::null_mut;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Release;

use pcmdimm_cpu::stream::{self, EndReason, EventHeader, Grant, Opcode, PluginReport};

use crate::link::EngineLink;

/// A *position* counts the words of all batches since the start.
///
/// Callers push only between [`begin_batch`](Self::begin_batch) and [`end_batch`](Self::end_batch),
/// and end a batch in the block in which its budget runs out. [`stream::BUFFER_WORD_COUNT`] covers
/// the largest block.
pub(crate) struct EventWriter {
    cursor: *mut u64,
    /// [`is_below_limit`](Self::is_below_limit) compares the cursor with this. A block takes the
    /// fast path only below it.
    limit: *mut u64,
    start: *mut u64,
    budget_end: *mut u64,
    /// The position of `start`.
    start_position: u64,
    /// Words from this position on may still be changed.
    pub published_position: u64,
    published_len: Option<&'static AtomicU64>,
}

// SAFETY: the pointers are into the shared memory, which is mapped for the life of the process.
unsafe impl Send for EventWriter {}

impl EventWriter {
    pub(crate) const fn new() -> Self {
        Self {
            cursor: null_mut(),
            limit: null_mut(),
            start: null_mut(),
            budget_end: null_mut(),
            start_position: 0,
            published_position: 0,
            published_len: None,
        }
    }

    /// Starts a batch in the buffer of `grant`.
    pub(crate) fn begin_batch(&mut self, link: &EngineLink, grant: Grant) {
        self.start_position = self.position();
        self.published_position = self.start_position;
        self.published_len = Some(
            link.control
                .get_published_len(grant.vcpu, grant.buffer_index),
        );
        self.start = link
            .get_pointer(stream::get_buffer_offset(grant.vcpu, grant.buffer_index))
            .cast();
        self.cursor = self.start;
        self.push(EventHeader::new(Opcode::BatchStart), [self.start_position]);
        self.budget_end = self.cursor.wrapping_add(grant.word_budget as usize);
    }

    /// Appends the `BatchEnd` event, publishes the whole batch, and counts its grant as executed.
    /// The event has `reason`, the virtio queue that the vCPU has notified if any, and the timer
    /// and woken vCPUs of `report`.
    pub(crate) fn end_batch(
        &mut self,
        link: &EngineLink,
        reason: EndReason,
        notified_queue: Option<u64>,
        report: PluginReport,
    ) {
        let header = EventHeader::new(Opcode::BatchEnd)
            .with_variant(reason as u8)
            .with_address(notified_queue.map_or(0, |queue| queue + 1));
        self.push(header, [report.next_timer.ticks(), report.woken_mask]);
        self.publish_events();
        self.published_len = None;
        self.clear_limit();
        link.complete_command();
    }

    /// Whether a batch has begun and not ended.
    pub(crate) fn is_open(&self) -> bool {
        self.published_len.is_some()
    }

    #[inline(always)]
    pub(crate) fn push<const N: usize>(&mut self, header: EventHeader, operands: [u64; N]) {
        // SAFETY: the buffer has space, as the description of `EventWriter` explains.
        // The engine reads only published words.
        unsafe {
            self.cursor.write(header.0);
            self.cursor.add(1).cast::<[u64; N]>().write(operands);
            self.cursor = self.cursor.add(1 + N);
        }
    }

    /// Adds `len` bytes to the unpublished access event at `position`.
    #[inline]
    pub(crate) fn extend_access(&mut self, position: u64, len: u64) {
        assert!((self.published_position..self.position()).contains(&position));
        // SAFETY: the word is in this batch, and is not published.
        let word = unsafe { &mut *self.start.add((position - self.start_position) as usize) };
        *word = EventHeader(*word)
            .with_len(EventHeader(*word).len() + len)
            .0;
    }

    /// The words from `position` on, if that is in the open batch.
    pub(crate) fn get_events_since(&self, position: u64) -> Option<&[u64]> {
        // SAFETY: the words from `start` to the cursor have been written.
        let words = unsafe {
            std::slice::from_raw_parts(self.start, self.cursor.offset_from_unsigned(self.start))
        };
        words.get(position.checked_sub(self.start_position)? as usize..)
    }

    /// Lets the engine read the events so far.
    #[inline]
    pub(crate) fn publish_events(&mut self) {
        self.published_position = self.position();
        if let Some(published_len) = self.published_len {
            published_len.store(self.published_position - self.start_position, Release);
        }
    }

    /// The position of the next word.
    #[inline(always)]
    pub(crate) fn position(&self) -> u64 {
        self.start_position + ((self.cursor.addr() - self.start.addr()) / size_of::<u64>()) as u64
    }

    #[inline(always)]
    pub(crate) fn is_budget_exhausted(&self) -> bool {
        self.cursor >= self.budget_end
    }

    /// Whether the cursor is still before the limit of `set_limit`, so that a block may be logged
    /// on the fast path.
    #[inline(always)]
    pub(crate) fn is_below_limit(&self) -> bool {
        self.cursor < self.limit
    }

    /// Lets blocks take the fast path for the next `word_count` words, or until the end of the
    /// budget if that is nearer.
    #[inline]
    pub(crate) fn set_limit(&mut self, word_count: usize) {
        self.limit = self.cursor.wrapping_add(word_count).min(self.budget_end);
    }

    /// Makes [`Self::is_below_limit`] false, so that the next block takes the slow path.
    #[inline]
    pub(crate) fn clear_limit(&mut self) {
        self.limit = null_mut();
    }
}
