//! The second page of a namespace, from which Linux reads the namespace's mode.

use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::checksum::compute_fletcher64;
use super::contents::FarMemoryContents;
use super::mode::PmemMode;

/// A namespace is mapped in huge pages of this size. The first holds only the info block.
pub(super) const ALIGNMENT: u64 = 2 << 20;

/// The offset of the info block in its namespace.
const INFO_BLOCK_OFFSET: u64 = PAGE_SIZE;
const FSDAX_SIGNATURE: [u8; 16] = *b"NVDIMM_PFN_INFO\0";
const DEVDAX_SIGNATURE: [u8; 16] = *b"NVDIMM_DAX_INFO\0";
const SECTOR_SIGNATURE: [u8; 16] = *b"BTT_ARENA_INFO\0\0";
/// The page descriptors are in ordinary RAM, not in the namespace.
const PFN_MODE_RAM: u32 = 1;

/// Linux's `struct nd_pfn_sb`. A BTT's info block has its signature and checksum at the same offsets.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct InfoBlock {
    signature: [u8; 16],
    uuid: [u8; 16],
    parent_uuid: [u8; 16],
    flags: U32,
    major_version: U16,
    minor_version: U16,
    /// The offset of the data in the namespace.
    data_offset: U64,
    page_count: U64,
    pfn_mode: U32,
    start_padding: U32,
    end_truncation: U32,
    alignment: U32,
    page_size: U32,
    page_descriptor_size: U16,
    padding: [u8; 3994],
    checksum: U64,
}

const _: () = assert!(size_of::<InfoBlock>() == PAGE_LEN);

/// Returns the mode of the namespace at `start`, and the offset of its data in far memory.
/// Returns `None` if the signature is unknown or the checksum is wrong.
pub(super) fn read_info_block(
    contents: &mut impl FarMemoryContents,
    start: u64,
) -> Option<(PmemMode, u64)> {
    let mut block = InfoBlock::new_zeroed();
    contents.read(start + INFO_BLOCK_OFFSET, block.as_mut_bytes());
    let mode = match block.signature {
        FSDAX_SIGNATURE => PmemMode::Fsdax,
        DEVDAX_SIGNATURE => PmemMode::Devdax,
        SECTOR_SIGNATURE => PmemMode::Sector,
        _ => return None,
    };
    let data_offset = start
        .saturating_add(block.data_offset.get())
        .min(contents.size());
    let checksum = std::mem::take(&mut block.checksum);
    (checksum == compute_fletcher64(block.as_bytes())).then_some((mode, data_offset))
}

/// Writes the fsdax or devdax info block that `ndctl create-namespace --map=mem` would. With the
/// kernel's page descriptors in ordinary RAM, the module sees only the workload's accesses.
pub(super) fn write_info_block(contents: &mut impl FarMemoryContents, mode: PmemMode) {
    let mut block = InfoBlock {
        signature: match mode {
            PmemMode::Devdax => DEVDAX_SIGNATURE,
            _ => FSDAX_SIGNATURE,
        },
        uuid: *b"pcmdimm far mem.",
        major_version: U16::new(1),
        minor_version: U16::new(4),
        data_offset: U64::new(ALIGNMENT),
        page_count: U64::new((contents.size() - ALIGNMENT) / PAGE_SIZE),
        pfn_mode: U32::new(PFN_MODE_RAM),
        alignment: U32::new(ALIGNMENT as u32),
        page_size: U32::new(PAGE_LEN as u32),
        page_descriptor_size: U16::new(64),
        ..InfoBlock::new_zeroed()
    };
    block.checksum = compute_fletcher64(block.as_bytes());
    contents.write(INFO_BLOCK_OFFSET, block.as_bytes());
}
