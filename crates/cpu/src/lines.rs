//! Splits a range of bytes into cache lines.

use pcmdimm_units::LINE_SIZE;

/// Returns the addresses of the lines that `len` bytes at `address` touch.
#[inline]
pub fn iter_line_addresses(address: u64, len: u64) -> impl Iterator<Item = u64> {
    let first = address / LINE_SIZE;
    let end = if len == 0 {
        first
    } else {
        address.saturating_add(len - 1) / LINE_SIZE + 1
    };
    (first..end).map(|line| line * LINE_SIZE)
}

/// Returns the address and the length of each line's part of the bytes from `start` to `end`.
#[inline]
pub fn split_at_lines(start: u64, end: u64) -> impl Iterator<Item = (u64, u64)> {
    iter_line_addresses(start, end - start).map(move |line| {
        let address = line.max(start);
        (
            address,
            (end - address).min(LINE_SIZE - address % LINE_SIZE),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn access_touches_every_line_that_it_overlaps() {
        assert_eq!(Vec::from_iter(iter_line_addresses(60, 8)), [0, 64]);
        assert_eq!(Vec::from_iter(iter_line_addresses(64, 64)), [64]);
        assert_eq!(iter_line_addresses(70, 0).count(), 0);
        assert_eq!(iter_line_addresses(u64::MAX, 8).count(), 1);
    }

    #[test]
    fn range_is_split_at_line_boundaries() {
        assert_eq!(
            Vec::from_iter(split_at_lines(60, 130)),
            [(60, 4), (64, 64), (128, 2)]
        );
    }
}
