//! The backing store for the model's data and tables. The model does no I/O itself: the caller
//! supplies a [`Storage`].

mod memory;
mod page_map;
mod sparse_groups;
mod stored_table;

use std::ops::Range;

use pcmdimm_units::PAGE_LEN;
use prefetch_index::prefetch_index;

pub use memory::{MemoryStorage, NullStorage};
pub use page_map::PageMap;
pub use stored_table::{SparseArray, StoredTable};

/// The line size of the host's caches.
const HOST_LINE_SIZE: usize = 64;

/// One of the independent, sparse address spaces of a [`Storage`].
///
/// The numbers are part of the image format. Those from 128 up are free for the model's callers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Space(pub u8);

impl Space {
    /// The contents of the media's cells.
    pub const CELLS: Self = Self(0);
    /// The write count of each line of the media.
    pub(crate) const WRITE_COUNTS: Self = Self(1);
    /// The contents of near memory.
    pub const NEAR_DATA: Self = Self(2);
    /// The tags and dirty bits of the near-memory cache.
    pub const NEAR_TAGS: Self = Self(3);
    /// The controller's registers.
    pub const REGISTERS: Self = Self(4);
    /// The tags and dirty bits of pinned memory.
    pub const PINNED_TAGS: Self = Self(5);
    /// The tags and dirty bits of the write buffer.
    pub const WRITE_BUFFER_TAGS: Self = Self(6);
    /// For each word of the media, the write count of its line minus its own.
    pub(crate) const WORD_LAGS: Self = Self(7);
}

/// Sparse byte storage with up to 256 address spaces. Unwritten bytes read as zero.
///
/// The methods return no errors. An implementation that can fail records its first error, which
/// its owner must check before it reports a completion.
pub trait Storage {
    /// Fills `buffer` from `offset` in `space`.
    fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]);

    /// Stores `data` at `offset` in `space`.
    fn write(&mut self, space: Space, offset: u64, data: &[u8]);

    /// Sets `len` bytes at `offset` to zero, and frees the whole pages in that range.
    fn zero_range(&mut self, space: Space, offset: u64, len: u64);

    /// Returns the numbers of the pages of `space` that may be nonzero, in ascending order.
    fn list_pages(&mut self, space: Space) -> Vec<u64>;

    /// Returns whether reads return the written data. If not, the model skips copying data.
    fn retains_data(&self) -> bool {
        true
    }

    /// Hints that the mapping of `offset`, and `len` bytes from there, will be accessed soon.
    fn prefetch(&mut self, _space: Space, _offset: u64, _len: usize) {}

    /// Returns whether [`try_alias_page`](Self::try_alias_page) usually succeeds.
    fn can_alias(&self) -> bool {
        false
    }

    /// Copies 4 KiB between two (space, offset) locations if that needs no access to the data.
    /// Returns whether it has copied them.
    fn try_alias_page(&mut self, _from: (Space, u64), _to: (Space, u64)) -> bool {
        false
    }
}

impl<S: Storage + ?Sized> Storage for Box<S> {
    fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]) {
        (**self).read(space, offset, buffer);
    }

    fn write(&mut self, space: Space, offset: u64, data: &[u8]) {
        (**self).write(space, offset, data);
    }

    fn zero_range(&mut self, space: Space, offset: u64, len: u64) {
        (**self).zero_range(space, offset, len);
    }

    fn list_pages(&mut self, space: Space) -> Vec<u64> {
        (**self).list_pages(space)
    }

    fn retains_data(&self) -> bool {
        (**self).retains_data()
    }

    fn prefetch(&mut self, space: Space, offset: u64, len: usize) {
        (**self).prefetch(space, offset, len);
    }

    fn can_alias(&self) -> bool {
        (**self).can_alias()
    }

    fn try_alias_page(&mut self, from: (Space, u64), to: (Space, u64)) -> bool {
        (**self).try_alias_page(from, to)
    }
}

/// Returns whether all `bytes` are zero. Comparing slices is much faster than a loop over bytes.
#[inline]
pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; PAGE_LEN] = [0; PAGE_LEN];
    bytes
        .chunks(PAGE_LEN)
        .all(|chunk| *chunk == ZEROS[..chunk.len()])
}

/// Splits `len` bytes at address `start` at each multiple of `chunk_size`, a power of two.
///
/// Yields the address of each chunk, and its index range within the `len` bytes.
#[inline]
pub fn split_chunks(
    start: u64,
    len: usize,
    chunk_size: u64,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let address = start + end as u64;
        let chunk_len =
            (chunk_size - (address & (chunk_size - 1))).min((len - end) as u64) as usize;
        end += chunk_len;
        (chunk_len > 0).then_some((address, end - chunk_len..end))
    })
}

/// Prefetches `len` bytes at `start` into the host's cache. The pointer need not be valid.
#[inline]
pub fn prefetch_bytes(start: *const u8, len: usize) {
    // `prefetch_index` accepts any index, so an empty slice serves as the base of all addresses.
    let base: &[u8] = &[];
    let first_index = start.addr().wrapping_sub(base.as_ptr().addr());
    for offset in (0..len).step_by(HOST_LINE_SIZE) {
        prefetch_index(base, first_index.wrapping_add(offset));
    }
}
