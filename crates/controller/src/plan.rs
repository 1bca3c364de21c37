//! The interface between moving a request's bytes and timing the request.
//!
//! Bytes move as soon as a request is accepted, so requests take effect in order. Each level that
//! moves bytes records its accesses in a [`Plan`], which is then simulated in virtual time.

use std::ops::Range;

use pcmdimm_media::{
    AccessKind, AccessMetadata, LineChange, MediaAccess, MediaAddress, SignalCost,
};
use pcmdimm_units::Time;

use crate::RequestId;

/// How an access relates to the completion of the request that caused it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AccessRole {
    /// The request completes after the access.
    Critical,
    /// A write that must be durable before the request completes.
    Persist,
    /// The request does not wait, but holds its credit until the access has started.
    Background,
    /// A background access for wear levelling or scrubbing.
    Maintenance,
}

impl AccessRole {
    /// Whether the request waits for the access.
    #[inline(always)]
    pub(crate) fn is_awaited(self) -> bool {
        matches!(self, Self::Critical | Self::Persist)
    }

    /// Returns the role of a read that must precede an access with this role, such as a cache fill:
    /// `Critical` for `Persist`, and otherwise the same role.
    #[inline(always)]
    pub(crate) fn to_fill_role(self) -> Self {
        match self {
            Self::Persist => Self::Critical,
            role => role,
        }
    }
}

/// A read or write of near memory's DRAM.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DramStep {
    /// The module address, which selects the channel.
    pub address: u64,
    /// The byte offset in the DRAM.
    pub offset: u64,
    pub len: u32,
    pub is_write: bool,
    pub is_awaited: bool,
}

/// A read or write of the media.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MediaStep {
    pub access: MediaAccess,
    pub is_awaited: bool,
}

/// A cache hit on a block whose fill may still be in flight.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FillDependency {
    /// The transaction that last fetched the block. Its ID may have been reused since.
    pub filler: RequestId,
    /// The module address that hit.
    pub address: u64,
}

/// The accesses of one request, to be simulated in virtual time.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    pub dram_steps: Vec<DramStep>,
    pub media_steps: Vec<MediaStep>,
    pub fill_dependencies: Vec<FillDependency>,
    pub awaits_media_read: bool,
    /// When the wear leveller finishes moving the last block that the request needs.
    pub blocked_until: Time,
    /// The results of pre-reads: each write's index in `media_steps`, its line, and its change.
    pub pre_read_changes: Vec<(usize, u64, LineChange)>,
    /// The versions of the request's entries in the undo log.
    pub undo_versions: Range<u64>,
    /// The latency of the request's lookups in near memory's tags.
    pub tag_lookup_latency: Time,
}

impl Plan {
    /// Empties the plan. An unusually long plan also frees its memory.
    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        const MAX_RETAINED_STEPS: usize = 1024;
        if self.dram_steps.len() + self.media_steps.len() > MAX_RETAINED_STEPS {
            *self = Self::default();
        }
        self.dram_steps.clear();
        self.media_steps.clear();
        self.fill_dependencies.clear();
        self.pre_read_changes.clear();
        self.awaits_media_read = false;
        self.blocked_until = Time::ZERO;
        self.tag_lookup_latency = Time::ZERO;
        self.undo_versions = 0..0;
    }

    /// Appends a media read or write of `len` bytes at `address` to the plan, or extends the
    /// previous step if the two are contiguous and otherwise equal. `role` determines whether the
    /// request waits for it, and whether a write must be durable.
    #[inline(always)]
    pub(crate) fn push_media_step(
        &mut self,
        is_write: bool,
        address: MediaAddress,
        len: usize,
        signal: SignalCost,
        role: AccessRole,
        metadata: AccessMetadata,
    ) {
        let kind = match role {
            _ if !is_write => AccessKind::Read,
            AccessRole::Persist => AccessKind::Persist,
            _ => AccessKind::Write,
        };
        let mut access = MediaAccess::new(kind, address, len as u32);
        access.signal = signal;
        access.is_maintenance = role == AccessRole::Maintenance;
        access.metadata = metadata;
        let is_awaited = role.is_awaited();
        self.awaits_media_read |= is_awaited && !is_write;
        if let Some(last) = self.media_steps.last_mut()
            && last.access.address.0 + u64::from(last.access.len) == address.0
            && last.access.kind == kind
            && last.access.signal == signal
            && last.access.is_maintenance == access.is_maintenance
            && last.is_awaited == is_awaited
            && last.access.metadata == metadata
            && let Some(merged_len) = last.access.len.checked_add(access.len)
        {
            last.access.len = merged_len;
        } else {
            self.media_steps.push(MediaStep { access, is_awaited });
        }
    }
}

/// Calls `branch` without inlining it, so that a rare branch does not enlarge a hot function.
#[inline(never)]
pub(crate) fn out_of_line<T>(branch: impl FnOnce() -> T) -> T {
    branch()
}
