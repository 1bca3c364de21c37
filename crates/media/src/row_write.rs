//! Which cells an array write programs. Wear and write energy are computed from this.

use crate::MediaAddress;
use crate::bits::{is_bit_set, iter_set_bits};
use crate::line::ALL_WORDS;

/// The difference between a line's old and new data, as found by a pre-read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LineChange {
    /// The XOR of the old and the new data.
    pub flipped_bits: [u64; 8],
    /// The mask of the words whose new data is unknown, and is assumed to be uniformly random.
    pub unknown_words: u16,
    /// The fraction of the cells that have drifted, and are programmed even if they are unchanged.
    pub drifted_fraction: f32,
}

impl LineChange {
    /// Combines this change with a `later` one. A bit that both flip is unchanged.
    pub(crate) fn merge(&mut self, later: &Self) {
        for (bits, later_bits) in self.flipped_bits.iter_mut().zip(later.flipped_bits) {
            *bits ^= later_bits;
        }
        self.unknown_words |= later.unknown_words;
        self.drifted_fraction = self.drifted_fraction.max(later.drifted_fraction);
    }

    /// Returns the fraction of the cells in the word mask `words` that must be programmed.
    pub fn programmed_fraction(&self, words: u16, bits_per_cell: u8) -> f64 {
        let changed_fraction_of_word = |word: usize| {
            let bits = (self.flipped_bits[word / 2] >> (word % 2 * 32)) as u32;
            if is_bit_set(self.unknown_words.into(), word) {
                1.0 - 1.0 / f64::from(1u8 << bits_per_cell)
            } else if bits_per_cell == 1 {
                f64::from(bits.count_ones()) / 32.0
            } else {
                f64::from(((bits | bits >> 1) & 0x5555_5555).count_ones()) / 16.0
            }
        };
        let sum: f64 = iter_set_bits(words.into())
            .map(changed_fraction_of_word)
            .sum();
        let changed_fraction = sum / f64::from(words.count_ones().max(1));
        changed_fraction + (1.0 - changed_fraction) * f64::from(self.drifted_fraction)
    }
}

/// The part of one line that an array write programmed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LineWrite {
    /// The mask of the written words.
    pub words: u16,
    /// The fraction of the cells in `words` that were programmed.
    pub programmed_fraction: f64,
}

/// An array write of one row. Each mask has one bit for each line of the row.
#[derive(Clone, Debug, PartialEq)]
pub struct RowWrite {
    /// The address of the row's first byte.
    pub row: MediaAddress,
    /// The lines that were programmed. Without partial writes, this includes clean lines.
    pub programmed_lines: u64,
    /// The lines that were dirty in the row buffer.
    pub dirty_lines: u64,
    /// The lines whose write count increased. It is final only after
    /// [`WriteCounts::record_row_write`](crate::WriteCounts::record_row_write).
    pub worn_lines: u64,
    /// The lines that were programmed only because of maintenance.
    pub maintenance_lines: u64,
    /// Indexed by line. Empty if only whole lines were programmed.
    pub(crate) line_writes: Vec<LineWrite>,
}

impl RowWrite {
    /// Returns whether every cell of each programmed line was programmed.
    #[inline]
    pub fn has_only_whole_lines(&self) -> bool {
        self.line_writes.is_empty()
    }

    /// Returns the programmed part of line `index` of the row.
    #[inline]
    pub fn get_line_write(&self, index: usize) -> LineWrite {
        self.line_writes.get(index).copied().unwrap_or(LineWrite {
            words: ALL_WORDS,
            programmed_fraction: 1.0,
        })
    }
}
