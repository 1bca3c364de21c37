//! The unit in which data is copied.

use std::ops::Range;

pub(super) const CHUNK_SIZE: u64 = 1 << 20;

/// Splits `range` into chunks of at most [`CHUNK_SIZE`], each as its start and its length.
pub(super) fn split_into_chunks(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let end = range.end;
    range
        .step_by(CHUNK_SIZE as usize)
        .map(move |start| (start, CHUNK_SIZE.min(end - start) as usize))
}
