//! The error pattern of a line.

use std::ops::BitOr;

use pcmdimm_units::{LINE_LEN, LINE_SIZE};

/// The set of the bits of one line that are read wrongly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BitFlips([u64; 8]);

impl BitFlips {
    pub(super) const BITS: u32 = LINE_SIZE as u32 * 8;
    /// The empty set.
    pub const NONE: Self = Self([0; 8]);

    /// Returns the number of flipped bits.
    pub fn bit_count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// Inverts these bits in `line`.
    pub fn apply_to(&self, line: &mut [u8; LINE_LEN]) {
        let masks = self.0.iter().flat_map(|word| word.to_le_bytes());
        for (byte, mask) in line.iter_mut().zip(masks) {
            *byte ^= mask;
        }
    }

    /// Adds bit number `bit`, modulo the 512 bits of a line, to the set.
    pub(super) fn insert(&mut self, bit: u32) {
        self.0[(bit % Self::BITS / 64) as usize] |= 1 << (bit % 64);
    }
}

impl BitOr for BitFlips {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] | other.0[index]))
    }
}
