//! The index, which maps each page of each storage space to a page of the file.

use std::collections::BTreeSet;
use std::mem;
use std::ops::RangeInclusive;

use pcmdimm_media::Space;
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::allocator::PageAllocator;
use super::error::Result;
use super::file::{ImageFile, PageLink, page_offset};

/// A leaf fills one page.
const LINKS_PER_LEAF: u64 = (PAGE_LEN / size_of::<PageLink>()) as u64;

const PAGE_NUMBER_BITS: u32 = 52;

/// Identifies a page of a storage space: the space in the high bits, the page number in the low.
pub(super) type PageKey = u64;

/// Returns the key of the page that contains byte `offset` of `space`.
pub(super) fn make_page_key(space: Space, offset: u64) -> PageKey {
    (u64::from(space.0) << PAGE_NUMBER_BITS) | (offset / PAGE_SIZE)
}

/// Returns the number of the page within its space.
pub(super) fn get_page_number(key: PageKey) -> u64 {
    key & ((1 << PAGE_NUMBER_BITS) - 1)
}

#[derive(Debug, Default)]
struct Leaf {
    /// The link to the leaf's own page in the last checkpoint.
    stored_link: PageLink,
    /// Empty until the leaf is loaded.
    links: Vec<PageLink>,
    is_dirty: bool,
}

impl Leaf {
    /// Returns the links, reading them from `file` on first use.
    fn load_links(&mut self, file: &ImageFile) -> Result<&mut [PageLink]> {
        if self.links.is_empty() {
            let mut links = vec![PageLink::default(); LINKS_PER_LEAF as usize];
            if self.stored_link.page().is_some() {
                file.read_page(self.stored_link, links.as_mut_bytes())?;
            }
            self.links = links;
        }
        Ok(&mut self.links)
    }

    /// Returns the loaded links that are not null, with their keys.
    fn entries(&self, leaf_number: u64) -> impl Iterator<Item = (PageKey, PageLink)> {
        (0..LINKS_PER_LEAF)
            .map(move |slot| leaf_number * LINKS_PER_LEAF + slot)
            .zip(self.links.iter().copied())
            .filter(|(_, link)| link.page().is_some())
    }
}

/// A two-level table. The directory of leaves is in memory, and leaves are read on demand.
#[derive(Debug, Default)]
pub(super) struct PageIndex {
    leaves: FxHashMap<u64, Leaf>,
    /// The keys of `leaves`, for ordered iteration.
    leaf_numbers: BTreeSet<u64>,
}

impl PageIndex {
    /// Builds the index from the result of [`Self::leaf_links`]. No leaf is read yet, and one whose
    /// number is out of range is ignored.
    pub(super) fn from_leaf_links(leaf_links: impl Iterator<Item = (u64, PageLink)>) -> Self {
        let mut index = Self::default();
        for (number, link) in leaf_links {
            if number <= PageKey::MAX / LINKS_PER_LEAF {
                index.get_or_insert_leaf(number).stored_link = link;
            }
        }
        index
    }

    /// Returns each leaf's number and link, as of the last [`Self::write_dirty_leaves`].
    pub(super) fn leaf_links(&self) -> impl Iterator<Item = (u64, PageLink)> {
        self.leaf_numbers
            .iter()
            .map(|&number| (number, self.leaves[&number].stored_link))
    }

    /// Returns the link of `key`, or `None` if the key has no page. Reads its leaf from `file` on
    /// first use.
    pub(super) fn get(&mut self, file: &ImageFile, key: PageKey) -> Result<Option<PageLink>> {
        let Some(leaf) = self.leaves.get_mut(&(key / LINKS_PER_LEAF)) else {
            return Ok(None);
        };
        let link = leaf.load_links(file)?[(key % LINKS_PER_LEAF) as usize];
        Ok(link.page().map(|_| link))
    }

    /// Returns the link of `key`, null or not, if its leaf is in memory.
    pub(super) fn get_if_loaded(&self, key: PageKey) -> Option<&PageLink> {
        let leaf = self.leaves.get(&(key / LINKS_PER_LEAF))?;
        leaf.links.get((key % LINKS_PER_LEAF) as usize)
    }

    /// Maps `key` to `link`, and returns the page of the file that it mapped to before.
    pub(super) fn replace_link(
        &mut self,
        file: &ImageFile,
        key: PageKey,
        link: PageLink,
    ) -> Result<Option<u32>> {
        let leaf = self.get_or_insert_leaf(key / LINKS_PER_LEAF);
        leaf.is_dirty = true;
        let slot = &mut leaf.load_links(file)?[(key % LINKS_PER_LEAF) as usize];
        Ok(mem::replace(slot, link).page())
    }

    fn get_or_insert_leaf(&mut self, number: u64) -> &mut Leaf {
        self.leaves.entry(number).or_insert_with(|| {
            self.leaf_numbers.insert(number);
            Leaf::default()
        })
    }

    /// Returns the mapped keys within `range` with their links, in ascending order.
    pub(super) fn list_entries(
        &mut self,
        file: &ImageFile,
        range: RangeInclusive<PageKey>,
    ) -> Result<Vec<(PageKey, PageLink)>> {
        let leaf_range = range.start() / LINKS_PER_LEAF..=range.end() / LINKS_PER_LEAF;
        let mut entries = Vec::new();
        for &number in self.leaf_numbers.range(leaf_range) {
            if let Some(leaf) = self.leaves.get_mut(&number) {
                leaf.load_links(file)?;
                entries.extend(leaf.entries(number).filter(|(key, _)| range.contains(key)));
            }
        }
        Ok(entries)
    }

    /// Returns the entries of the leaves that changed since the last [`Self::write_dirty_leaves`].
    pub(super) fn dirty_leaf_entries(&self) -> impl Iterator<Item = (PageKey, PageLink)> {
        self.leaves
            .iter()
            .filter(|(_, leaf)| leaf.is_dirty)
            .flat_map(|(&number, leaf)| leaf.entries(number))
    }

    /// Removes the leaves that cannot be read, and returns their count.
    pub(super) fn drop_unreadable_leaves(&mut self, file: &ImageFile) -> u64 {
        let old_count = self.leaves.len();
        self.retain_leaves(|leaf| leaf.load_links(file).is_ok());
        (old_count - self.leaves.len()) as u64
    }

    /// Writes each dirty leaf to a newly allocated page, and removes the leaves that are empty.
    pub(super) fn write_dirty_leaves(
        &mut self,
        file: &ImageFile,
        allocator: &mut PageAllocator,
    ) -> Result<()> {
        for number in &self.leaf_numbers {
            let Some(leaf) = self.leaves.get_mut(number).filter(|leaf| leaf.is_dirty) else {
                continue;
            };
            if let Some(old_page) = mem::take(&mut leaf.stored_link).page() {
                allocator.release_page(old_page);
            }
            if leaf.links.iter().any(|link| link.page().is_some()) {
                let page = allocator.allocate_page()?;
                file.write(page_offset(page), leaf.links.as_bytes())?;
                leaf.stored_link = PageLink::new(page, leaf.links.as_bytes());
            }
            leaf.is_dirty = false;
        }
        self.retain_leaves(|leaf| leaf.stored_link.page().is_some());
        Ok(())
    }

    fn retain_leaves(&mut self, mut predicate: impl FnMut(&mut Leaf) -> bool) {
        self.leaves.retain(|_, leaf| predicate(leaf));
        self.leaf_numbers
            .retain(|number| self.leaves.contains_key(number));
    }
}
