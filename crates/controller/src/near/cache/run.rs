//! Runs of consecutive blocks, which the cache handles as one.

use std::ops::Range;

use crate::near::tags::LookupResult;

/// Bytes that are contiguous both in the module's address space and in the DRAM.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub address: u64,
    pub dram_offset: u64,
    pub len: usize,
}

impl Extent {
    #[inline(always)]
    pub(super) fn address_range(self) -> Range<u64> {
        self.address..self.address + self.len as u64
    }

    /// The part of the extent at `range`, which is relative to its start.
    #[inline(always)]
    pub(super) fn slice(self, range: Range<usize>) -> Self {
        Self {
            address: self.address + range.start as u64,
            dram_offset: self.dram_offset + range.start as u64,
            len: range.end - range.start,
        }
    }
}

/// Consecutive blocks with the same kind of lookup result. They are contiguous in the DRAM, and
/// their victims are consecutive.
#[derive(Clone, Copy)]
pub(super) struct BlockRun {
    pub address: u64,
    pub len: usize,
    /// The result for the first block.
    pub result: LookupResult,
}

/// The bytes that a transfer and a [`BlockRun`] have in common.
pub(super) struct Overlap {
    pub address: u64,
    /// Their position relative to the start of the run.
    pub in_run: Range<usize>,
    /// Their position relative to the start of the transfer.
    pub in_transfer: Range<usize>,
}

impl BlockRun {
    #[inline(always)]
    pub(super) fn address_range(&self) -> Range<u64> {
        self.address..self.address + self.len as u64
    }

    #[inline(always)]
    pub(super) fn is_hit(&self) -> bool {
        matches!(self.result, LookupResult::Hit { .. })
    }

    /// The run's extent, given the `dram_offset` in its result.
    #[inline(always)]
    pub(super) fn to_extent(self, dram_offset: u64) -> Extent {
        Extent {
            address: self.address,
            dram_offset,
            len: self.len,
        }
    }

    /// The overlap of the run with a transfer of `len` bytes from `address`.
    #[inline(always)]
    pub(super) fn find_overlap(&self, address: u64, len: usize) -> Overlap {
        if address == self.address && len == self.len {
            return Overlap {
                address,
                in_run: 0..len,
                in_transfer: 0..len,
            };
        }
        let start = address.max(self.address);
        let end = (address + len as u64).min(self.address + self.len as u64);
        let relative_to = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        Overlap {
            address: start,
            in_run: relative_to(self.address),
            in_transfer: relative_to(address),
        }
    }

    /// The lookup result that the next block must have to extend the run.
    #[inline(always)]
    pub(super) fn expected_next_result(&self, block_shift: u32) -> LookupResult {
        let len = self.len as u64;
        match self.result {
            LookupResult::Hit { offset, filler } => LookupResult::Hit {
                offset: offset + len,
                filler,
            },
            LookupResult::Allocated {
                offset,
                victim,
                was_empty,
            } => LookupResult::Allocated {
                offset: offset + len,
                victim: victim.map(|block| block + (len >> block_shift)),
                was_empty,
            },
            LookupResult::Miss => LookupResult::Miss,
        }
    }
}
