//! Maps the disks or files of a block trace into the block region.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::ops::Range;

use pcmdimm_controller::{Kind, Request};
use pcmdimm_units::PAGE_SIZE;

use super::ParseResult;
use crate::block_demand::BlockDemand;
use crate::read::cursor::Expected;
use crate::{IssueTime, RecordBatch, TraceRecord};

const MAX_DISK_COUNT: usize = 1 << 16;

/// The maximum length of a read or write. It bounds the number of requests from one line.
const MAX_TRANSFER_LENGTH: u64 = 4 << 30;

/// The unit of [`Allocation::OnFirstAccess`]. The largest block region has 4 Mi of them.
const EXTENT_SIZE: u64 = 4 << 20;

/// A request of a block trace, with its `offset` on the disk and its `length` in bytes.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    pub issue_time: IssueTime,
    pub kind: Kind,
    pub offset: u64,
    pub length: u64,
}

/// How the disks of a format divide the block region.
#[derive(Clone, Copy)]
pub(super) enum Allocation {
    /// Offsets are preserved. A stream does not say how many disks are to come, so each new one
    /// halves a share: they begin at 0, 1/2, 1/4, 3/4, 1/8 and so on of the region.
    EqualShares,
    /// Thin provisioning, for traces whose volumes together exceed any block region.
    OnFirstAccess,
}

/// An ID for a disk whose name may be as long as a line.
pub(super) fn hash_disk_name(name: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
}

/// Translates disk offsets to addresses in the block region, and measures the size that it needs.
#[derive(Default)]
pub(crate) struct DiskMapper {
    /// The index of each disk ID, in order of first access.
    disk_indexes: HashMap<u64, u16>,
    /// The highest end of a request on any disk, with equal shares.
    max_end_offset: u64,
    /// The index in the region of each extent, by its index in its disk and that disk's index.
    extent_indexes: HashMap<u64, u32>,
    demand: BlockDemand,
    has_overflowed: bool,
}

impl DiskMapper {
    /// The size of block region that the requests so far need.
    pub(crate) fn demand(&self) -> BlockDemand {
        self.demand
    }

    /// Whether a request has not fitted. Later requests only add to the demand, and append nothing.
    pub(crate) fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// Maps `transfer` on disk `disk_id` into the block `region` by `allocation`, updates the
    /// demand, and appends the requests to `batch`. The first transfer that does not fit fails with
    /// `OVERFLOW`; later ones only add to the demand.
    pub(super) fn push_transfer(
        &mut self,
        disk_id: u64,
        allocation: Allocation,
        transfer: Transfer,
        region: &Range<u64>,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        if transfer.length > MAX_TRANSFER_LENGTH && transfer.kind != Kind::Discard {
            return Err("a read or write of at most 4 GiB");
        }
        let end_offset = transfer.offset.checked_add(transfer.length);
        let end_offset = end_offset.ok_or("a request that ends below 2^64 bytes")?;
        let disk_index = self.get_disk_index(disk_id)?;
        let region_size = region.end - region.start;
        match allocation {
            Allocation::EqualShares => {
                self.max_end_offset = self.max_end_offset.max(end_offset);
                let share_count = self.disk_indexes.len().next_power_of_two() as u64;
                let page_count = self
                    .max_end_offset
                    .div_ceil(PAGE_SIZE)
                    .saturating_mul(share_count);
                if self.update_demand(page_count.saturating_mul(PAGE_SIZE), region_size)? {
                    let share = u64::from(disk_index.reverse_bits());
                    let share_offset =
                        region_size / PAGE_SIZE * share / MAX_DISK_COUNT as u64 * PAGE_SIZE;
                    transfer.push_at(region.start + share_offset + transfer.offset, batch);
                }
            }
            Allocation::OnFirstAccess => {
                let ranges = self.allocate_extents(disk_index, transfer.offset..end_offset);
                let required_bytes = self.extent_indexes.len() as u64 * EXTENT_SIZE;
                if self.update_demand(required_bytes, region_size)? {
                    let mut segment = transfer;
                    for range in ranges {
                        segment.length = range.end - range.start;
                        segment.push_at(region.start + range.start, batch);
                        segment.issue_time = IssueTime::IMMEDIATE;
                    }
                }
            }
        }
        Ok(())
    }

    /// Returns the index of `disk_id`, and assigns the next index to a new disk. Fails if that
    /// would exceed `MAX_DISK_COUNT`.
    fn get_disk_index(&mut self, disk_id: u64) -> Result<u16, Expected> {
        let disk_count = self.disk_indexes.len();
        if disk_count == MAX_DISK_COUNT && !self.disk_indexes.contains_key(&disk_id) {
            return Err("at most 65536 files or disks in a trace");
        }
        Ok(*self
            .disk_indexes
            .entry(disk_id)
            .or_insert(disk_count as u16))
    }

    /// Sets the demand to `required_bytes`, and returns whether every transfer so far has fitted.
    /// Fails with `OVERFLOW` the first time that the demand exceeds `region_size`, and whenever it
    /// exceeds the largest block region.
    fn update_demand(&mut self, required_bytes: u64, region_size: u64) -> Result<bool, Expected> {
        self.demand = BlockDemand::new(required_bytes);
        let is_first_overflow = required_bytes > region_size && !self.has_overflowed;
        self.has_overflowed |= is_first_overflow;
        if is_first_overflow || self.demand.exceeds_max_size() {
            return Err(OVERFLOW);
        }
        Ok(!self.has_overflowed)
    }

    /// Translates the byte range `offsets` of a disk to ranges of offsets in the block region, and
    /// allocates each extent of `EXTENT_SIZE` bytes on its first access. Adjacent ranges are
    /// merged.
    fn allocate_extents(&mut self, disk_index: u16, offsets: Range<u64>) -> Vec<Range<u64>> {
        let mut ranges: Vec<Range<u64>> = Vec::new();
        let mut offset = offsets.start;
        while offset < offsets.end {
            let key = (offset / EXTENT_SIZE) << u16::BITS | u64::from(disk_index);
            let next_index = self.extent_indexes.len() as u32;
            let extent_index = *self.extent_indexes.entry(key).or_insert(next_index);
            let start = u64::from(extent_index) * EXTENT_SIZE + offset % EXTENT_SIZE;
            let length = (offsets.end - offset).min(EXTENT_SIZE - offset % EXTENT_SIZE);
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end += length,
                _ => ranges.push(start..start + length),
            }
            offset += length;
        }
        ranges
    }
}

/// The error of a line that is well formed, but does not fit in the block region.
pub(crate) const OVERFLOW: Expected = "an offset inside the block region";

impl Transfer {
    /// Appends the transfer at module address `address`, split at the maximum request length.
    fn push_at(&self, address: u64, batch: &mut RecordBatch) {
        let max_size = if self.kind == Kind::Discard {
            Request::MAX_DISCARD_LEN
        } else {
            Request::MAX_LEN
        };
        let mut issue_time = self.issue_time;
        for offset in (0..self.length).step_by(max_size as usize) {
            let size = (self.length - offset).min(max_size) as u32;
            batch.push(
                TraceRecord::new(self.kind, address + offset, size).with_issue_time(issue_time),
            );
            issue_time = IssueTime::IMMEDIATE;
        }
    }
}
