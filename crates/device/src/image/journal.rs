//! The redo journal: the requests that the module has accepted since the last checkpoint.
//!
//! Records are buffered in memory, and reach the file before their requests are acknowledged. Each
//! checksum covers the checkpoint's generation and the record's position, so that bytes left by an
//! earlier generation are never mistaken for a record.
//!
//! A record's body is either its data, or links to the data pages that hold it.

use pcmdimm_controller::Request;
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

use super::error::{ImageDamage, ImageError, Result};
use super::file::{ImageFile, PageLink, page_offset};
use super::store::PageStore;
use super::superblock::SUPERBLOCK_COUNT;

/// The byte offset of the journal in the file. A *position* is relative to it.
const JOURNAL_OFFSET: u64 = page_offset(SUPERBLOCK_COUNT);

const HEADER_LEN: usize = size_of::<RecordHeader>();

/// The kind of the record at position 0, whose address is the position up to which the journal
/// was last synced.
const KIND_SYNC_MARK: u32 = 6;

/// Set in the kind of a record whose body has a link for each page of its data.
const KIND_LINKED_BIT: u32 = 1 << 8;

/// The maximum length of the data of a linked record, in bytes.
const MAX_LINKED_LEN: u64 = Request::MAX_LEN;

/// The format's limit on the number of links, for each page of the journal.
const MAX_LINKS_PER_PAGE: usize = 8;

/// The writer's own limit. More links make the file larger, and fewer make checkpoints more frequent.
const LINK_BUDGET_PER_PAGE: usize = 3;

/// The operation of a record. The discriminants are part of the image format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u32)]
pub(crate) enum JournalOperation {
    Write = 1,
    PersistentWrite = 2,
    /// A write that takes no time and causes no wear.
    UntimedWrite = 3,
    Discard = 4,
    /// With a length of 0, a flush of the whole module.
    Flush = 5,
}

/// A request that changed the module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JournalRecord<'a> {
    pub operation: JournalOperation,
    pub address: u64,
    pub len: u64,
    /// Empty for a discard or a flush.
    pub data: &'a [u8],
}

/// A parsed record whose linked data, if any, has not been read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JournalEntry<'a> {
    /// Its `data` is empty if there are `links`.
    record: JournalRecord<'a>,
    links: &'a [PageLink],
}

impl<'a> JournalEntry<'a> {
    /// Returns the record with its data. Linked pages are read into `buffer`.
    pub(super) fn read_record(
        mut self,
        file: &mut ImageFile,
        buffer: &'a mut Vec<u8>,
    ) -> Result<JournalRecord<'a>> {
        if !self.links.is_empty() {
            buffer.resize(self.links.len() * PAGE_LEN, 0);
            for (&link, page) in self.links.iter().zip(buffer.chunks_mut(PAGE_LEN)) {
                file.read_page_mapped(link, page)?;
            }
            self.record.data = buffer;
        }
        Ok(self.record)
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordHeader {
    crc: U32,
    fields: RecordFields,
}

/// The part of a header that its checksum covers.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordFields {
    kind: U32,
    address: U64,
    len: U64,
}

#[derive(Debug)]
pub(super) struct Journal {
    generation: u64,
    /// In bytes.
    capacity: usize,
    /// The number of bytes in the file, including the sync mark.
    written_len: usize,
    /// The records that have not been written to the file.
    pending: Vec<u8>,
    /// The number of links that the format allows in this journal.
    max_link_count: usize,
    /// The number of links that can still be appended.
    link_budget: usize,
}

impl Journal {
    /// Creates the empty journal that follows the last checkpoint of `store`.
    pub(super) fn for_checkpoint(store: &PageStore) -> Self {
        let superblock = &store.superblock;
        let page_count = superblock.journal_page_count.get() as usize;
        let used_page_count = store.used_bytes() as usize / PAGE_LEN;
        Self {
            generation: superblock.generation.get(),
            capacity: page_count * PAGE_LEN,
            written_len: HEADER_LEN,
            pending: Vec::new(),
            max_link_count: if superblock.allows_links() {
                MAX_LINKS_PER_PAGE * page_count
            } else {
                0
            },
            // Each link prevents the reuse of a page, so a small image gets few. A large image
            // needs many, since its checkpoints write large tables.
            link_budget: used_page_count.clamp(page_count, LINK_BUDGET_PER_PAGE * page_count),
        }
    }

    /// Returns the CRC-32 of the journal's generation and a record's `position`, `fields` and
    /// `body`, so that a stale or misplaced record does not verify.
    fn compute_checksum(&self, position: usize, fields: &RecordFields, body: &[u8]) -> U32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update([U64::new(self.generation), U64::new(position as u64)].as_bytes());
        hasher.update(fields.as_bytes());
        hasher.update(body);
        hasher.finalize().into()
    }

    /// Appends `record` with its data. Returns false if the journal is full.
    pub(super) fn append_inline(&mut self, record: JournalRecord<'_>) -> bool {
        self.append_body(record.operation as u32, record, record.data)
    }

    /// Appends `record`, whose data is in the pages at `links`. Returns false if the journal is
    /// full, or its link budget is exhausted. Falls back to `append_inline` if the format version
    /// has no links, or the record exceeds `MAX_LINKED_LEN`.
    pub(super) fn append_linked(&mut self, record: JournalRecord<'_>, links: &[PageLink]) -> bool {
        if self.max_link_count == 0 || record.len > MAX_LINKED_LEN {
            return self.append_inline(record);
        }
        if links.len() > self.link_budget {
            return false;
        }
        self.link_budget -= links.len();
        let kind = record.operation as u32 | KIND_LINKED_BIT;
        self.append_body(kind, record, links.as_bytes())
    }

    /// Buffers a header for `record` and then `body`. Returns false if they do not fit.
    fn append_body(&mut self, kind: u32, record: JournalRecord<'_>, body: &[u8]) -> bool {
        let position = self.written_len + self.pending.len();
        if position + HEADER_LEN + body.len() > self.capacity {
            return false;
        }
        let fields = RecordFields {
            kind: kind.into(),
            address: record.address.into(),
            len: record.len.into(),
        };
        let crc = self.compute_checksum(position, &fields, body);
        let header = RecordHeader { crc, fields };
        self.pending.extend_from_slice(header.as_bytes());
        self.pending.extend_from_slice(body);
        true
    }

    /// Writes the buffered records to the file, so that they survive a crash of this process.
    pub(super) fn write_pending(&mut self, file: &mut ImageFile) -> Result<()> {
        if !self.pending.is_empty() {
            file.write_mapped(JOURNAL_OFFSET + self.written_len as u64, &self.pending)?;
            self.written_len += self.pending.len();
            self.pending.clear();
        }
        Ok(())
    }

    /// Writes the buffered records, and waits until they are on the host's disk.
    pub(super) fn sync(&mut self, file: &mut ImageFile) -> Result<()> {
        self.write_pending(file)?;
        file.sync_data()?;
        self.write_sync_mark(file, self.written_len)
    }

    /// Writes the sync mark, the record at position 0, which states that the journal is on the disk
    /// up to position `synced_len`. A bad checksum below that is damage, and not a torn write.
    fn write_sync_mark(&self, file: &ImageFile, synced_len: usize) -> Result<()> {
        let fields = RecordFields {
            kind: KIND_SYNC_MARK.into(),
            address: (synced_len as u64).into(),
            len: U64::ZERO,
        };
        let crc = self.compute_checksum(0, &fields, &[]);
        file.write(JOURNAL_OFFSET, RecordHeader { crc, fields }.as_bytes())
    }

    /// Returns the position up to which the journal `bytes` were synced, or 0 without a valid mark.
    fn parse_sync_mark(&self, bytes: &[u8]) -> u64 {
        match RecordHeader::ref_from_prefix(bytes) {
            Ok((mark, _)) if mark.crc == self.compute_checksum(0, &mark.fields, &[]) => {
                mark.fields.address.get()
            }
            _ => 0,
        }
    }

    /// Reads the whole journal area of `file`.
    pub(super) fn read_bytes(&self, file: &ImageFile) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.capacity];
        file.read(JOURNAL_OFFSET, &mut bytes)?;
        Ok(bytes)
    }

    /// Parses the records in `bytes`, up to the first that is torn. Verifies the pages that they
    /// link to, and reserves those pages in `store`. Fails if a linked page is damaged, or an
    /// invalid record is in the part that was synced.
    pub(super) fn parse_entries<'a>(
        &self,
        bytes: &'a [u8],
        store: &mut PageStore,
    ) -> Result<Vec<JournalEntry<'a>>> {
        let mut entries = Vec::new();
        let mut position = HEADER_LEN;
        let mut link_count = 0;
        while let Some(entry) = self.parse_entry_at(bytes, position) {
            // Pages are linked only on a tmpfs, and are written before their record. So a bad one
            // cannot be a torn write.
            link_count += entry.links.len();
            if !are_links_intact(entry.links, store)? || link_count > self.max_link_count {
                let offset = JOURNAL_OFFSET + position as u64;
                return Err(ImageDamage::JournalLink { offset }.into());
            }
            for &link in entry.links {
                store.reserve_page(link);
            }
            position += HEADER_LEN + entry.record.data.len() + size_of_val(entry.links);
            entries.push(entry);
        }
        if self.parse_sync_mark(bytes) > position as u64 {
            let offset = JOURNAL_OFFSET + position as u64;
            return Err(ImageDamage::JournalChecksum { offset }.into());
        }
        Ok(entries)
    }

    /// Returns the record at `position` of `bytes`, if it is well-formed and its checksum matches.
    fn parse_entry_at<'a>(&self, bytes: &'a [u8], position: usize) -> Option<JournalEntry<'a>> {
        use JournalOperation::{Discard, Flush};
        let (header, rest) = RecordHeader::ref_from_prefix(bytes.get(position..)?).ok()?;
        let kind = header.fields.kind.get();
        let len = header.fields.len.get();
        let operation = zerocopy::try_transmute!(kind & !KIND_LINKED_BIT).ok()?;
        let mut entry = JournalEntry {
            record: JournalRecord {
                operation,
                address: header.fields.address.get(),
                len,
                data: &[],
            },
            links: &[],
        };
        let has_data = !matches!(operation, Discard | Flush);
        if kind & KIND_LINKED_BIT != 0 {
            if !has_data || len > MAX_LINKED_LEN || !len.is_multiple_of(PAGE_SIZE) {
                return None;
            }
            let link_count = len as usize / PAGE_LEN;
            let (links, _) = <[PageLink]>::ref_from_prefix_with_elems(rest, link_count).ok()?;
            entry.links = links;
        } else if has_data {
            entry.record.data = rest.get(..len as usize)?;
        }
        let body = &rest[..entry.record.data.len() + size_of_val(entry.links)];
        (header.crc == self.compute_checksum(position, &header.fields, body)).then_some(entry)
    }

    /// Discards the first damaged record and all that follow. Returns whether there was one.
    pub(super) fn truncate_at_damage(&self, store: &mut PageStore) -> Result<bool> {
        use ImageDamage::{JournalChecksum, JournalLink};
        let bytes = self.read_bytes(&store.file)?;
        let offset = match self.parse_entries(&bytes, store) {
            Ok(_) => return Ok(false),
            Err(ImageError::Damaged(JournalChecksum { offset } | JournalLink { offset })) => offset,
            Err(error) => return Err(error),
        };
        let remaining_len = self.capacity - (offset - JOURNAL_OFFSET) as usize;
        let zeroed_header = &[0; HEADER_LEN][..HEADER_LEN.min(remaining_len)];
        store.file.write(offset, zeroed_header)?;
        self.write_sync_mark(&store.file, 0)?;
        Ok(true)
    }
}

/// Returns whether each link is null, or leads to a data page with the right checksum.
fn are_links_intact(links: &[PageLink], store: &PageStore) -> Result<bool> {
    for &link in links {
        let Some(page) = link.page() else { continue };
        if page < store.superblock.first_data_page() {
            return Ok(false);
        }
        match store.file.read_page(link, &mut [0; PAGE_LEN]) {
            Err(ImageError::Damaged(_) | ImageError::Truncated { .. }) => return Ok(false),
            result => result?,
        }
    }
    Ok(true)
}
