//! Allocation of the file's data pages.
//!
//! A page of the last checkpoint is never overwritten. It becomes free only when the next
//! checkpoint, which no longer refers to it, is on the disk.

use std::ops::Range;

use super::bit_set::BitSet;
use super::error::{ImageError, Result};

#[derive(Debug, Default)]
pub(super) struct PageAllocator {
    /// The data pages of the file, free or in use.
    page_range: Range<u32>,
    free_pages: BitSet,
    /// No page below this one is free.
    search_start: u32,
    /// Pages allocated since the last checkpoint. They can be reused as soon as they are released.
    fresh_pages: BitSet,
    /// Released pages that the last checkpoint or its journal still refers to.
    retired_pages: BitSet,
    /// Pages that two keys refer to. A checkpoint must not contain any.
    shared_pages: BitSet,
}

impl PageAllocator {
    pub(super) fn new(page_range: Range<u32>, free_pages: BitSet) -> Self {
        Self {
            page_range,
            free_pages,
            ..Self::default()
        }
    }

    pub(super) fn page_range(&self) -> Range<u32> {
        self.page_range.clone()
    }

    pub(super) fn free_pages(&self) -> &BitSet {
        &self.free_pages
    }

    /// Returns the page that the next allocation takes: the lowest free page, which keeps the file
    /// short, or else the page after `page_range`.
    pub(super) fn next_free_page(&self) -> u32 {
        self.free_pages
            .find_first_from(self.search_start)
            .unwrap_or(self.page_range.end)
    }

    /// Allocates the lowest free page, or extends `page_range` by one page. Fails with `SizeLimit`
    /// when the 32-bit page numbers are exhausted.
    pub(super) fn allocate_page(&mut self) -> Result<u32> {
        let page = self.next_free_page();
        if page == u32::MAX {
            return Err(ImageError::SizeLimit);
        }
        self.search_start = page + 1;
        self.page_range.end = self.page_range.end.max(page + 1);
        self.free_pages.remove(page);
        self.fresh_pages.insert(page);
        Ok(page)
    }

    /// Prevents the reuse of an allocated `page` before the next checkpoint, even after its release.
    pub(super) fn pin_page(&mut self, page: u32) {
        self.fresh_pages.remove(page);
    }

    /// Prevents the allocation of `page` before the next checkpoint. The last checkpoint may list
    /// it as free, or end before it.
    pub(super) fn reserve_page(&mut self, page: u32) {
        let end = self.page_range.end.max(page.saturating_add(1));
        self.free_pages.extend(self.page_range.end..end);
        self.page_range.end = end;
        if self.free_pages.contains(page) {
            self.free_pages.remove(page);
            self.retired_pages.insert(page);
        }
    }

    /// Adds a second reference to `page`. Returns false if it has two already, or is outside
    /// `page_range`.
    pub(super) fn try_share_page(&mut self, page: u32) -> bool {
        let can_share = self.page_range.contains(&page) && !self.is_shared(page);
        if can_share {
            self.shared_pages.insert(page);
        }
        can_share
    }

    pub(super) fn is_shared(&self, page: u32) -> bool {
        self.shared_pages.contains(page)
    }

    /// Drops one reference to `page`. After the last, a page that was allocated since the last
    /// checkpoint and is not pinned is free at once; any other is free after the next checkpoint.
    pub(super) fn release_page(&mut self, page: u32) {
        if self.is_shared(page) {
            self.shared_pages.remove(page);
        } else if self.fresh_pages.contains(page) {
            self.fresh_pages.remove(page);
            self.free_pages.insert(page);
            self.search_start = self.search_start.min(page);
        } else if self.page_range.contains(&page) {
            self.retired_pages.insert(page);
        }
    }

    /// Returns the pages that are free once the checkpoint in progress is complete.
    pub(super) fn free_after_checkpoint(&self) -> BitSet {
        let mut free_pages = self.free_pages.clone();
        free_pages.insert_all(&self.retired_pages);
        free_pages
    }

    /// Returns one past the last page that the checkpoint in progress refers to.
    pub(super) fn end_after_checkpoint(&self) -> u32 {
        self.page_range()
            .rfind(|&page| !self.free_pages.contains(page) && !self.retired_pages.contains(page))
            .map_or(self.page_range.start, |page| page + 1)
    }

    /// Frees the released pages that only the previous checkpoint or its journal referred to, and
    /// drops the free pages at the end of `page_range`.
    pub(super) fn complete_checkpoint(&mut self) {
        let end = self.end_after_checkpoint();
        let mut free_pages = self.free_after_checkpoint();
        for page in end..self.page_range.end {
            free_pages.remove(page);
        }
        *self = Self::new(self.page_range.start..end, free_pages);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checkpointed_page_is_reused_only_after_the_next_checkpoint() {
        let mut allocator = PageAllocator::new(10..12, BitSet::default());
        allocator.release_page(10);
        assert_eq!(allocator.allocate_page().unwrap(), 12);
        allocator.release_page(12);
        assert_eq!(allocator.allocate_page().unwrap(), 12);
        allocator.complete_checkpoint();
        assert_eq!(allocator.allocate_page().unwrap(), 10);
        assert_eq!(allocator.allocate_page().unwrap(), 13);
    }
}
