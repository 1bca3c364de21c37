//! The flash that holds saved images: a metadata area, and a slot for each image.
//!
//! A save writes, in this order: its slot's metadata with the signature cleared, the image, and the
//! metadata again with the signature. If it is interrupted, that slot is invalid and the others are
//! intact.

use std::ops::Range;

use pcmdimm_media::{Space, Storage};
use pcmdimm_units::{PAGE_SIZE, Size};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::registers::RegisterFile;

pub(super) const SECTOR_SIZE: u64 = 512;
pub(crate) const RUN_HEADER_SIZE: u64 = size_of::<RunHeader>() as u64;

const METADATA_SPACE: Space = Space(32);
const IMAGE_SPACE: Space = Space(33);

/// The distance between two slots in [`IMAGE_SPACE`], which is sparse.
const SLOT_STRIDE: u64 = 1 << 56;

/// The signature of a valid slot.
const SIGNATURE: u32 = 0x5afe_d1a7;

/// The number of sectors that a save of `image_len` bytes writes, including its two writes of the
/// metadata.
pub(crate) fn sectors_for_image(image_len: u64) -> u64 {
    image_len.div_ceil(SECTOR_SIZE) + 2
}

/// One slot's sector of the metadata area. The layout is part of the image format.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct SlotMetadata {
    /// The save's sequence number in the module's life.
    pub save_number: u64,
    /// The addresses that the image covers are `range_start..range_end`.
    range_start: u64,
    range_end: u64,
    /// The number of bytes stored in the slot.
    image_len: u64,
    pub registers: RegisterFile,
    reserved: u32,
    signature: u32,
}

impl SlotMetadata {
    /// Creates the metadata of an empty, unsigned image that covers `range`.
    pub(super) fn new(save_number: u64, range: Range<u64>, registers: RegisterFile) -> Self {
        Self {
            save_number,
            range_start: range.start,
            range_end: range.end,
            registers,
            ..Self::new_zeroed()
        }
    }

    /// The size of the address range that the image covers, in bytes.
    pub(super) fn range_size(&self) -> u64 {
        self.range_end.saturating_sub(self.range_start)
    }

    fn is_valid(&self) -> bool {
        self.signature == SIGNATURE
    }
}

/// Precedes each run of bytes in an image. A run lies within one page. An empty run marks a
/// poisoned line, which must not be restored as valid data.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RunHeader {
    address: u64,
    len: u64,
}

/// The index of a slot of the flash.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot(pub u32);

impl Slot {
    fn metadata_offset(self) -> u64 {
        u64::from(self.0) * SECTOR_SIZE
    }

    fn image_offset(self) -> u64 {
        u64::from(self.0) * SLOT_STRIDE
    }

    fn read_metadata(self, storage: &mut dyn Storage) -> SlotMetadata {
        let mut metadata = SlotMetadata::new_zeroed();
        storage.read(
            METADATA_SPACE,
            self.metadata_offset(),
            metadata.as_mut_bytes(),
        );
        metadata
    }

    fn write_metadata(self, storage: &mut dyn Storage, metadata: &SlotMetadata) {
        storage.write(METADATA_SPACE, self.metadata_offset(), metadata.as_bytes());
    }

    /// Returns the valid slot with the highest save number.
    pub(super) fn find_newest(
        storage: &mut dyn Storage,
        slot_count: u32,
    ) -> Option<(Self, SlotMetadata)> {
        (0..slot_count)
            .map(|index| (Self(index), Self(index).read_metadata(storage)))
            .filter(|(_, metadata)| metadata.is_valid())
            .max_by_key(|(_, metadata)| metadata.save_number)
    }

    /// Returns the slot to overwrite next: an invalid one, or else the oldest.
    pub(super) fn find_victim(storage: &mut dyn Storage, slot_count: u32) -> Self {
        let retention_priority = |slot: &Self| {
            let metadata = slot.read_metadata(storage);
            (metadata.is_valid(), metadata.save_number)
        };
        (0..slot_count)
            .map(Self)
            .min_by_key(retention_priority)
            .unwrap_or(Self(0))
    }

    /// Invalidates the slot by writing the unsigned `metadata`, and starts an image in it.
    pub(super) fn begin_image(
        self,
        storage: &mut dyn Storage,
        metadata: SlotMetadata,
    ) -> ImageWriter {
        self.write_metadata(storage, &metadata);
        self.erase_image(storage);
        ImageWriter {
            slot: self,
            metadata,
        }
    }

    /// Frees the image, and retains the metadata.
    pub(super) fn erase_image(self, storage: &mut dyn Storage) {
        storage.zero_range(IMAGE_SPACE, self.image_offset(), SLOT_STRIDE);
    }

    /// Returns a reader of the slot's image, for a module of `capacity`.
    pub(super) fn open_image(self, metadata: &SlotMetadata, capacity: Size) -> ImageReader {
        ImageReader {
            offset: self.image_offset(),
            end_offset: self.image_offset() + metadata.image_len.min(SLOT_STRIDE),
            capacity: capacity.bytes(),
            was_header_blank: false,
        }
    }
}

/// Appends runs to the image in a slot.
pub(super) struct ImageWriter {
    slot: Slot,
    metadata: SlotMetadata,
}

impl ImageWriter {
    /// Appends a header with `address` and the length, and then `bytes`, to the image. Empty
    /// `bytes` mark a poisoned line.
    pub(super) fn append_run(&mut self, storage: &mut dyn Storage, address: u64, bytes: &[u8]) {
        let header = RunHeader {
            address,
            len: bytes.len() as u64,
        };
        for part in [header.as_bytes(), bytes] {
            storage.write(
                IMAGE_SPACE,
                self.slot.image_offset() + self.metadata.image_len,
                part,
            );
            self.metadata.image_len += part.len() as u64;
        }
    }

    /// Writes the slot's metadata with the signature, which marks the image as complete and valid.
    pub(super) fn write_signature(mut self, storage: &mut dyn Storage) {
        self.metadata.signature = SIGNATURE;
        self.slot.write_metadata(storage, &self.metadata);
    }
}

/// Reads the runs of an image in order. The default reader has no runs.
#[derive(Default)]
pub(super) struct ImageReader {
    offset: u64,
    end_offset: u64,
    capacity: u64,
    /// Whether the previous run's header was all zeros.
    was_header_blank: bool,
}

impl ImageReader {
    /// Reads the next run into `bytes`, and returns its address. Returns `None` at the end of the
    /// image or at an invalid header.
    pub(super) fn read_run(
        &mut self,
        storage: &mut dyn Storage,
        bytes: &mut Vec<u8>,
    ) -> Option<u64> {
        let mut header = RunHeader::new_zeroed();
        storage.read(IMAGE_SPACE, self.offset, header.as_mut_bytes());
        let max_len = PAGE_SIZE - header.address % PAGE_SIZE;
        if self.offset >= self.end_offset || header.address >= self.capacity || header.len > max_len
        {
            return None;
        }
        // One blank header marks a poisoned line at address 0. Two in a row are unwritten flash,
        // whatever the metadata's length is.
        let is_blank = header.address == 0 && header.len == 0;
        if is_blank && self.was_header_blank {
            return None;
        }
        self.was_header_blank = is_blank;
        bytes.resize(header.len as usize, 0);
        storage.read(IMAGE_SPACE, self.offset + RUN_HEADER_SIZE, bytes);
        self.offset += RUN_HEADER_SIZE + header.len;
        Some(header.address)
    }
}

#[cfg(test)]
mod tests {
    use pcmdimm_media::MemoryStorage;

    use super::*;

    #[test]
    fn reading_ends_at_unwritten_flash_and_not_at_a_poisoned_first_line() {
        let storage = &mut MemoryStorage::new();
        let mut writer = Slot(0).begin_image(storage, SlotMetadata::new_zeroed());
        writer.append_run(storage, 0, &[]);
        writer.append_run(storage, 64, &[7]);
        let mut metadata = writer.metadata;
        for (image_len, expected) in [(metadata.image_len, &[0, 64][..]), (u64::MAX, &[0, 64, 0])] {
            metadata.image_len = image_len;
            let mut reader = Slot(0).open_image(&metadata, Size::kib(4));
            let addresses = std::iter::from_fn(|| reader.read_run(storage, &mut Vec::new()));
            assert_eq!(addresses.take(10).collect::<Vec<_>>(), expected);
        }
    }
}
