//! The stored tag of one cache block.

use crate::RequestId;

/// From the lowest bit: the way (6 bits), valid, dirty, initialized, the filler's ID plus one (14),
/// and the block number (41). The layout is part of the image format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tag(pub u64);

pub(super) const WAY_MASK: u64 = 0x3f;
pub(super) const VALID: u64 = 1 << 6;
pub(super) const DIRTY: u64 = 1 << 7;
/// Distinguishes the tags of a set that has been used from those of an unused set, which are zero.
pub(super) const INITIALIZED: u64 = 1 << 8;
const FILLER_SHIFT: u32 = 9;
const FILLER_MASK: u64 = 0x3fff << FILLER_SHIFT;
pub(super) const BLOCK_SHIFT: u32 = 23;

impl Tag {
    /// The clean tag of `block` in `way`, which the transaction `filler` fetches.
    #[inline(always)]
    pub(super) fn new(block: u64, way: u64, filler: Option<RequestId>) -> Self {
        let filler_bits = filler.map_or(0, |id| u64::from(id.0) + 1) << FILLER_SHIFT;
        Self(block << BLOCK_SHIFT | filler_bits | INITIALIZED | VALID | way)
    }

    #[inline(always)]
    pub(super) fn way(self) -> u64 {
        self.0 & WAY_MASK
    }

    #[inline(always)]
    pub(super) fn block(self) -> u64 {
        self.0 >> BLOCK_SHIFT
    }

    /// Returns the ID of the transaction that fetched the block, if one did. That ID may have been
    /// reused since.
    #[inline(always)]
    pub(super) fn filler_id(self) -> Option<RequestId> {
        let field = ((self.0 & FILLER_MASK) >> FILLER_SHIFT) as u16;
        field.checked_sub(1).map(RequestId)
    }

    /// Whether the tag is valid and names `block`.
    #[inline(always)]
    pub(super) fn matches_block(self, block: u64) -> bool {
        self.0 & (u64::MAX << BLOCK_SHIFT | VALID) == block << BLOCK_SHIFT | VALID
    }

    /// Whether all of `flags` are set.
    #[inline(always)]
    pub(super) fn has_flags(self, flags: u64) -> bool {
        self.0 & flags == flags
    }

    /// The tag's block, if it is valid, dirty and below `block_limit`.
    #[inline(always)]
    pub(super) fn dirty_block(self, block_limit: u64) -> Option<u64> {
        (self.has_flags(VALID | DIRTY) && self.block() < block_limit).then_some(self.block())
    }
}
