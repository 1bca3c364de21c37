//! Indexes by line and by page, which keep the work on a long undo log linear.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;

/// A set of lines, stored as disjoint ranges.
#[derive(Default)]
pub(super) struct LineSet {
    ends_by_start: BTreeMap<u64, u64>,
}

impl LineSet {
    pub(super) fn insert(&mut self, mut lines: Range<u64>) {
        while let Some((&start, &end)) = self.ends_by_start.range(..=lines.end).next_back()
            && end >= lines.start
        {
            self.ends_by_start.remove(&start);
            lines = lines.start.min(start)..lines.end.max(end);
        }
        self.ends_by_start.insert(lines.start, lines.end);
    }

    pub(super) fn contains(&self, line: u64) -> bool {
        self.ends_by_start
            .range(..=line)
            .next_back()
            .is_some_and(|(_, &end)| line < end)
    }
}

/// Finds the items of a list by their page.
#[derive(Default)]
pub(super) struct PageIndex {
    last_of_page: FxHashMap<u64, usize>,
    /// For each item, the index of the previous item of its page.
    previous: Vec<Option<usize>>,
}

impl PageIndex {
    /// The number of items that are indexed.
    pub(super) fn len(&self) -> usize {
        self.previous.len()
    }

    /// Indexes the list's next item, which belongs to `page`.
    pub(super) fn push(&mut self, page: u64) {
        let previous = self.last_of_page.insert(page, self.len());
        self.previous.push(previous);
    }

    /// The indexes of the items of `page`, the latest first.
    pub(super) fn indexes_of(&self, page: u64) -> impl Iterator<Item = usize> {
        let last = self.last_of_page.get(&page).copied();
        std::iter::successors(last, |&index| self.previous[index])
    }
}

#[cfg(test)]
mod tests {
    use pcmdimm_media::aging::mix_hash;

    use super::*;

    #[test]
    fn a_line_set_holds_the_union_of_its_ranges() {
        let mut set = LineSet::default();
        let mut expected = [false; 420];
        for step in 0..60 {
            let start = mix_hash(step, 1) % 400;
            let end = start + 1 + mix_hash(step, 2) % 20;
            set.insert(start..end);
            expected[start as usize..end as usize].fill(true);
            assert!((0..420).map(|line| set.contains(line)).eq(expected));
        }
    }
}
