//! The label area, which divides a module into namespaces (UEFI's NVDIMM Label Protocol, 1.2).
//!
//! The area has two index blocks, followed by label slots. The newer index block has a bitmap of
//! the free slots.

use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::checksum::compute_fletcher64;

/// The size of the label area in bytes.
pub const AREA_SIZE: usize = 128 << 10;

const INDEX_SIGNATURE: [u8; 16] = *b"NAMESPACE_INDEX\0";
/// The size in bytes of the index blocks and labels that this module writes.
const BLOCK_SIZE: usize = 256;
const SLOT_COUNT: usize = AREA_SIZE / BLOCK_SIZE - 2;
const PERSISTENT_MEMORY_GUID: [u8; 16] =
    *b"\x79\xd3\xf0\x66\xf3\xb4\x74\x40\xac\x43\x0d\x33\x18\xb7\x8c\xdb";

/// The start of an index block. A bitmap follows, in which a set bit marks a free slot.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct IndexHeader {
    signature: [u8; 16],
    flags: [u8; 3],
    /// A label has `128 << label_size_shift` bytes.
    label_size_shift: u8,
    /// The low two bits cycle through 1, 2 and 3 with each update.
    sequence: U32,
    offset: U64,
    size: U64,
    other_index_offset: U64,
    slots_offset: U64,
    slot_count: U32,
    major_version: U16,
    minor_version: U16,
    checksum: U64,
}

/// A label of version 1.1, and the first half of a label of version 1.2.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct BaseLabel {
    uuid: [u8; 16],
    name: [u8; 64],
    flags: U32,
    label_count: U16,
    position: U16,
    interleave_set_cookie: U64,
    logical_block_size: U64,
    start: U64,
    size: U64,
    slot: U32,
    reserved: U32,
}

/// A label of version 1.2.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Label {
    base: BaseLabel,
    type_guid: [u8; 16],
    abstraction_guid: [u8; 16],
    reserved: [u8; 88],
    checksum: U64,
}

/// A namespace that a label describes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LabeledNamespace {
    pub range: Range<u64>,
    /// Whether its UUID is nonzero. Its info block then repeats the UUID.
    pub has_uuid: bool,
}

/// Sets the checksum of the index block `block`.
fn update_index_checksum(block: &mut [u8]) {
    let field = std::mem::offset_of!(IndexHeader, checksum)..size_of::<IndexHeader>();
    block[field.clone()].fill(0);
    let checksum = compute_fletcher64(block);
    block[field].copy_from_slice(checksum.as_bytes());
}

/// Builds an area whose first slots hold `labels`. The first index block is the newer one.
fn build_area(labels: &[Label]) -> Vec<u8> {
    let mut area = Vec::with_capacity(AREA_SIZE);
    for (sequence, offset, other_offset) in [(3, 0, BLOCK_SIZE), (2, BLOCK_SIZE, 0)] {
        let header = IndexHeader {
            signature: INDEX_SIGNATURE,
            label_size_shift: 1,
            sequence: U32::new(sequence),
            offset: U64::new(offset as u64),
            size: U64::new(BLOCK_SIZE as u64),
            other_index_offset: U64::new(other_offset as u64),
            slots_offset: U64::new(2 * BLOCK_SIZE as u64),
            slot_count: U32::new(SLOT_COUNT as u32),
            major_version: U16::new(1),
            minor_version: U16::new(2),
            ..IndexHeader::new_zeroed()
        };
        let mut free_bitmap = [0_u8; BLOCK_SIZE - size_of::<IndexHeader>()];
        for slot in labels.len()..SLOT_COUNT {
            free_bitmap[slot / 8] |= 1 << (slot % 8);
        }
        let mut block = [header.as_bytes(), &free_bitmap].concat();
        update_index_checksum(&mut block);
        area.extend(block);
    }
    area.extend_from_slice(labels.as_bytes());
    area.resize(AREA_SIZE, 0);
    area
}

/// Builds an area with no namespace.
pub(super) fn build_empty_area() -> Vec<u8> {
    build_area(&[])
}

/// Builds an area whose only namespace spans all `size` bytes of far memory.
///
/// Its UUID is zero, which is what Linux uses for a module without labels. So Linux interprets far
/// memory identically with this area and with none.
pub fn build_single_namespace_area(size: u64) -> Vec<u8> {
    // The region offset (0), serial number and vendor that QEMU's NFIT gives its first module.
    let mut interleave_set = [0; 48];
    interleave_set[8..14].copy_from_slice(&[0x56, 0x34, 0x12, 0, 0x86, 0x80]);
    let mut label = Label::new_zeroed();
    label.base.label_count.set(1);
    label.base.interleave_set_cookie = compute_fletcher64(&interleave_set);
    label.base.size.set(size);
    label.type_guid = PERSISTENT_MEMORY_GUID;
    label.checksum = compute_fletcher64(label.as_bytes());
    build_area(&[label])
}

/// An index block with a valid signature and checksum.
struct IndexBlock<'a> {
    header: IndexHeader,
    free_bitmap: &'a [u8],
}

impl<'a> IndexBlock<'a> {
    /// Parses the index block at `offset` in the label `area`. Returns `None` if it is truncated,
    /// or if its signature or checksum is wrong.
    fn parse(area: &'a [u8], offset: usize) -> Option<Self> {
        let bytes = area.get(offset..)?;
        let (header, _) = IndexHeader::read_from_prefix(bytes).ok()?;
        let block = bytes.get(..header.size.get() as usize)?;
        let free_bitmap = block.get(size_of::<IndexHeader>()..)?;
        let mut expected = block.to_vec();
        update_index_checksum(&mut expected);
        let is_valid = header.signature == INDEX_SIGNATURE && block == expected;
        is_valid.then_some(Self {
            header,
            free_bitmap,
        })
    }

    /// Returns whether this block's sequence number follows `other`'s in the cycle 1, 2, 3.
    fn is_successor_of(&self, other: &Self) -> bool {
        self.header.sequence.get() & 3 == (other.header.sequence.get() & 3) % 3 + 1
    }

    fn is_slot_used(&self, slot: usize) -> bool {
        let byte = self.free_bitmap.get(slot / 8);
        byte.is_some_and(|byte| byte & (1 << (slot % 8)) == 0)
    }
}

/// Returns the namespaces of `area` in ascending order, or `None` if it has no valid index block.
pub(super) fn parse_namespaces(area: &[u8]) -> Option<Vec<LabeledNamespace>> {
    let index = match (
        IndexBlock::parse(area, 0),
        IndexBlock::parse(area, BLOCK_SIZE),
    ) {
        (Some(first), Some(second)) if second.is_successor_of(&first) => second,
        (first, second) => first.or(second)?,
    };
    let header = &index.header;
    let label_size = size_of::<BaseLabel>() << header.label_size_shift.min(1);
    let mut namespaces: Vec<_> = area
        .get(header.slots_offset.get() as usize..)?
        .chunks_exact(label_size)
        .take(header.slot_count.get() as usize)
        .enumerate()
        .filter(|&(slot, _)| index.is_slot_used(slot))
        .filter_map(|(_, bytes)| parse_label(bytes))
        .collect();
    namespaces.sort_by_key(|namespace| namespace.range.start);
    namespaces.dedup();
    Some(namespaces)
}

/// Returns the namespace that the label `bytes` describes, or `None` if the label is truncated or
/// its range overflows. The checksum is not verified.
fn parse_label(bytes: &[u8]) -> Option<LabeledNamespace> {
    let (label, _) = BaseLabel::read_from_prefix(bytes).ok()?;
    let start = label.start.get();
    Some(LabeledNamespace {
        range: start..start.checked_add(label.size.get())?,
        has_uuid: label.uuid != [0; 16],
    })
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use super::*;

    #[test]
    fn the_stored_bytes_are_stable() {
        assert_eq!(crc32fast::hash(&build_empty_area()), 0x3371_b84f);
        assert_eq!(
            crc32fast::hash(&build_single_namespace_area(1 << 30)),
            0x77e9_93be
        );
    }

    #[test]
    fn the_newer_valid_index_block_is_used() {
        let mut area = build_single_namespace_area(1 << 30);
        let older_index = BLOCK_SIZE..2 * BLOCK_SIZE;
        area[older_index.clone()].copy_from_slice(&build_empty_area()[older_index]);
        let expected = LabeledNamespace {
            range: 0..1 << 30,
            has_uuid: false,
        };
        assert_eq!(parse_namespaces(&area), Some(vec![expected]));

        area[size_of::<IndexHeader>()] ^= 2;
        assert_eq!(parse_namespaces(&area), Some(Vec::new()));
    }

    #[test]
    fn a_blank_area_has_no_index() {
        assert_eq!(parse_namespaces(&[0; AREA_SIZE]), None);
    }

    #[test]
    fn a_corrupt_index_with_a_valid_checksum_stays_within_the_area() {
        let start = offset_of!(IndexHeader, label_size_shift);
        for offset in start..offset_of!(IndexHeader, checksum) {
            for byte in [0, 0x47, 0xff] {
                let mut area = build_single_namespace_area(u64::MAX);
                area[offset] = byte;
                update_index_checksum(&mut area[..BLOCK_SIZE]);
                let namespaces = parse_namespaces(&area).unwrap_or_default();
                assert!(namespaces.len() <= 3, "{offset} {byte}");
            }
        }
    }
}
