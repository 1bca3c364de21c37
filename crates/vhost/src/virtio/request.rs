//! Parses a descriptor chain into a block request (5.2.6).

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::chain::DescriptorChain;
use super::disk::{MAX_RANGE_SECTORS, SECTOR_SIZE};
use super::error::RequestError;
use super::{DiskConfig, GuestRam};

pub(super) const HEADER_SIZE: u64 = size_of::<RequestHeader>() as u64;
const SECTOR_RANGE_SIZE: u64 = size_of::<SectorRange>() as u64;

/// The start of `struct virtio_blk_req`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct RequestHeader {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// `struct virtio_blk_discard_write_zeroes`, which follows the header of those two requests.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct SectorRange {
    sector: U64,
    sector_count: U32,
    flags: U32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum DiskOperation {
    Read,
    Write,
    /// Writes zeros to the cells, with the time and wear of any write.
    WriteZeroes,
    /// Makes a range read as zeros without writing it.
    Discard,
    Flush,
    #[default]
    GetId,
}

/// A request that is well formed and within the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct DiskRequest {
    pub operation: DiskOperation,
    /// The start in the module's address space.
    pub address: u64,
    pub len: u64,
}

impl DiskRequest {
    /// Reads the header from `chain`, and validates it against the buffer lengths and `disk`.
    pub(super) fn parse(
        chain: &DescriptorChain,
        memory: &GuestRam,
        disk: DiskConfig,
    ) -> Result<Self, RequestError> {
        let header: RequestHeader = read_struct(chain, memory, 0)?;
        let kind = header.kind.get();
        let sector = header.sector.get();
        // These lengths exclude the header and the status byte.
        let readable_len = chain.readable.len() - HEADER_SIZE;
        let writable_len = chain
            .writable
            .len()
            .checked_sub(1)
            .ok_or(RequestError::MissingStatus)?;
        match (kind, readable_len, writable_len) {
            (VIRTIO_BLK_T_IN, 0, len) => Self::new_checked(disk, DiskOperation::Read, sector, len),
            (VIRTIO_BLK_T_OUT, len, 0) => {
                Self::new_checked(disk, DiskOperation::Write, sector, len)
            }
            (VIRTIO_BLK_T_FLUSH, _, 0) => {
                let disk_size = disk.sector_count() * SECTOR_SIZE;
                Self::new_checked(disk, DiskOperation::Flush, 0, disk_size)
            }
            (VIRTIO_BLK_T_GET_ID, 0, _) => Self::new_checked(disk, DiskOperation::GetId, 0, 0),
            (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES, SECTOR_RANGE_SIZE, 0) => {
                Self::parse_range(kind, &read_struct(chain, memory, HEADER_SIZE)?, disk)
            }
            (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES | VIRTIO_BLK_T_FLUSH, ..) => {
                Err(RequestError::InvalidPayloadLength { kind })
            }
            (VIRTIO_BLK_T_IN | VIRTIO_BLK_T_OUT | VIRTIO_BLK_T_GET_ID, ..) => {
                Err(RequestError::WrongDataDirection { kind })
            }
            _ => Err(RequestError::UnsupportedType { kind }),
        }
    }

    /// Parses a discard or write-zeroes request. Writing zeros with the unmap flag is a discard.
    fn parse_range(kind: u32, range: &SectorRange, disk: DiskConfig) -> Result<Self, RequestError> {
        let sector = range.sector.get();
        let sector_count = range.sector_count.get();
        let flags = range.flags.get();
        let operation = match (kind, flags) {
            (VIRTIO_BLK_T_DISCARD, 0)
            | (VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP) => {
                DiskOperation::Discard
            }
            (VIRTIO_BLK_T_WRITE_ZEROES, 0) => DiskOperation::WriteZeroes,
            _ => return Err(RequestError::UnsupportedFlags { kind, flags }),
        };
        if sector_count > MAX_RANGE_SECTORS {
            return Err(RequestError::RangeTooLong { sector_count });
        }
        Self::new_checked(
            disk,
            operation,
            sector,
            u64::from(sector_count) * SECTOR_SIZE,
        )
    }

    /// Creates a request for `len` bytes at `sector`. Fails unless those are whole sectors within
    /// `disk`.
    fn new_checked(
        disk: DiskConfig,
        operation: DiskOperation,
        sector: u64,
        len: u64,
    ) -> Result<Self, RequestError> {
        if !len.is_multiple_of(SECTOR_SIZE) {
            return Err(RequestError::UnalignedLength { len });
        }
        if sector
            .checked_add(len / SECTOR_SIZE)
            .is_none_or(|end| end > disk.sector_count())
        {
            return Err(RequestError::OutsideDisk { sector });
        }
        Ok(Self {
            operation,
            address: disk.base_address + sector * SECTOR_SIZE,
            len,
        })
    }
}

/// Reads a `T` at `offset` in the readable buffers of `chain`.
fn read_struct<T: FromBytes + IntoBytes>(
    chain: &DescriptorChain,
    memory: &GuestRam,
    offset: u64,
) -> Result<T, RequestError> {
    let mut value = T::new_zeroed();
    chain.readable.read(memory, offset, value.as_mut_bytes())?;
    Ok(value)
}
