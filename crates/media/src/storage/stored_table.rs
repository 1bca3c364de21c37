//! Sparse arrays of plain values, with and without a backing [`Storage`].

use std::borrow::Cow;

use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use prefetch_index::prefetch_index;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::sparse_groups::SparseGroups;
use super::{HOST_LINE_SIZE, NullStorage, PageMap, Space, Storage};

#[derive(Clone, Debug)]
struct TablePage<T> {
    entries: Box<[T]>,
    is_dirty: bool,
}

/// A sparse, zero-initialized array that is backed by one space of a [`Storage`].
///
/// Changes stay in memory until [`sync`](Self::sync). Memory use grows with the changed entries: a
/// page with few of them caches only those. The size of `T` must be a power of two of at most a page.
#[derive(Clone, Debug)]
pub struct StoredTable<T> {
    space: Space,
    cached_pages: PageMap<TablePage<T>>,
    dirty_pages: Vec<u64>,
    /// The changed entries of the pages that are not cached.
    dirty_groups: SparseGroups<T>,
}

impl<T: Copy + FromBytes + IntoBytes + Immutable> StoredTable<T> {
    /// The number of entries in a 4 KiB page.
    pub const ENTRIES_PER_PAGE: u64 = {
        assert!(size_of::<T>().is_power_of_two() && size_of::<T>() <= PAGE_LEN);
        (PAGE_LEN / size_of::<T>()) as u64
    };
    const ENTRY_SIZE: u64 = size_of::<T>() as u64;

    /// Opens the table that is stored in `space`.
    pub fn new(space: Space) -> Self {
        Self::with_group_len(space, 1)
    }

    /// Opens a table whose entries are accessed in aligned groups of `group_len`, which must be a
    /// power of two of at most [`ENTRIES_PER_PAGE`](Self::ENTRIES_PER_PAGE).
    pub fn with_group_len(space: Space, group_len: u64) -> Self {
        Self {
            space,
            cached_pages: PageMap::default(),
            dirty_pages: Vec::new(),
            dirty_groups: SparseGroups::new(group_len),
        }
    }

    #[inline(always)]
    fn index_in_page(index: u64) -> usize {
        (index % Self::ENTRIES_PER_PAGE) as usize
    }

    /// Returns the entry at `index`, without caching anything.
    #[inline(always)]
    pub fn get(&self, storage: &mut dyn Storage, index: u64) -> T {
        match self.cached_pages.get(index / Self::ENTRIES_PER_PAGE) {
            Some(page) => page.entries[Self::index_in_page(index)],
            None => self.get_from_uncached_page(storage, index),
        }
    }

    /// Returns the entry at `index` from `dirty_groups` if it is there, and otherwise from
    /// `storage`.
    #[inline(never)]
    fn get_from_uncached_page(&self, storage: &mut dyn Storage, index: u64) -> T {
        if let Some(entries) = self.dirty_groups.get(index) {
            return entries[0];
        }
        let mut entry = T::new_zeroed();
        storage.read(self.space, index * Self::ENTRY_SIZE, entry.as_mut_bytes());
        entry
    }

    /// Prefetches the entry at `index` into the host's cache, if its page is in memory.
    #[inline(always)]
    pub fn prefetch(&self, index: u64) {
        if let Some(page) = self.cached_pages.get(index / Self::ENTRIES_PER_PAGE) {
            prefetch_index(&page.entries, Self::index_in_page(index));
        }
    }

    /// Like [`prefetch`](Self::prefetch), for `count` entries or up to the end of the page.
    #[inline]
    pub fn prefetch_range(&self, index: u64, count: u64) {
        if let Some(page) = self.cached_pages.get(index / Self::ENTRIES_PER_PAGE) {
            let start = Self::index_in_page(index);
            let end = start
                .saturating_add(count as usize)
                .min(Self::ENTRIES_PER_PAGE as usize);
            (start..end)
                .step_by(HOST_LINE_SIZE.div_ceil(size_of::<T>()))
                .for_each(|entry_index| prefetch_index(&page.entries, entry_index));
        }
    }

    /// Returns the entry at `index`, and marks it dirty.
    #[inline(always)]
    pub fn get_mut(&mut self, storage: &mut dyn Storage, index: u64) -> &mut T {
        &mut self.group_tail_mut(storage, index)[0]
    }

    /// Returns the entries from `index` to at least the end of its group, and marks them dirty.
    #[inline(always)]
    pub fn group_tail_mut(&mut self, storage: &mut dyn Storage, index: u64) -> &mut [T] {
        let page_number = index / Self::ENTRIES_PER_PAGE;
        if !self
            .cached_pages
            .get_direct_mut(page_number)
            .is_some_and(|page| page.is_dirty)
        {
            return self.mark_group_dirty(storage, index);
        }
        // The borrow checker requires the second lookup, which the optimizer removes.
        let page = self.cached_pages.get_direct_mut(page_number);
        page.map_or(&mut [], |page| {
            &mut page.entries[Self::index_in_page(index)..]
        })
    }

    /// The slow path of `group_tail_mut`: loads the group of `index`, or its whole page unless that
    /// is sparsely used, marks it dirty, and returns its entries from `index` on.
    #[inline(never)]
    fn mark_group_dirty(&mut self, storage: &mut dyn Storage, index: u64) -> &mut [T] {
        let is_cached = self
            .cached_pages
            .get(index / Self::ENTRIES_PER_PAGE)
            .is_some();
        if is_cached || !self.dirty_groups.should_store(index) {
            return self.page_tail_mut(storage, index);
        }
        self.dirty_groups.get_or_insert_with(index, |start, group| {
            storage.read(self.space, start * Self::ENTRY_SIZE, group.as_mut_bytes());
        })
    }

    /// Caches the page of `index`, marks it dirty, and returns its entries from `index` on.
    #[inline]
    pub fn page_tail_mut(&mut self, storage: &mut dyn Storage, index: u64) -> &mut [T] {
        let page_number = index / Self::ENTRIES_PER_PAGE;
        let page = self
            .cached_pages
            .slot_mut(page_number)
            .get_or_insert_with(|| {
                let mut entries = Self::load_entries(storage, self.space, page_number);
                self.dirty_groups.move_to_page(page_number, &mut entries);
                TablePage {
                    entries,
                    is_dirty: false,
                }
            });
        if !page.is_dirty {
            page.is_dirty = true;
            self.dirty_pages.push(page_number);
        }
        &mut page.entries[Self::index_in_page(index)..]
    }

    /// Returns the entries of page `page_number`, without caching it.
    pub fn read_page(&self, storage: &mut dyn Storage, page_number: u64) -> Cow<'_, [T]> {
        if let Some(page) = self.cached_pages.get(page_number) {
            return Cow::Borrowed(&page.entries);
        }
        let mut entries = Self::load_entries(storage, self.space, page_number);
        self.dirty_groups.copy_to_page(page_number, &mut entries);
        Cow::Owned(entries.into())
    }

    /// Reads the stored entries of page `page_number`.
    #[cold]
    fn load_entries(storage: &mut dyn Storage, space: Space, page_number: u64) -> Box<[T]> {
        let mut entries = vec![T::new_zeroed(); Self::ENTRIES_PER_PAGE as usize].into_boxed_slice();
        if storage.retains_data() {
            storage.read(space, page_number * PAGE_SIZE, entries.as_mut_bytes());
        }
        entries
    }

    /// Calls `visit` with the first index and the entries of each page that may be nonzero, in
    /// ascending order.
    pub fn for_each_page(&self, storage: &mut dyn Storage, mut visit: impl FnMut(u64, &[T])) {
        let mut page_numbers = storage.list_pages(self.space);
        page_numbers.extend(self.cached_pages.iter_pages());
        page_numbers.extend(self.dirty_groups.iter_pages());
        page_numbers.sort_unstable();
        page_numbers.dedup();
        for page_number in page_numbers {
            let entries = self.read_page(storage, page_number);
            visit(page_number * Self::ENTRIES_PER_PAGE, &entries);
        }
    }

    /// Writes the dirty entries to `storage`.
    pub fn sync(&mut self, storage: &mut dyn Storage) {
        for page_number in self.dirty_pages.drain(..) {
            if let Some(page) = self.cached_pages.slot_mut(page_number) {
                storage.write(self.space, page_number * PAGE_SIZE, page.entries.as_bytes());
                page.is_dirty = false;
            }
        }
        if storage.retains_data() {
            for (start, group) in self.dirty_groups.iter_groups(0..u64::MAX) {
                storage.write(self.space, start * Self::ENTRY_SIZE, group.as_bytes());
            }
            self.dirty_groups.clear();
        }
    }

    /// Sets every entry to zero, in memory and in `storage`.
    pub fn clear(&mut self, storage: &mut dyn Storage) {
        self.cached_pages = PageMap::default();
        self.dirty_pages = Vec::new();
        self.dirty_groups.clear();
        storage.zero_range(self.space, 0, u64::MAX);
    }
}

/// A sparse, zero-initialized array that exists only in memory.
#[derive(Clone, Debug)]
pub struct SparseArray<T>(StoredTable<T>);

impl<T: Copy + FromBytes + IntoBytes + Immutable> Default for SparseArray<T> {
    fn default() -> Self {
        // `NullStorage` ignores the space.
        Self(StoredTable::new(Space::CELLS))
    }
}

impl<T: Copy + FromBytes + IntoBytes + Immutable> SparseArray<T> {
    /// Returns the entry at `index`.
    #[inline(always)]
    pub fn get(&self, index: u64) -> T {
        self.0.get(&mut NullStorage, index)
    }

    /// Returns the entry at `index`, and allocates it if necessary.
    #[inline(always)]
    pub fn get_mut(&mut self, index: u64) -> &mut T {
        self.0.get_mut(&mut NullStorage, index)
    }

    /// Returns the entry at `index` and any that follow it contiguously in memory.
    #[inline(always)]
    pub fn group_tail_mut(&mut self, index: u64) -> &mut [T] {
        self.0.group_tail_mut(&mut NullStorage, index)
    }

    /// Prefetches the entry at `index` into the host's cache, if its page is allocated.
    #[inline(always)]
    pub fn prefetch(&self, index: u64) {
        self.0.prefetch(index);
    }

    /// Prefetches `count` entries from `index`, up to the end of their page, into the host's cache.
    #[inline]
    pub fn prefetch_range(&self, index: u64, count: u64) {
        self.0.prefetch_range(index, count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryStorage;
    use crate::aging::mix_hash;

    const SPACE: Space = Space(9);

    #[test]
    fn entries_reach_the_storage_only_when_synced() {
        let storage = &mut MemoryStorage::new();
        let mut table = StoredTable::<u32>::new(SPACE);
        let reopened = StoredTable::<u32>::new(SPACE);
        *table.get_mut(storage, 1 << 40) = 7;
        assert_eq!(reopened.get(storage, 1 << 40), 0);
        table.sync(storage);
        let mut first_entries = Vec::new();
        reopened.for_each_page(storage, |index, page| first_entries.push((index, page[0])));
        assert_eq!(first_entries, [(1 << 40, 7)]);
    }

    #[test]
    fn entries_survive_promotion_to_whole_pages_and_syncs() {
        const BASE: u64 = 1 << 30;
        const LEN: u64 = 20_000;
        let storage = &mut MemoryStorage::new();
        let mut table = StoredTable::<u64>::with_group_len(SPACE, 4);
        let mut expected = vec![0; LEN as usize];
        for step in 1..2000 {
            let index = mix_hash(step, 1) % LEN;
            *table.get_mut(storage, BASE + index) += step;
            expected[index as usize] += step;
            if step % 700 == 0 {
                table.sync(storage);
            }
        }
        assert!(!table.dirty_groups.is_empty() && table.cached_pages.iter_pages().count() > 0);
        let mut actual = Vec::new();
        table.for_each_page(storage, |_, page| actual.extend_from_slice(page));
        assert_eq!(actual[..expected.len()], expected);

        table.sync(storage);
        let reopened = StoredTable::<u64>::new(SPACE);
        assert!(
            (0..LEN)
                .map(|index| reopened.get(storage, BASE + index))
                .eq(expected)
        );
    }
}
