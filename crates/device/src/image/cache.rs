//! A write-back cache of an image's pages, with clock replacement.

use std::mem;
use std::ops::RangeInclusive;

use pcmdimm_units::PAGE_LEN;
use rustc_hash::FxHashMap;

use super::error::Result;
use super::index::PageKey;
use super::store::PageStore;

/// Evicting a dirty frame writes back the dirty ones among this many frames, starting at the victim.
const WRITE_BACK_BATCH: usize = 256;

#[derive(Debug)]
struct Frame {
    key: PageKey,
    is_dirty: bool,
    /// Whether the page was accessed since the clock hand last passed it.
    is_referenced: bool,
    bytes: Box<[u8; PAGE_LEN]>,
}

/// With a read-only store, dirty pages stay in the cache, beyond its capacity if necessary.
#[derive(Debug)]
pub(super) struct PageCache {
    frames: Vec<Frame>,
    frame_indices: FxHashMap<PageKey, usize>,
    /// In pages.
    capacity: usize,
    clock_hand: usize,
}

impl PageCache {
    pub(super) fn new() -> Self {
        Self {
            frames: Vec::new(),
            frame_indices: FxHashMap::default(),
            capacity: WRITE_BACK_BATCH,
            clock_hand: 0,
        }
    }

    /// Sets the capacity to `page_count` pages, and at least 1. Evicts nothing.
    pub(super) fn set_capacity(&mut self, page_count: usize) {
        self.capacity = page_count.max(1);
    }

    pub(super) fn contains(&self, key: PageKey) -> bool {
        self.frame_indices.contains_key(&key)
    }

    /// Returns a cached page without marking it as referenced.
    pub(super) fn peek(&self, key: PageKey) -> Option<&[u8; PAGE_LEN]> {
        let index = *self.frame_indices.get(&key)?;
        Some(&self.frames[index].bytes)
    }

    /// Returns a page, loading it on a miss. `None` represents a page of zeros, which is not
    /// cached.
    pub(super) fn read(
        &mut self,
        store: &mut PageStore,
        key: PageKey,
    ) -> Result<Option<&[u8; PAGE_LEN]>> {
        if !self.contains(key) && store.find_link(key)?.is_none() {
            return Ok(None);
        }
        Ok(Some(&self.get_or_insert_frame(store, key, 0)?.bytes))
    }

    /// Writes `data` at byte `offset` of the cached page `key`, and marks it dirty. A miss can load
    /// the page from `store` and write back other pages.
    pub(super) fn write(
        &mut self,
        store: &mut PageStore,
        key: PageKey,
        offset: usize,
        data: &[u8],
    ) -> Result<()> {
        let frame = self.get_or_insert_frame(store, key, data.len())?;
        frame.bytes[offset..][..data.len()].copy_from_slice(data);
        frame.is_dirty = true;
        Ok(())
    }

    /// Returns the frame of `key`, of which the caller will overwrite `write_len` bytes. A miss
    /// loads the page from `store`, unless all of it will be overwritten.
    fn get_or_insert_frame(
        &mut self,
        store: &mut PageStore,
        key: PageKey,
        write_len: usize,
    ) -> Result<&mut Frame> {
        let index = match self.frame_indices.get(&key) {
            Some(&index) => index,
            None => {
                let mut bytes = Box::new([0; PAGE_LEN]);
                if write_len < PAGE_LEN
                    && let Some(link) = store.find_link(key)?
                {
                    store.file.read_page_mapped(link, &mut bytes[..])?;
                }
                self.insert_page(store, key, bytes)?
            }
        };
        let frame = &mut self.frames[index];
        frame.is_referenced = true;
        Ok(frame)
    }

    /// Caches a clean page, evicting another if the cache is full. Returns the frame's index.
    fn insert_page(
        &mut self,
        store: &mut PageStore,
        key: PageKey,
        bytes: Box<[u8; PAGE_LEN]>,
    ) -> Result<usize> {
        let frame = Frame {
            key,
            is_dirty: false,
            is_referenced: true,
            bytes,
        };
        let index = if let Some(index) = self.select_victim(store)? {
            let evicted = mem::replace(&mut self.frames[index], frame);
            self.frame_indices.remove(&evicted.key);
            index
        } else {
            self.frames.push(frame);
            self.frames.len() - 1
        };
        self.frame_indices.insert(key, index);
        Ok(index)
    }

    /// Returns the index of a frame to reuse, after writing it back, or `None` to grow the cache.
    fn select_victim(&mut self, store: &mut PageStore) -> Result<Option<usize>> {
        while self.frames.len() >= self.capacity {
            self.clock_hand = (self.clock_hand + 1) % self.frames.len();
            let frame = &mut self.frames[self.clock_hand];
            if mem::take(&mut frame.is_referenced) {
                continue;
            }
            if frame.is_dirty {
                if !store.file.is_writable() {
                    break;
                }
                let end = self.frames.len().min(self.clock_hand + WRITE_BACK_BATCH);
                write_back_frames(store, &mut self.frames[self.clock_hand..end])?;
            }
            return Ok(Some(self.clock_hand));
        }
        Ok(None)
    }

    /// Drops a page without writing it back.
    pub(super) fn remove(&mut self, key: PageKey) {
        if let Some(index) = self.frame_indices.remove(&key) {
            self.frames.swap_remove(index);
            if let Some(moved) = self.frames.get(index) {
                self.frame_indices.insert(moved.key, index);
            }
        }
    }

    /// Returns the keys of the cached pages within `range`, in no particular order.
    pub(super) fn list_keys(&self, range: RangeInclusive<PageKey>) -> Vec<PageKey> {
        if range.end() - range.start() < self.frames.len() as u64 {
            range.filter(|&key| self.contains(key)).collect()
        } else {
            let keys = self.frames.iter().map(|frame| frame.key);
            keys.filter(|key| range.contains(key)).collect()
        }
    }

    /// Writes every dirty page back to `store`.
    pub(super) fn flush(&mut self, store: &mut PageStore) -> Result<()> {
        write_back_frames(store, &mut self.frames)
    }
}

/// Writes the dirty ones among `frames` to `store` in key order, and marks them as clean.
fn write_back_frames(store: &mut PageStore, frames: &mut [Frame]) -> Result<()> {
    let mut dirty_frames: Vec<_> = frames.iter_mut().filter(|frame| frame.is_dirty).collect();
    dirty_frames.sort_unstable_by_key(|frame| frame.key);
    store.write_pages(dirty_frames.iter().map(|frame| (frame.key, &*frame.bytes)))?;
    for frame in dirty_frames {
        frame.is_dirty = false;
    }
    Ok(())
}
