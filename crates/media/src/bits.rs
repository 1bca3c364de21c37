//! Operations on 64-bit masks, such as one with a bit for each line of a row.

/// Returns a mask of `count` consecutive bits (1 to 64) that starts at bit `first`.
#[inline(always)]
pub fn bit_range_mask(first: u64, count: u64) -> u64 {
    (u64::MAX >> (64 - count)) << first
}

/// Returns whether bit `index` of `mask` is set.
#[inline(always)]
pub fn is_bit_set(mask: u64, index: usize) -> bool {
    mask >> index & 1 == 1
}

/// Iterates over the indexes of the set bits of `mask`, in ascending order.
#[inline]
pub fn iter_set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        index
    })
}

/// Like `u64::count_ones`, with a fast path for a mask with at most one bit set. That is the common
/// case, and baseline x86-64 has no `popcnt` instruction.
#[inline(always)]
pub fn count_set_bits(mask: u64) -> u32 {
    #[inline(never)]
    fn count_out_of_line(mask: u64) -> u32 {
        mask.count_ones()
    }
    if mask & mask.wrapping_sub(1) == 0 {
        u32::from(mask != 0)
    } else {
        count_out_of_line(mask)
    }
}
