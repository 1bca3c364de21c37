//! A fixed pool of buffers, each of which holds one outstanding request.

use std::collections::VecDeque;

use super::time::CoreTime;

pub(super) struct BufferPool {
    /// When each released buffer is free, in ascending order. Acquired buffers have no entry.
    free_times: VecDeque<CoreTime>,
}

impl BufferPool {
    /// Creates a pool of `buffer_count` free buffers, and at least one.
    pub(super) fn new(buffer_count: u64) -> Self {
        let free_times = vec![CoreTime::ZERO; buffer_count.max(1) as usize].into();
        Self { free_times }
    }

    /// Whether every buffer is held by a request whose completion time is not known yet.
    pub(super) fn is_exhausted(&self) -> bool {
        self.free_times.is_empty()
    }

    /// When the first released buffer is free, or zero if the pool is exhausted.
    #[inline]
    pub(super) fn earliest_free_time(&self) -> CoreTime {
        self.free_times.front().copied().unwrap_or_default()
    }

    /// Takes the buffer that is free first, and returns when a request made at `time` can start. If
    /// the pool is exhausted, it takes nothing and returns `time`.
    #[inline]
    pub(super) fn acquire_at(&mut self, time: CoreTime) -> CoreTime {
        self.free_times.pop_front().unwrap_or_default().max(time)
    }

    /// Returns a buffer to the pool. It is free from `time` on.
    #[inline]
    pub(super) fn release_at(&mut self, time: CoreTime) {
        if self.free_times.back().is_some_and(|&last| last > time) {
            let index = self.free_times.partition_point(|&other| other <= time);
            self.free_times.insert(index, time);
        } else {
            self.free_times.push_back(time);
        }
    }
}
