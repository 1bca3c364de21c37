//! The superblock: the root of the last checkpoint, with a copy in each of the first two pages.

use std::ops::Range;

use pcmdimm_units::{PAGE_LEN, PAGE_SIZE, Size};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::error::{ImageDamage, ImageError, Result, UnsupportedFeature};
use super::file::{ImageFile, PageLink, page_offset};

const MAGIC: [u8; 8] = *b"PCMDIMM\x1a";

/// The newest version of the image format that this release reads and writes.
pub const FORMAT_VERSION: u32 = 2;

/// The version of an image whose journal has no links, which are all that version 2 adds.
const VERSION_WITHOUT_LINKS: u32 = 1;

pub(super) const SUPERBLOCK_COUNT: u32 = 2;

const MAX_JOURNAL_PAGES: u32 = 1 << 18;
pub(crate) const MAX_JOURNAL_SIZE: Size = Size::new(page_offset(MAX_JOURNAL_PAGES));

/// It is smaller than a sector, so a disk writes it atomically.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Superblock {
    magic: [u8; 8],
    version: U32,
    /// The checksum of the whole page, computed with this field as 0.
    crc: U32,
    /// The number of checkpoints. It is 0 while the image is being created.
    pub generation: U64,
    /// The length of the journal, which follows the superblocks.
    pub journal_page_count: U32,
    /// One past the last page in use.
    pub end_page: U32,
    /// The link to the first page of the catalog.
    pub catalog: PageLink,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SuperblockPage {
    superblock: Superblock,
    padding: [u8; PAGE_LEN - size_of::<Superblock>()],
}

impl Superblock {
    /// Creates the superblock of an image without a checkpoint.
    pub(super) fn new(journal_page_count: u32) -> Self {
        Self {
            magic: MAGIC,
            version: VERSION_WITHOUT_LINKS.into(),
            journal_page_count: journal_page_count.into(),
            end_page: (SUPERBLOCK_COUNT + journal_page_count).into(),
            ..Self::new_zeroed()
        }
    }

    pub(super) fn version(&self) -> u32 {
        self.version.get()
    }

    /// Returns whether the journal may link to data pages.
    pub(super) fn allows_links(&self) -> bool {
        self.version() > VERSION_WITHOUT_LINKS
    }

    /// Sets the format version: 2 if the journal may link to data pages (`allows_links`), and
    /// otherwise 1, which older releases can read.
    pub(super) fn set_allows_links(&mut self, allows_links: bool) {
        self.version.set(if allows_links {
            FORMAT_VERSION
        } else {
            VERSION_WITHOUT_LINKS
        });
    }

    /// Returns the first page after the journal.
    pub(super) fn first_data_page(&self) -> u32 {
        SUPERBLOCK_COUNT + self.journal_page_count.get()
    }

    pub(super) fn data_pages(&self) -> Range<u32> {
        self.first_data_page()..self.end_page.get()
    }

    /// Returns the superblock padded with zeros to a page, with the CRC-32 of that page filled in.
    fn to_checksummed_page(self) -> SuperblockPage {
        let mut page = SuperblockPage::new_zeroed();
        page.superblock = self;
        page.superblock.crc = U32::ZERO;
        page.superblock.crc = crc32fast::hash(page.as_bytes()).into();
        page
    }

    /// Writes the superblock to page `copy`.
    pub(super) fn write_copy(self, file: &ImageFile, copy: u32) -> Result<()> {
        file.write(page_offset(copy), self.to_checksummed_page().as_bytes())
    }

    /// Reads and validates page `copy`. Bytes beyond `file_len` count as zeros.
    fn read_copy(file: &ImageFile, copy: u32, file_len: u64) -> Result<Self> {
        let mut page = SuperblockPage::new_zeroed();
        let present_len = file_len.saturating_sub(page_offset(copy)).min(PAGE_SIZE) as usize;
        file.read(page_offset(copy), &mut page.as_mut_bytes()[..present_len])?;
        let superblock = page.superblock;
        if superblock.magic != MAGIC {
            return Err(ImageError::NotAnImage);
        }
        if superblock.version() > FORMAT_VERSION {
            return Err(ImageError::Newer(UnsupportedFeature::FormatVersion {
                version: superblock.version(),
                max_version: FORMAT_VERSION,
            }));
        }
        if superblock.to_checksummed_page().as_bytes() != page.as_bytes()
            || superblock.journal_page_count.get() > MAX_JOURNAL_PAGES
            || superblock.end_page.get() < superblock.first_data_page()
            || superblock.generation == U64::MAX_VALUE
        {
            return Err(ImageDamage::InvalidSuperblock.into());
        }
        Ok(superblock)
    }

    /// Returns the newer copy, or `None` if `file` has no checkpoint. Both copies must be valid.
    pub(super) fn read(file: &ImageFile) -> Result<Option<Self>> {
        Self::select_copy(file, |_| Err(ImageDamage::InvalidSuperblockCopy.into()))
    }

    /// Like [`Self::read`], but one valid copy is enough.
    pub(super) fn salvage(file: &ImageFile) -> Result<Option<Self>> {
        Self::select_copy(file, Ok)
    }

    /// Reads both superblock copies and returns the newer, or `None` if `file` has no checkpoint.
    /// If only one is valid, `on_single_copy` decides the result. Fails if `file` is shorter than
    /// the checkpoint.
    fn select_copy(
        file: &ImageFile,
        on_single_copy: fn(Self) -> Result<Self>,
    ) -> Result<Option<Self>> {
        use ImageError::{Io, Newer, NotAnImage};
        let file_len = file.len()?;
        if file_len == 0 {
            return Ok(None);
        }
        let newest = match [0, 1].map(|copy| Self::read_copy(file, copy, file_len)) {
            [Ok(first), Ok(second)] => {
                std::cmp::max_by_key(first, second, |copy| copy.generation.get())
            }
            [Ok(first), Err(NotAnImage)] if first.generation == 0 => first,
            [Err(error @ (Newer(_) | Io { .. })), _] | [_, Err(error @ (Newer(_) | Io { .. }))] => {
                return Err(error);
            }
            // The length check below reports this case as truncation.
            [Ok(copy), _] | [_, Ok(copy)] if file_len < page_offset(SUPERBLOCK_COUNT) => copy,
            [Ok(copy), _] | [_, Ok(copy)] => on_single_copy(copy)?,
            [Err(NotAnImage), Err(error)] | [Err(error), Err(_)] => return Err(error),
        };
        if newest.generation == 0 {
            return Ok(None);
        }
        let expected = page_offset(newest.end_page.get());
        if file_len < expected {
            return Err(ImageError::Truncated {
                actual: file_len,
                expected,
            });
        }
        Ok(Some(newest))
    }
}
