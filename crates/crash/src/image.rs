//! The contents of the memory after a crash.

use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use crate::recording::{Pages, to_range};

/// The contents of memory after a power cut, and the workload's output up to that moment.
#[derive(Clone, Debug)]
pub struct CrashImage<'a> {
    base: &'a Pages,
    changed: Pages,
    progress: &'a [u8],
}

impl<'a> CrashImage<'a> {
    pub(crate) fn new(base: &'a Pages, progress: &'a [u8]) -> Self {
        Self {
            base,
            changed: Pages::new(),
            progress,
        }
    }

    /// The memory before the workload.
    pub(crate) fn base(&self) -> &'a Pages {
        self.base
    }

    /// Stores `bytes` at `address`. They must not cross a page boundary.
    pub(crate) fn write(&mut self, address: u64, bytes: &[u8]) {
        let offset = address % PAGE_SIZE;
        let start = address - offset;
        let page = self
            .changed
            .entry(start)
            .or_insert_with(|| get_page_or_zeros(self.base, start).into());
        page[to_range(offset, bytes.len())].copy_from_slice(bytes);
    }

    /// The lines that the workload had printed before the cut.
    pub fn progress(&self) -> &'a [u8] {
        self.progress
    }

    /// Returns the 64 bytes of the cache line that contains `address`.
    pub fn get_line(&self, address: u64) -> &[u8] {
        let offset = address % PAGE_SIZE;
        &self.get_page(address - offset)[to_range(offset - offset % LINE_SIZE, LINE_LEN)]
    }

    /// Iterates over 4 KiB pages and their addresses, in ascending order. Other pages are zeros.
    pub fn iter_pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let mut addresses: Vec<u64> = self
            .base
            .keys()
            .chain(self.changed.keys())
            .copied()
            .collect();
        addresses.sort();
        addresses.dedup();
        addresses
            .into_iter()
            .map(|address| (address, self.get_page(address)))
    }

    /// Iterates over the pages that differ from the memory before the workload.
    pub(crate) fn iter_changed_pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let pages = self
            .changed
            .iter()
            .map(|(&address, page)| (address, &**page));
        pages.filter(|&(address, page)| page != get_page_or_zeros(self.base, address))
    }

    fn get_page(&self, address: u64) -> &[u8] {
        get_page_or_zeros(
            if self.changed.contains_key(&address) {
                &self.changed
            } else {
                self.base
            },
            address,
        )
    }
}

fn get_page_or_zeros(pages: &Pages, address: u64) -> &[u8] {
    pages.get(&address).map_or(&[0; PAGE_LEN], |page| page)
}
