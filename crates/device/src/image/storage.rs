//! An open image, as the model's storage with a journal.

use std::path::Path;

use pcmdimm_media::{Space, Storage};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE, Size};

use super::direct_io::DirectIo;
use super::error::{ImageError, Result};
use super::file::{FileAccess, ImageFile};
use super::index::{get_page_number, make_page_key};
use super::journal::{Journal, JournalEntry, JournalRecord};
use super::pager::Pager;
use super::store::PageStore;
use super::superblock::Superblock;

/// Whether the module keeps running after a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PowerState {
    On,
    /// No journal record may follow the checkpoint.
    Off,
}

/// A [`Storage`] in a file.
///
/// [`Storage`] cannot return errors, so the first one is latched in [`Self::error`]. From then on
/// nothing is written, and reads return zeros.
#[derive(Debug)]
pub(crate) struct Image {
    pager: Pager,
    journal: Journal,
    error: Option<ImageError>,
}

impl Image {
    /// Opens an image, and also returns the metadata of its last checkpoint. A file without a
    /// checkpoint counts as missing.
    pub(crate) fn open(path: &Path, access: FileAccess) -> Result<(Self, Vec<u8>)> {
        let file = ImageFile::open(path, access)?;
        let superblock = Superblock::read(&file)?.ok_or(ImageError::Missing)?;
        let (store, metadata) = PageStore::open(file, superblock)?;
        Ok((Self::new(store), metadata))
    }

    /// Creates an image in a new file, or in one without a checkpoint. Fails with
    /// `ImageError::Exists` for any other regular file. `journal_size` is rounded down to whole
    /// pages.
    pub(crate) fn create(path: &Path, journal_size: Size) -> Result<Self> {
        let file = match ImageFile::open(path, FileAccess::ReadWrite) {
            Err(ImageError::Missing) => ImageFile::create(path)?,
            result => result?,
        };
        if !matches!(Superblock::read(&file), Ok(None)) {
            return Err(ImageError::Exists);
        }
        let journal_page_count = (journal_size.bytes() / PAGE_SIZE) as u32;
        PageStore::create(file, journal_page_count).map(Self::new)
    }

    fn new(store: PageStore) -> Self {
        Self {
            journal: Journal::for_checkpoint(&store),
            pager: Pager::new(store),
            error: None,
        }
    }

    /// Limits how much of the image is cached in this process's memory.
    pub(crate) fn set_cache_size(&mut self, size: Size) {
        let page_count = size.bytes() as usize / PAGE_LEN;
        self.pager.cache.set_capacity(page_count);
    }

    /// Returns the first error, if there has been one.
    #[inline]
    pub(crate) fn error(&self) -> Option<&ImageError> {
        self.error.as_ref()
    }

    /// Returns the format version of the last checkpoint.
    pub(crate) fn format_version(&self) -> u32 {
        self.pager.store.superblock.version()
    }

    /// Returns the size of the pages of the last checkpoint.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.pager.store.used_bytes()
    }

    /// Verifies every page of the last checkpoint. Valid only before the first change.
    pub(crate) fn verify_pages(&mut self) -> Result<()> {
        self.pager.store.verify_pages()
    }

    /// Reads the journal that the previous process left, for [`Self::parse_journal`].
    pub(crate) fn read_journal(&self) -> Result<Vec<u8>> {
        self.journal.read_bytes(&self.pager.store.file)
    }

    /// Splits the journal `bytes` into entries. Valid only before the first change.
    pub(crate) fn parse_journal<'a>(&mut self, bytes: &'a [u8]) -> Result<Vec<JournalEntry<'a>>> {
        self.journal.parse_entries(bytes, &mut self.pager.store)
    }

    /// Returns the record of `entry` with its data, which may be read into `buffer`.
    pub(crate) fn read_record<'a>(
        &mut self,
        entry: JournalEntry<'a>,
        buffer: &'a mut Vec<u8>,
    ) -> Result<JournalRecord<'a>> {
        entry.read_record(&mut self.pager.store.file, buffer)
    }

    /// Announces the `data` of the next record before the model stores it, so that the journal can
    /// link to the model's copy.
    #[inline]
    pub(crate) fn announce_write_data(&mut self, data: &[u8]) {
        if let Some(direct_io) = &mut self.pager.direct_io {
            direct_io.begin_request(data);
        }
    }

    /// Buffers a journal record. Returns false if the journal is full, in which case only a
    /// checkpoint makes the change durable. A read-only or failed image discards the record, and
    /// returns true.
    #[must_use]
    pub(crate) fn append_record(&mut self, record: JournalRecord<'_>) -> bool {
        if !self.pager.store.file.is_writable() || self.error.is_some() {
            return true;
        }
        let direct_io = self.pager.direct_io.as_mut();
        match direct_io.and_then(|direct_io| direct_io.finish_request(record.data)) {
            Some(links) => self.journal.append_linked(record, links),
            None => self.journal.append_inline(record),
        }
    }

    /// Makes the buffered records survive a crash of this process.
    #[inline]
    pub(crate) fn write_journal(&mut self) {
        self.run_if_writable(|pager, journal| journal.write_pending(&mut pager.store.file));
    }

    /// Makes the buffered records survive a crash of the host.
    pub(crate) fn sync_journal(&mut self) {
        self.run_if_writable(|pager, journal| journal.sync(&mut pager.store.file));
    }

    /// Makes the current contents and `metadata` the new checkpoint, and empties the journal. Whole
    /// pages then bypass the cache if `power` is `On` and the file is mapped. A failure is stored
    /// for `error`.
    pub(crate) fn commit_checkpoint(&mut self, metadata: &[u8], power: PowerState) {
        self.run_if_writable(|pager, journal| {
            pager.cache.flush(&mut pager.store)?;
            let is_direct = power == PowerState::On && pager.store.file.is_mapped();
            pager.direct_io = is_direct.then(DirectIo::default);
            pager.store.superblock.set_allows_links(is_direct);
            pager.store.commit_checkpoint(metadata)?;
            *journal = Journal::for_checkpoint(&pager.store);
            Ok(())
        });
    }

    /// Returns unused space to the host's file system. Valid only directly after a checkpoint.
    pub(crate) fn release_unused_space(&mut self) {
        self.run_if_writable(|pager, _| pager.store.release_unused_space());
    }

    /// Like [`Self::run_or_latch_error`], for an `operation` that a read-only image skips.
    #[inline]
    fn run_if_writable(&mut self, operation: impl FnOnce(&mut Pager, &mut Journal) -> Result<()>) {
        if self.pager.store.file.is_writable() && self.error.is_none() {
            self.error = operation(&mut self.pager, &mut self.journal).err();
        }
    }

    /// Runs `operation` and returns its value. If it fails, stores the error in `self.error` and
    /// returns `None`; once an error is stored, returns `None` without running anything.
    #[inline]
    fn run_or_latch_error<T>(
        &mut self,
        operation: impl FnOnce(&mut Pager) -> Result<T>,
    ) -> Option<T> {
        if self.error.is_some() {
            return None;
        }
        operation(&mut self.pager)
            .map_err(|error| self.error = Some(error))
            .ok()
    }
}

impl Storage for Image {
    fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]) {
        let result = self.run_or_latch_error(|pager| pager.read(space, offset, buffer));
        if result.is_none() {
            buffer.fill(0);
        }
    }

    fn write(&mut self, space: Space, offset: u64, data: &[u8]) {
        self.run_or_latch_error(|pager| pager.write(space, offset, data));
    }

    fn zero_range(&mut self, space: Space, offset: u64, len: u64) {
        self.run_or_latch_error(|pager| pager.zero_range(space, offset, len));
    }

    fn list_pages(&mut self, space: Space) -> Vec<u64> {
        let keys = self.run_or_latch_error(|pager| pager.list_keys(space, 0..=u64::MAX));
        keys.into_iter().flatten().map(get_page_number).collect()
    }

    #[inline]
    fn can_alias(&self) -> bool {
        self.pager.direct_io.is_some()
    }

    fn try_alias_page(
        &mut self,
        (source_space, source_offset): (Space, u64),
        (target_space, target_offset): (Space, u64),
    ) -> bool {
        let source = make_page_key(source_space, source_offset);
        let target = make_page_key(target_space, target_offset);
        (source_offset | target_offset).is_multiple_of(PAGE_SIZE)
            && self.run_or_latch_error(|pager| pager.try_alias_page(source, target)) == Some(true)
    }

    fn prefetch(&mut self, space: Space, offset: u64, len: usize) {
        self.pager.prefetch_page(make_page_key(space, offset), len);
    }
}
