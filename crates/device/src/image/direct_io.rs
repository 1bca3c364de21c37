//! Whole-page I/O on a mapped image, which bypasses the cache and copies each page only once.
//!
//! A page of a write request goes straight to a data page, and the journal only links to that. When
//! the model moves a page, as from near memory to the cells, both keys share the data page. Both
//! cases are recognized by the host address of the buffer that the model passes.

use std::mem;
use std::ops::Range;

use pcmdimm_media::storage::is_zero;
use pcmdimm_units::PAGE_LEN;

use super::error::Result;
use super::file::PageLink;
use super::index::PageKey;
use super::store::PageStore;

/// A page that the model read into a buffer, or wrote from it.
#[derive(Clone, Copy, Debug)]
struct PageTransfer {
    key: PageKey,
    buffer_address: usize,
}

#[derive(Debug, Default)]
pub(super) struct DirectIo {
    /// The last two transfers, newest first. The next write from one of their buffers is probably
    /// a copy of the same page.
    recent_transfers: [Option<PageTransfer>; 2],
    /// The host addresses of the data of the request that is being submitted.
    request_addresses: Range<usize>,
    /// The links to the leading pages of that data that have been stored so far.
    request_links: Vec<PageLink>,
}

/// Returns the host memory addresses that `data` occupies.
fn get_address_range(data: &[u8]) -> Range<usize> {
    let start = data.as_ptr().addr();
    start..start + data.len()
}

impl DirectIo {
    /// Starts to track the pages of `data`, which must not change before [`Self::finish_request`].
    pub(super) fn begin_request(&mut self, data: &[u8]) {
        self.request_addresses = get_address_range(data);
        self.request_links.clear();
        self.recent_transfers = Default::default();
    }

    /// Stops tracking, and returns the links to the stored pages of `data`. Returns `None` unless
    /// `data` is the buffer given to `begin_request` and each of its pages was stored whole.
    pub(super) fn finish_request(&mut self, data: &[u8]) -> Option<&[PageLink]> {
        let was_tracked = mem::take(&mut self.request_addresses) == get_address_range(data);
        let is_stored = !data.is_empty() && self.request_links.len() * PAGE_LEN == data.len();
        (was_tracked && is_stored).then_some(&self.request_links)
    }

    /// Reads the page `key` into `buffer`, bypassing the cache, and records the transfer so that a
    /// write from the same buffer can share the page.
    pub(super) fn read_page(
        &mut self,
        store: &mut PageStore,
        key: PageKey,
        buffer: &mut [u8],
    ) -> Result<()> {
        let link = store.find_link(key)?.unwrap_or_default();
        self.record_transfer(key, buffer);
        store.file.read_page_mapped(link, buffer)
    }

    /// Stores `page` under `key`, bypassing the cache. If it is the next page of the tracked
    /// request's data, also pins it and keeps its link for the journal.
    pub(super) fn write_page(
        &mut self,
        store: &mut PageStore,
        key: PageKey,
        page: &[u8],
    ) -> Result<()> {
        let link = self.store_page(store, key, page)?;
        self.record_transfer(key, page);
        let next_address = self.request_addresses.start + self.request_links.len() * PAGE_LEN;
        if page.as_ptr().addr() == next_address && next_address < self.request_addresses.end {
            store.pin_page(link);
            self.request_links.push(link);
        }
        Ok(())
    }

    /// Records that `buffer` holds the page `key`, in place of the older of the two recent
    /// transfers.
    fn record_transfer(&mut self, key: PageKey, buffer: &[u8]) {
        let transfer = PageTransfer {
            key,
            buffer_address: buffer.as_ptr().addr(),
        };
        self.recent_transfers = [Some(transfer), self.recent_transfers[0]];
    }

    /// Stores `page` under `key`, and returns its link. A page of zeros gets the null link, and an
    /// unchanged copy from the buffer of a recent transfer shares that transfer's page if possible.
    fn store_page(&self, store: &mut PageStore, key: PageKey, page: &[u8]) -> Result<PageLink> {
        if is_zero(page) {
            store.remove(key)?;
            return Ok(PageLink::default());
        }
        let mut transfers = self.recent_transfers.into_iter().flatten();
        let source = transfers.find(|transfer| transfer.buffer_address == page.as_ptr().addr());
        if let Some(source) = source
            && let Some(link) = store.share_if_equal(source.key, key, page)?
        {
            return Ok(link);
        }
        store.write_page(key, page)
    }
}
