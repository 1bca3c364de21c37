//! Byte-addressed access to the page store, through the cache or by direct I/O.

use std::ops::RangeInclusive;

use pcmdimm_media::Space;
use pcmdimm_media::storage::{prefetch_bytes, split_chunks};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};

use super::cache::PageCache;
use super::direct_io::DirectIo;
use super::error::Result;
use super::index::{PageKey, get_page_number, make_page_key};
use super::store::PageStore;

/// Implements the operations of [`pcmdimm_media::Storage`], but returns their errors.
#[derive(Debug)]
pub(super) struct Pager {
    pub store: PageStore,
    pub cache: PageCache,
    /// Present while whole pages bypass the cache. They never do before this process's first
    /// checkpoint, so that an image that is rejected stays unchanged.
    pub direct_io: Option<DirectIo>,
}

impl Pager {
    pub(super) fn new(store: PageStore) -> Self {
        Self {
            store,
            cache: PageCache::new(),
            direct_io: None,
        }
    }

    /// Fills `buffer` from byte `offset` of `space`. Unwritten pages read as zeros. With
    /// `direct_io`, a whole page that is not cached bypasses the cache.
    #[inline]
    pub(super) fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]) -> Result<()> {
        for (chunk_offset, range) in split_chunks(offset, buffer.len(), PAGE_SIZE) {
            let key = make_page_key(space, chunk_offset);
            let chunk = &mut buffer[range];
            if chunk.len() == PAGE_LEN
                && let Some(direct_io) = &mut self.direct_io
                && !self.cache.contains(key)
            {
                direct_io.read_page(&mut self.store, key, chunk)?;
            } else if let Some(page) = self.cache.read(&mut self.store, key)? {
                chunk.copy_from_slice(&page[chunk_offset as usize % PAGE_LEN..][..chunk.len()]);
            } else {
                chunk.fill(0);
            }
        }
        Ok(())
    }

    /// Writes `data` at byte `offset` of `space`, into the cache. With `direct_io`, a whole page
    /// goes to the file instead, and its cached copy is dropped.
    #[inline]
    pub(super) fn write(&mut self, space: Space, offset: u64, data: &[u8]) -> Result<()> {
        for (chunk_offset, range) in split_chunks(offset, data.len(), PAGE_SIZE) {
            let key = make_page_key(space, chunk_offset);
            let chunk = &data[range];
            if chunk.len() == PAGE_LEN
                && let Some(direct_io) = &mut self.direct_io
            {
                self.cache.remove(key);
                direct_io.write_page(&mut self.store, key, chunk)?;
            } else {
                let start = chunk_offset as usize % PAGE_LEN;
                self.cache.write(&mut self.store, key, start, chunk)?;
            }
        }
        Ok(())
    }

    /// Makes `len` bytes at `offset` read as zeros, and frees the whole pages among them.
    pub(super) fn zero_range(&mut self, space: Space, offset: u64, len: u64) -> Result<()> {
        if len == 0 {
            return Ok(());
        }
        let last_offset = offset.saturating_add(len - 1);
        for key in self.list_keys(space, offset..=last_offset)? {
            let page_start = get_page_number(key) * PAGE_SIZE;
            let start = offset.saturating_sub(page_start) as usize;
            let end = (last_offset - page_start).min(PAGE_SIZE - 1) as usize + 1;
            if end - start == PAGE_LEN {
                self.cache.remove(key);
                self.store.remove(key)?;
            } else {
                let zeros = &[0; PAGE_LEN][start..end];
                self.cache.write(&mut self.store, key, start, zeros)?;
            }
        }
        Ok(())
    }

    /// Returns the keys of the stored or cached pages that overlap `offsets`, in ascending order.
    pub(super) fn list_keys(
        &mut self,
        space: Space,
        offsets: RangeInclusive<u64>,
    ) -> Result<Vec<PageKey>> {
        let range = make_page_key(space, *offsets.start())..=make_page_key(space, *offsets.end());
        let mut keys = self.store.list_keys(range.clone())?;
        keys.extend(self.cache.list_keys(range));
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    /// Makes `target` read as `source` without a copy. Returns false if `direct_io` is off, or
    /// `source` is cached or already shared.
    pub(super) fn try_alias_page(&mut self, source: PageKey, target: PageKey) -> Result<bool> {
        let is_aliased = self.direct_io.is_some()
            && !self.cache.contains(source)
            && self.store.alias_page(source, target)?;
        if is_aliased {
            self.cache.remove(target);
        }
        Ok(is_aliased)
    }

    /// Prefetches up to `len` bytes of a page into the host's CPU cache.
    pub(super) fn prefetch_page(&self, key: PageKey, len: usize) {
        match self.cache.peek(key) {
            Some(page) => prefetch_bytes(page.as_ptr(), len.min(PAGE_LEN)),
            None => self.store.prefetch_page(key, len),
        }
    }
}
