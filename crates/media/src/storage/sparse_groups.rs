//! Compact storage for pages that have too few values to justify a whole page of memory.

use std::collections::BTreeMap;
use std::ops::Range;

use pcmdimm_units::PAGE_LEN;
use zerocopy::FromZeros;

/// The first 16 MiB are always stored as whole pages. That covers the tables of a small module.
const DENSE_PAGE_COUNT: u64 = 4096;
/// A page with more groups is stored whole, which then takes at most 256 bytes per group.
const MAX_GROUPS_PER_PAGE: usize = 16;

/// A sparse array whose values are allocated in aligned groups.
#[derive(Clone, Debug)]
pub(super) struct SparseGroups<T> {
    /// The number of values in a group: a power of two, and at most a page.
    group_len: u64,
    /// Maps the first index of each group to its offset in `values`.
    offsets: BTreeMap<u64, usize>,
    values: Vec<T>,
    free_offsets: Vec<usize>,
}

impl<T: Copy + FromZeros> SparseGroups<T> {
    const VALUES_PER_PAGE: u64 = (PAGE_LEN / size_of::<T>()) as u64;

    pub(super) fn new(group_len: u64) -> Self {
        Self {
            group_len,
            offsets: BTreeMap::new(),
            values: Vec::new(),
            free_offsets: Vec::new(),
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.group_len);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    fn group_start(&self, index: u64) -> u64 {
        index & !(self.group_len - 1)
    }

    fn indexes_of_page(page: u64) -> Range<u64> {
        page * Self::VALUES_PER_PAGE..(page + 1).saturating_mul(Self::VALUES_PER_PAGE)
    }

    /// Returns the values from `index` to the end of its group, or `None` if that group is not
    /// allocated.
    pub(super) fn get(&self, index: u64) -> Option<&[T]> {
        let &offset = self.offsets.get(&self.group_start(index))?;
        Some(&self.values[offset..][(index % self.group_len) as usize..self.group_len as usize])
    }

    /// Returns whether the group of `index` should be stored sparsely instead of in a whole page:
    /// its page is not among the first `DENSE_PAGE_COUNT`, and has fewer than `MAX_GROUPS_PER_PAGE`
    /// other groups.
    pub(super) fn should_store(&self, index: u64) -> bool {
        let page = index / Self::VALUES_PER_PAGE;
        let groups = self.offsets.range(Self::indexes_of_page(page));
        let other_groups = groups.filter(|&(&start, _)| start != self.group_start(index));
        page >= DENSE_PAGE_COUNT && other_groups.count() < MAX_GROUPS_PER_PAGE
    }

    /// Returns the values from `index` to the end of its group. A new group is zeroed, and then
    /// passed to `initialize` with its first index.
    pub(super) fn get_or_insert_with(
        &mut self,
        index: u64,
        initialize: impl FnOnce(u64, &mut [T]),
    ) -> &mut [T] {
        let start = self.group_start(index);
        let len = self.group_len as usize;
        let offset = *self.offsets.entry(start).or_insert_with(|| {
            let offset = self.free_offsets.pop().unwrap_or(self.values.len());
            self.values
                .resize(self.values.len().max(offset + len), T::new_zeroed());
            let group = &mut self.values[offset..][..len];
            group.fill(T::new_zeroed());
            initialize(start, group);
            offset
        });
        &mut self.values[offset..][(index - start) as usize..len]
    }

    /// Yields the first index and the values of each group that starts in `indexes`, in order.
    pub(super) fn iter_groups(&self, indexes: Range<u64>) -> impl Iterator<Item = (u64, &[T])> {
        self.offsets
            .range(indexes)
            .map(|(&start, &offset)| (start, &self.values[offset..][..self.group_len as usize]))
    }

    /// Yields the page number of each group, in order and with repetitions.
    pub(super) fn iter_pages(&self) -> impl Iterator<Item = u64> {
        self.offsets
            .keys()
            .map(|start| start / Self::VALUES_PER_PAGE)
    }

    /// Copies the groups of `page` to their positions in `page_values`.
    pub(super) fn copy_to_page(&self, page: u64, page_values: &mut [T]) {
        for (start, group) in self.iter_groups(Self::indexes_of_page(page)) {
            let offset = (start % Self::VALUES_PER_PAGE) as usize;
            page_values[offset..][..group.len()].copy_from_slice(group);
        }
    }

    /// Moves the groups of `page` to `page_values`.
    pub(super) fn move_to_page(&mut self, page: u64, page_values: &mut [T]) {
        self.copy_to_page(page, page_values);
        let removed = self
            .offsets
            .extract_if(Self::indexes_of_page(page), |_, _| true);
        self.free_offsets.extend(removed.map(|(_, offset)| offset));
    }

    /// Removes the group whose first index is `start`.
    pub(super) fn remove(&mut self, start: u64) {
        self.free_offsets.extend(self.offsets.remove(&start));
    }
}
