//! The static address randomizer of Start-Gap: a Feistel network, which is invertible without a
//! table.

use pcmdimm_media::aging::mix_hash;

/// A seeded permutation of the numbers below `count`.
#[derive(Clone, Debug)]
pub(super) struct FeistelPermutation {
    count: u64,
    half_bits: u32,
    round_keys: [u64; 3],
}

impl FeistelPermutation {
    pub(super) fn new(count: u64, seed: u64) -> Self {
        Self {
            count,
            half_bits: count.next_power_of_two().ilog2().div_ceil(2),
            round_keys: [0, 1, 2].map(|round| mix_hash(!seed, round)),
        }
    }

    #[inline]
    pub(super) fn permute(&self, number: u64) -> u64 {
        self.cycle_walk(number, self.round_keys)
    }

    /// The inverse of [`permute`](Self::permute).
    pub(super) fn invert(&self, number: u64) -> u64 {
        let [first, second, third] = self.round_keys;
        self.cycle_walk(number, [third, second, first])
    }

    /// Applies the network, whose domain is a power of four, until the result is below `count`.
    #[inline]
    fn cycle_walk(&self, mut number: u64, round_keys: [u64; 3]) -> u64 {
        let half_mask = (1 << self.half_bits) - 1;
        loop {
            let mut left = number >> self.half_bits;
            let mut right = number & half_mask;
            for key in round_keys {
                left ^= mix_hash(key, right) & half_mask;
                std::mem::swap(&mut left, &mut right);
            }
            number = right << self.half_bits | left;
            if number < self.count {
                return number;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permutation_is_in_range_and_invertible_for_any_count() {
        for count in [1, 2, 3, 64, 100, 1025] {
            let permutation = FeistelPermutation::new(count, 7);
            for number in 0..count {
                assert!(permutation.permute(number) < count);
                assert_eq!(permutation.invert(permutation.permute(number)), number);
            }
        }
    }

    #[test]
    fn adjacent_numbers_are_separated() {
        let permutation = FeistelPermutation::new(1 << 16, 0);
        let distance_to_next = |number| {
            permutation
                .permute(number)
                .abs_diff(permutation.permute(number + 1))
        };
        assert!(
            (0..1000)
                .filter(|&number| distance_to_next(number) < 256)
                .count()
                < 30
        );
    }
}
