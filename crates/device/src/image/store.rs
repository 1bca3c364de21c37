//! The copy-on-write page store, in which a checkpoint atomically replaces the previous one.

use std::io::IoSlice;
use std::ops::RangeInclusive;

use pcmdimm_media::storage::prefetch_bytes;
use pcmdimm_units::PAGE_LEN;
use zerocopy::IntoBytes;

use super::allocator::PageAllocator;
use super::bit_set::BitSet;
use super::catalog::{Catalog, write_catalog};
use super::error::{ImageDamage, Result};
use super::file::{ImageFile, PageLink, page_offset};
use super::index::{PageIndex, PageKey};
use super::superblock::{SUPERBLOCK_COUNT, Superblock};

/// The maximum number of adjacent pages in one write call.
const MAX_BATCH_PAGES: usize = 256;

/// A hole costs a system call and an extent, so shorter runs of free pages are left for reuse.
const MIN_HOLE_PAGES: usize = 16;

/// Maps keys to pages. A key without a page reads as zeros.
#[derive(Debug)]
pub(super) struct PageStore {
    pub file: ImageFile,
    pub superblock: Superblock,
    index: PageIndex,
    allocator: PageAllocator,
    catalog_pages: Vec<u32>,
}

impl PageStore {
    /// Creates an empty store in a `file` that has no checkpoint.
    pub(super) fn create(file: ImageFile, journal_page_count: u32) -> Result<Self> {
        let superblock = Superblock::new(journal_page_count);
        superblock.write_copy(&file, 0)?;
        Ok(Self::new(file, superblock, Catalog::default()))
    }

    /// Opens the checkpoint of `superblock`, and also returns its metadata.
    pub(super) fn open(file: ImageFile, superblock: Superblock) -> Result<(Self, Vec<u8>)> {
        let mut catalog = Catalog::read(&file, superblock.catalog, superblock.data_pages())?;
        let metadata = std::mem::take(&mut catalog.metadata);
        Ok((Self::new(file, superblock, catalog), metadata))
    }

    fn new(file: ImageFile, superblock: Superblock, catalog: Catalog) -> Self {
        Self {
            file,
            superblock,
            index: catalog.index,
            allocator: PageAllocator::new(superblock.data_pages(), catalog.free_pages),
            catalog_pages: catalog.catalog_pages,
        }
    }

    /// Returns the link to the page of `key`, or `None` if it reads as zeros.
    pub(super) fn find_link(&mut self, key: PageKey) -> Result<Option<PageLink>> {
        self.index.get(&self.file, key)
    }

    /// Prefetches `len` bytes of a page into the host's CPU cache, or its link if `len` is 0.
    pub(super) fn prefetch_page(&self, key: PageKey, len: usize) {
        let Some(link) = self.index.get_if_loaded(key) else {
            return;
        };
        if len == 0 {
            prefetch_bytes(link.as_bytes().as_ptr(), 1);
        } else if let Some(page) = link.page() {
            self.file.prefetch_page(page, len);
        }
    }

    /// Returns the keys within `range` that have a page, in ascending order.
    pub(super) fn list_keys(&mut self, range: RangeInclusive<PageKey>) -> Result<Vec<PageKey>> {
        let entries = self.index.list_entries(&self.file, range)?;
        Ok(entries.into_iter().map(|(key, _)| key).collect())
    }

    /// Makes `key` read as zeros.
    pub(super) fn remove(&mut self, key: PageKey) -> Result<()> {
        if self.find_link(key)?.is_some() {
            self.set_link(key, PageLink::default())?;
        }
        Ok(())
    }

    /// Writes `pages` to newly allocated pages of the file, in batches. Zero pages take no space.
    pub(super) fn write_pages<'a>(
        &mut self,
        pages: impl Iterator<Item = (PageKey, &'a [u8; PAGE_LEN])>,
    ) -> Result<()> {
        let mut batch_start = 0;
        let mut batch = Vec::new();
        for (key, bytes) in pages {
            self.remove(key)?;
            if *bytes == [0; PAGE_LEN] {
                continue;
            }
            let page = self.allocator.allocate_page()?;
            self.set_link(key, PageLink::new(page, bytes))?;
            if page != batch_start + batch.len() as u32 || batch.len() == MAX_BATCH_PAGES {
                self.file.write_pages(batch_start, &batch)?;
                batch.clear();
                batch_start = page;
            }
            batch.push(IoSlice::new(bytes));
        }
        self.file.write_pages(batch_start, &batch)
    }

    /// Writes `bytes`, which are not all zeros, to a newly allocated page, maps `key` to it, and
    /// returns its link.
    pub(super) fn write_page(&mut self, key: PageKey, bytes: &[u8]) -> Result<PageLink> {
        let page = self.allocator.allocate_page()?;
        let link = PageLink::new(page, bytes);
        self.file.write_mapped(page_offset(page), bytes)?;
        let next_page = self.allocator.next_free_page();
        self.file.prefetch_page(next_page, PAGE_LEN);
        self.set_link(key, link)?;
        Ok(link)
    }

    /// Maps `target` to the page of `source` and returns its link, if that page contains `bytes`
    /// and is not shared already.
    pub(super) fn share_if_equal(
        &mut self,
        source: PageKey,
        target: PageKey,
        bytes: &[u8],
    ) -> Result<Option<PageLink>> {
        if let Some(link) = self.find_link(source)?
            && let Some(page) = link.page()
            && self.file.get_mapped_page(page) == Some(bytes)
            && self.allocator.try_share_page(page)
        {
            self.set_link(target, link)?;
            return Ok(Some(link));
        }
        Ok(None)
    }

    /// Makes `target` read as `source`. Returns false if the page of `source` is shared already.
    pub(super) fn alias_page(&mut self, source: PageKey, target: PageKey) -> Result<bool> {
        let link = self.find_link(source)?.unwrap_or_default();
        match link.page() {
            None => self.remove(target)?,
            Some(page) if self.allocator.try_share_page(page) => self.set_link(target, link)?,
            Some(_) => return Ok(false),
        }
        Ok(true)
    }

    /// Maps `key` to `link`, and releases its previous page.
    fn set_link(&mut self, key: PageKey, link: PageLink) -> Result<()> {
        if let Some(old_page) = self.index.replace_link(&self.file, key, link)? {
            self.allocator.release_page(old_page);
        }
        Ok(())
    }

    /// Prevents the reuse of the page at `link` until the next checkpoint, because the journal is
    /// about to link to it.
    pub(super) fn pin_page(&mut self, link: PageLink) {
        if let Some(page) = link.page() {
            self.allocator.pin_page(page);
        }
    }

    /// Prevents the allocation of the page at `link` until the next checkpoint, because an earlier
    /// process's journal links to it.
    pub(super) fn reserve_page(&mut self, link: PageLink) {
        if let Some(page) = link.page() {
            self.allocator.reserve_page(page);
        }
    }

    fn is_shared(&self, link: PageLink) -> bool {
        link.page()
            .is_some_and(|page| self.allocator.is_shared(page))
    }

    /// Copies each shared page, so that its two keys have a page each.
    fn unshare_pages(&mut self) -> Result<()> {
        let entries = self.index.dirty_leaf_entries();
        let shared_entries: Vec<_> = entries.filter(|&(_, link)| self.is_shared(link)).collect();
        let mut bytes = [0; PAGE_LEN];
        for (key, link) in shared_entries {
            // Once the first key of a page has its copy, the second keeps the original.
            if self.is_shared(link) {
                self.file.read_page_mapped(link, &mut bytes)?;
                let page = self.allocator.allocate_page()?;
                self.file.write_mapped(page_offset(page), &bytes)?;
                self.set_link(key, link.with_page(page))?;
            }
        }
        Ok(())
    }

    /// Makes the written pages and `metadata` the new checkpoint: writes the index and the catalog,
    /// and then each superblock copy after a sync, which blocks on the host's disk.
    pub(super) fn commit_checkpoint(&mut self, metadata: &[u8]) -> Result<()> {
        self.unshare_pages()?;
        self.index
            .write_dirty_leaves(&self.file, &mut self.allocator)?;
        for page in self.catalog_pages.drain(..) {
            self.allocator.release_page(page);
        }
        let (link, pages) = write_catalog(&self.file, &mut self.allocator, &self.index, metadata)?;
        self.catalog_pages = pages;
        self.superblock.catalog = link;
        self.superblock.generation += 1;
        self.superblock.end_page = self.allocator.end_after_checkpoint().into();
        // Copy 0 is written last: its generation 0 marks an image whose creation is incomplete.
        for copy in (0..SUPERBLOCK_COUNT).rev() {
            self.file.sync_data()?;
            self.superblock.write_copy(&self.file, copy)?;
        }
        self.allocator.complete_checkpoint();
        Ok(())
    }

    /// Syncs the file, and deallocates the journal and the free pages. Valid only directly after
    /// a checkpoint.
    pub(super) fn release_unused_space(&mut self) -> Result<()> {
        self.file.sync_data()?;
        let data_pages = self.superblock.data_pages();
        self.file.truncate(page_offset(data_pages.end));
        let mut holes = self.allocator.free_pages().to_ranges();
        holes.retain(|hole| hole.len() >= MIN_HOLE_PAGES);
        let journal_pages = SUPERBLOCK_COUNT..data_pages.start;
        holes.push(journal_pages);
        for hole in holes {
            let len = page_offset(hole.end - hole.start);
            self.file.punch_hole(page_offset(hole.start), len);
        }
        Ok(())
    }

    /// Returns the size of the pages of the last checkpoint.
    pub(super) fn used_bytes(&self) -> u64 {
        let free_ranges = self.allocator.free_pages().to_ranges();
        let free_count: usize = free_ranges.iter().map(ExactSizeIterator::len).sum();
        ((self.allocator.page_range().len() - free_count) * PAGE_LEN) as u64
    }

    /// Returns the pages that hold the index and the catalog.
    fn table_pages(&self) -> impl Iterator<Item = u32> {
        let leaf_pages = self.index.leaf_links().filter_map(|(_, link)| link.page());
        leaf_pages.chain(self.catalog_pages.iter().copied())
    }

    /// Checks that each linked page is in range, is linked once, is not free, and has its checksum.
    pub(super) fn verify_pages(&mut self) -> Result<()> {
        let entries = self.index.list_entries(&self.file, 0..=PageKey::MAX)?;
        let data_pages = entries.iter().filter_map(|(_, link)| link.page());
        let mut seen_pages = self.allocator.free_pages().clone();
        for page in data_pages.chain(self.table_pages()) {
            if !self.allocator.page_range().contains(&page) || seen_pages.contains(page) {
                let offset = page_offset(page);
                return Err(ImageDamage::MisplacedPage { offset }.into());
            }
            seen_pages.insert(page);
        }
        for (_, link) in entries {
            self.file.read_page(link, &mut [0; PAGE_LEN])?;
        }
        Ok(())
    }

    /// Removes the leaves of the index that cannot be read, and returns their count.
    pub(super) fn drop_unreadable_leaves(&mut self) -> u64 {
        self.index.drop_unreadable_leaves(&self.file)
    }

    /// Unlinks the data pages that cannot be read, and returns their count. Also releases every
    /// page that nothing links to.
    pub(super) fn drop_unreadable_data(&mut self) -> Result<u64> {
        let mut dropped_count = 0;
        let mut linked_pages = BitSet::default();
        for (key, link) in self.index.list_entries(&self.file, 0..=PageKey::MAX)? {
            if self.file.read_page(link, &mut [0; PAGE_LEN]).is_ok() {
                linked_pages.extend(link.page());
            } else {
                self.index
                    .replace_link(&self.file, key, PageLink::default())?;
                dropped_count += 1;
            }
        }
        linked_pages.extend(self.table_pages());
        for page in self.allocator.page_range() {
            if !linked_pages.contains(page) && !self.allocator.free_pages().contains(page) {
                self.allocator.release_page(page);
            }
        }
        Ok(dropped_count)
    }
}
