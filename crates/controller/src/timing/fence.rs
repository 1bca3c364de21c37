//! Fence ordering, as in BIBIM: a fence waits for earlier flushes and persistent writes, and later
//! writes wait for the fence.

use std::collections::VecDeque;

use crate::{Kind, PersistenceConfig, RequestId};

#[derive(Debug, Default)]
pub(super) struct FenceQueue {
    /// The number of flushes and persistent writes that have started and not completed.
    active_persist_count: u32,
    /// A blocked fence, followed by the requests that wait for it.
    held_requests: VecDeque<(RequestId, Kind)>,
    held_write_count: u32,
    /// Whether reads wait behind a held write.
    suspends_reads: bool,
}

/// Whether a later fence waits for a request of `kind`.
#[inline(always)]
fn is_persist(kind: Kind) -> bool {
    matches!(kind, Kind::Flush | Kind::PersistentWrite)
}

impl FenceQueue {
    pub(super) fn new(config: &PersistenceConfig) -> Self {
        Self {
            suspends_reads: config.fence_suspends_reads,
            ..Self::default()
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self {
            suspends_reads: self.suspends_reads,
            ..Self::default()
        };
    }

    /// Returns whether a request that has arrived may start. If not, the queue holds it until
    /// `release_next` returns it.
    #[inline(always)]
    pub(super) fn try_admit(&mut self, id: RequestId, kind: Kind) -> bool {
        let must_wait = match kind {
            Kind::Read => self.held_write_count > 0 && self.suspends_reads,
            _ => !self.held_requests.is_empty() || self.is_blocked_fence(kind),
        };
        if must_wait {
            self.held_write_count += u32::from(kind.is_write());
            self.held_requests.push_back((id, kind));
            return false;
        }
        self.active_persist_count += u32::from(is_persist(kind));
        true
    }

    /// Returns whether `kind` is a fence and `active_persist_count` is nonzero, so that it must
    /// wait.
    #[inline(always)]
    fn is_blocked_fence(&self, kind: Kind) -> bool {
        kind == Kind::Fence && self.active_persist_count > 0
    }

    /// Records that a request of `kind` has completed, so that fences no longer wait for it.
    #[inline(always)]
    pub(super) fn record_completion(&mut self, kind: Kind) {
        self.active_persist_count -= u32::from(is_persist(kind));
    }

    /// Removes and returns the oldest held request, if it may start now.
    #[inline(always)]
    pub(super) fn release_next(&mut self) -> Option<RequestId> {
        let &(id, kind) = self.held_requests.front()?;
        if self.is_blocked_fence(kind) {
            return None;
        }
        self.held_requests.pop_front();
        self.held_write_count -= u32::from(kind.is_write());
        self.active_persist_count += u32::from(is_persist(kind));
        Some(id)
    }
}
