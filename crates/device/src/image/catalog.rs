//! The catalog: the part of a checkpoint that is read completely when an image is opened.
//!
//! It is a linked list of pages. Their payloads, concatenated, are a series of tagged sections.

use std::ops::Range;

use pcmdimm_units::PAGE_LEN;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::allocator::PageAllocator;
use super::bit_set::BitSet;
use super::error::{ImageDamage, ImageError, Result, UnsupportedFeature};
use super::file::{ImageFile, PageLink, page_offset};
use super::index::PageIndex;

const TAG_END: u32 = 0;
const TAG_METADATA: u32 = 1;
const TAG_DIRECTORY: u32 = 2;
const TAG_FREE_PAGES: u32 = 3;
/// A reader skips an unknown section whose tag has this bit, and rejects any other unknown section.
const TAG_OPTIONAL_BIT: u32 = 1 << 31;

const PAYLOAD_LEN: usize = PAGE_LEN - size_of::<PageLink>();

const MALFORMED: ImageError = ImageError::Damaged(ImageDamage::MalformedCatalog);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct CatalogPage {
    next: PageLink,
    payload: [u8; PAYLOAD_LEN],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SectionHeader {
    tag: U32,
    /// The length of the section's body in bytes.
    len: U32,
}

/// An element of the directory section: where a leaf of the index is.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct DirectoryEntry {
    leaf_number: U64,
    link: PageLink,
}

/// An element of the free-pages section: the pages `start..end` are free.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct FreeRange {
    start: U32,
    end: U32,
}

#[derive(Default)]
pub(super) struct Catalog {
    /// Bytes that the image's owner stores with each checkpoint: the module's settings.
    pub metadata: Vec<u8>,
    pub index: PageIndex,
    pub free_pages: BitSet,
    /// The pages that hold the catalog itself.
    pub catalog_pages: Vec<u32>,
}

impl Catalog {
    /// Reads the catalog that starts at `link`, in a file whose data pages are `page_range`.
    pub(super) fn read(
        file: &ImageFile,
        mut link: PageLink,
        page_range: Range<u32>,
    ) -> Result<Self> {
        let mut catalog = Self::default();
        let mut bytes = Vec::new();
        let mut visited_pages = BitSet::default();
        while let Some(page) = link.page() {
            if !page_range.contains(&page) || visited_pages.contains(page) {
                return Err(MALFORMED);
            }
            visited_pages.insert(page);
            catalog.catalog_pages.push(page);
            let mut contents = CatalogPage::new_zeroed();
            file.read_page(link, contents.as_mut_bytes())?;
            bytes.extend_from_slice(&contents.payload);
            link = contents.next;
        }
        catalog.parse_sections(&bytes, &page_range)?;
        // The free list was serialized before the catalog's own pages were allocated.
        for &page in &catalog.catalog_pages {
            catalog.free_pages.remove(page);
        }
        Ok(catalog)
    }

    /// Fills the metadata, the index and the free pages from the tagged sections in `bytes`. An
    /// unknown tag without `TAG_OPTIONAL_BIT` fails with `ImageError::Newer`.
    fn parse_sections(&mut self, mut bytes: &[u8], page_range: &Range<u32>) -> Result<()> {
        loop {
            let (header, rest) = SectionHeader::read_from_prefix(bytes).map_err(|_| MALFORMED)?;
            bytes = rest;
            let body_len = header.len.get() as usize;
            let body = bytes.split_off(..body_len).ok_or(MALFORMED)?;
            match header.tag.get() {
                TAG_END => return Ok(()),
                TAG_METADATA => self.metadata = body.to_vec(),
                TAG_DIRECTORY => self.index = parse_leaf_directory(body)?,
                TAG_FREE_PAGES => self.free_pages = parse_free_pages(body, page_range)?,
                tag if tag & TAG_OPTIONAL_BIT != 0 => {}
                tag => return Err(ImageError::Newer(UnsupportedFeature::CatalogSection(tag))),
            }
        }
    }
}

/// Parses the section that lists the page index's leaves, each with its link.
fn parse_leaf_directory(body: &[u8]) -> Result<PageIndex> {
    let entries = <[DirectoryEntry]>::ref_from_bytes(body).map_err(|_| MALFORMED)?;
    let leaf_links = entries
        .iter()
        .map(|entry| (entry.leaf_number.get(), entry.link));
    Ok(PageIndex::from_leaf_links(leaf_links))
}

/// Parses the free-pages section `body`, a list of ascending page ranges. Omits the pages beyond
/// `page_range`, which were truncated off the file.
fn parse_free_pages(body: &[u8], page_range: &Range<u32>) -> Result<BitSet> {
    let mut free_pages = BitSet::default();
    let mut previous_end = page_range.start;
    for FreeRange { start, end } in <[FreeRange]>::ref_from_bytes(body).map_err(|_| MALFORMED)? {
        if start.get() < previous_end || end < start {
            return Err(MALFORMED);
        }
        previous_end = end.get();
        free_pages.extend(start.get()..end.get().min(page_range.end));
    }
    Ok(free_pages)
}

/// Writes a catalog to newly allocated pages. Returns the link to the first, and all their numbers.
pub(super) fn write_catalog(
    file: &ImageFile,
    allocator: &mut PageAllocator,
    index: &PageIndex,
    metadata: &[u8],
) -> Result<(PageLink, Vec<u32>)> {
    let bytes = serialize_sections(metadata, index, &allocator.free_after_checkpoint())?;
    let mut link = PageLink::default();
    let mut pages = Vec::new();
    // A link contains the checksum of its target, so the last page is written first.
    for payload in bytes.chunks(PAYLOAD_LEN).rev() {
        let mut contents = CatalogPage::new_zeroed();
        contents.next = link;
        contents.payload[..payload.len()].copy_from_slice(payload);
        let page = allocator.allocate_page()?;
        file.write(page_offset(page), contents.as_bytes())?;
        pages.push(page);
        link = PageLink::new(page, contents.as_bytes());
    }
    Ok((link, pages))
}

/// Encodes `metadata`, the leaf links of `index` and the ranges of `free_pages` as the catalog's
/// tagged sections, followed by the end tag.
fn serialize_sections(metadata: &[u8], index: &PageIndex, free_pages: &BitSet) -> Result<Vec<u8>> {
    let directory = Vec::from_iter(index.leaf_links().map(|(number, link)| DirectoryEntry {
        leaf_number: number.into(),
        link,
    }));
    let free_ranges = Vec::from_iter(free_pages.to_ranges().iter().map(|range| FreeRange {
        start: range.start.into(),
        end: range.end.into(),
    }));
    let mut bytes = Vec::new();
    for (tag, body) in [
        (TAG_METADATA, metadata),
        (TAG_DIRECTORY, directory.as_bytes()),
        (TAG_FREE_PAGES, free_ranges.as_bytes()),
        (TAG_END, &[]),
    ] {
        let header = SectionHeader {
            tag: tag.into(),
            len: u32::try_from(body.len()).map_err(|_| MALFORMED)?.into(),
        };
        bytes.extend_from_slice(header.as_bytes());
        bytes.extend_from_slice(body);
    }
    Ok(bytes)
}
