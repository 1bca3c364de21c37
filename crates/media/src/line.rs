//! Address arithmetic for 64 B lines and their 4 B words.

use std::ops::Range;

use pcmdimm_units::{LINE_LEN, LINE_SIZE};

/// Bytes in a word, the smallest unit of a partial write.
pub const WORD_SIZE: u64 = 4;
/// Words in a line.
pub const WORDS_PER_LINE: usize = (LINE_SIZE / WORD_SIZE) as usize;
/// The word mask of a whole line.
pub const ALL_WORDS: u16 = u16::MAX;

/// Returns the mask of the words that `len` bytes at `offset` within a line overlap.
#[inline]
pub fn word_mask(offset: u64, len: u64) -> u16 {
    let first_word = offset / WORD_SIZE;
    let last_word = (offset + len - 1) / WORD_SIZE;
    (ALL_WORDS >> (WORDS_PER_LINE as u64 - 1 - last_word)) & (ALL_WORDS << first_word)
}

/// Returns whether `len` bytes at `address` are exactly one aligned line.
#[inline(always)]
pub fn is_single_line(address: u64, len: usize) -> bool {
    len == LINE_LEN && address.is_multiple_of(LINE_SIZE)
}

/// Like [`split_chunks`](crate::storage::split_chunks), for a `chunk_size` of at least one line.
///
/// Where the compiler knows that the range lies within one line, it removes the caller's loop.
#[inline(always)]
pub fn split_line_chunks(
    start: u64,
    len: usize,
    chunk_size: u64,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let is_within_line = start % LINE_SIZE + len as u64 <= LINE_SIZE;
    let mut end = 0;
    std::iter::from_fn(
        #[inline(always)]
        move || {
            let offset = end;
            let address = start + offset as u64;
            let max_len = (chunk_size - (address & (chunk_size - 1))) as usize;
            end = if is_within_line {
                len
            } else {
                len.min(offset + max_len)
            };
            (offset < len).then_some((address, offset..end))
        },
    )
}
