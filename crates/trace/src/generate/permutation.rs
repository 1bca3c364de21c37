//! A pseudorandom permutation that is computed in constant memory.

/// A seeded permutation of `0..count`.
#[derive(Clone, Debug)]
pub(super) struct RandomPermutation {
    count: u64,
    bit_count: u32,
    keys: [u64; 4],
}

impl RandomPermutation {
    pub(super) fn new(count: u64, rng: &mut fastrand::Rng) -> Self {
        let bit_count = count.next_power_of_two().trailing_zeros().max(1);
        Self {
            count,
            bit_count,
            keys: std::array::from_fn(|_| rng.u64(..)),
        }
    }

    /// Returns the element at `index`. The rounds permute the enclosing power of two, and repeat
    /// until the value is below `count` (cycle walking).
    pub(super) fn permute(&self, index: u64) -> u64 {
        let mask = (1 << self.bit_count) - 1;
        let mut value = index;
        loop {
            for key in self.keys {
                value = value.wrapping_add(key).wrapping_mul(key >> 7 | 1) & mask;
                value ^= value >> self.bit_count.div_ceil(2);
            }
            if value < self.count {
                return value;
            }
        }
    }
}
