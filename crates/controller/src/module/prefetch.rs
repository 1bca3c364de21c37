//! Prefetches the model's state for upcoming long requests into the host processor's cache.

use pcmdimm_media::{MediaAddress, Space, Storage};
use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use crate::Region;
use crate::data_path::DataPath;
use crate::system::MemorySystem;

/// A request of a page or more that the caller will submit soon.
#[derive(Clone, Copy)]
pub(super) struct UpcomingRequest {
    pub address: u64,
    pub is_read: bool,
}

/// A pipeline of two stages: it prefetches a request's tags, and one call later the data that those
/// tags point to.
#[derive(Default)]
pub(super) struct PagePrefetcher {
    /// The request whose tags were prefetched by the previous call.
    pending: Option<UpcomingRequest>,
}

impl PagePrefetcher {
    /// Prefetches the tags of `request`, and the data of the previous request.
    pub(super) fn push_request(
        &mut self,
        system: &mut MemorySystem,
        storage: &mut dyn Storage,
        request: UpcomingRequest,
    ) {
        let path = &system.data_path;
        let region = path
            .decode_table
            .find_region(request.address, PAGE_SIZE, false);
        let previous = self.pending.take();
        if matches!(region, Ok(Region::Far | Region::Block)) {
            path.near.prefetch_page_tags(request.address);
            self.pending = Some(request);
        }
        if let Some(previous) = previous {
            prefetch_data(system, storage, previous);
        }
    }
}

/// Prefetches the pages and counters that `request` is predicted to access. A length of 0
/// prefetches only the storage's index entry for a page.
fn prefetch_data(system: &mut MemorySystem, storage: &mut dyn Storage, request: UpcomingRequest) {
    let UpcomingRequest { address, is_read } = request;
    let DataPath { near, far, .. } = &mut system.data_path;
    let prediction = near.predict_lookup(storage, address);
    if let Some(offset) = prediction.dram_offset {
        let is_moved = prediction.is_hit || prediction.victim_address.is_some();
        let is_copied = (is_read && prediction.is_hit) || (is_moved && !storage.can_alias());
        storage.prefetch(
            Space::NEAR_DATA,
            offset,
            if is_copied { PAGE_LEN } else { 0 },
        );
    }
    if is_read && !prediction.is_hit {
        let media_address = far.to_media_address(storage, address);
        storage.prefetch(Space::CELLS, media_address, PAGE_LEN);
    }
    let uncached_write = (!is_read && prediction.dram_offset.is_none()).then_some(address);
    if let Some(written_address) = prediction.victim_address.or(uncached_write) {
        let media_address = far.to_media_address(storage, written_address);
        let write_counts = &far.array.write_counts;
        write_counts.prefetch_page(MediaAddress(media_address));
        far.write_profile.prefetch_page(written_address / LINE_SIZE);
        storage.prefetch(Space::CELLS, media_address, 0);
    }
}
