//! A sparse two-level map from page numbers to values.

use rustc_hash::FxHashMap;

const LEAF_LEN: usize = 64;
/// The leaves below this number, which cover 32 GiB of pages, are indexed. The rest are hashed.
const DIRECT_LEAF_COUNT: u64 = 1 << 17;

type PageMapLeaf<T> = Box<[Option<T>; LEAF_LEN]>;

/// A map from page numbers to values, whose memory use grows with the number of entries.
#[derive(Clone, Debug)]
pub struct PageMap<T> {
    direct_leaves: Vec<Option<PageMapLeaf<T>>>,
    hashed_leaves: FxHashMap<u64, Option<PageMapLeaf<T>>>,
}

impl<T> Default for PageMap<T> {
    fn default() -> Self {
        Self {
            direct_leaves: Vec::new(),
            hashed_leaves: FxHashMap::default(),
        }
    }
}

impl<T> PageMap<T> {
    /// Returns the value of `page`.
    #[inline(always)]
    pub fn get(&self, page: u64) -> Option<&T> {
        let leaf_number = page / LEAF_LEN as u64;
        let leaf = match self.direct_leaves.get(leaf_number as usize) {
            Some(leaf) => leaf,
            None => self.get_hashed_leaf(leaf_number)?,
        };
        leaf.as_ref()?[page as usize % LEAF_LEN].as_ref()
    }

    #[inline(never)]
    fn get_hashed_leaf(&self, leaf_number: u64) -> Option<&Option<PageMapLeaf<T>>> {
        self.hashed_leaves.get(&leaf_number)
    }

    /// A fast path that returns the value of `page` without hashing. Returns `None` for a page in
    /// `hashed_leaves`, even if it has a value.
    #[inline(always)]
    pub(super) fn get_direct_mut(&mut self, page: u64) -> Option<&mut T> {
        let leaf = self
            .direct_leaves
            .get_mut(page as usize / LEAF_LEN)?
            .as_mut()?;
        leaf[page as usize % LEAF_LEN].as_mut()
    }

    /// Returns the slot of `page`, and allocates its leaf if necessary.
    #[inline(always)]
    pub fn slot_mut(&mut self, page: u64) -> &mut Option<T> {
        let leaf_number = page / LEAF_LEN as u64;
        let leaf = if leaf_number < self.direct_leaves.len() as u64 {
            &mut self.direct_leaves[leaf_number as usize]
        } else {
            self.get_or_add_leaf_slot(leaf_number)
        };
        &mut leaf.get_or_insert_with(allocate_leaf)[page as usize % LEAF_LEN]
    }

    /// Returns the slot of a leaf that lies beyond the current end of `direct_leaves`. Grows that
    /// vector, or uses `hashed_leaves` from `DIRECT_LEAF_COUNT` on.
    #[inline(never)]
    fn get_or_add_leaf_slot(&mut self, leaf_number: u64) -> &mut Option<PageMapLeaf<T>> {
        if leaf_number >= DIRECT_LEAF_COUNT {
            return self.hashed_leaves.entry(leaf_number).or_default();
        }
        self.direct_leaves
            .resize_with(leaf_number as usize + 1, || None);
        &mut self.direct_leaves[leaf_number as usize]
    }

    /// Removes and returns the value of `page`.
    pub fn remove(&mut self, page: u64) -> Option<T> {
        self.get(page)?;
        self.slot_mut(page).take()
    }

    /// Iterates over the numbers of the pages that have a value, in no particular order.
    pub(super) fn iter_pages(&self) -> impl Iterator<Item = u64> {
        let hashed_leaves = self
            .hashed_leaves
            .iter()
            .map(|(&leaf_number, leaf)| (leaf_number, leaf));
        let leaves = (0..).zip(&self.direct_leaves).chain(hashed_leaves);
        leaves.flat_map(|(leaf_number, leaf)| {
            let pages = leaf_number * LEAF_LEN as u64..;
            let slots = leaf.iter().flat_map(|leaf| leaf.iter());
            pages
                .zip(slots)
                .filter_map(|(page, slot)| slot.is_some().then_some(page))
        })
    }
}

#[cold]
fn allocate_leaf<T>() -> PageMapLeaf<T> {
    Box::new(std::array::from_fn(|_| None))
}
