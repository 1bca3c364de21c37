//! The caches and their prefetchers. The caches store tags and no data.

pub(super) mod lru_table;
pub(super) mod prefetcher;
pub(super) mod private;
mod ram_bandwidth;
pub(super) mod shared;
