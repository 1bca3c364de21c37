//! The address decoder, which maps each line of the media to one of N sets.

use serde::{Deserialize, Serialize};

/// The base-2 logarithm of the longest run, which is longer than any array.
pub(super) const MAX_RUN_SHIFT: u32 = 62;

/// How addresses are grouped into sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DecoderKind {
    /// Ranges of consecutive addresses.
    Contiguous,
    /// Every Nth line.
    Interleaved,
    /// The lines that agree in some of their address bits.
    AddressBits,
    /// Neighbouring rows of a bank.
    Row,
    /// One column of neighbouring rows of a bank.
    Column,
    /// Both a row set and a column set, with their counts weighted.
    RowColumn,
    /// For the read sets only: the decoder of the write sets.
    Same,
}

/// The dimensions of the array. Consecutive rows are in consecutive banks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ArrayGeometry {
    pub line_count: u64,
    pub lines_per_row: u64,
    pub bank_count: u64,
}

impl ArrayGeometry {
    /// The number of lines in one row of every bank.
    fn lines_per_stripe(&self) -> u64 {
        self.lines_per_row * self.bank_count
    }

    fn rows_per_bank(&self) -> u64 {
        self.line_count.div_ceil(self.lines_per_stripe())
    }
}

/// One mapping from lines to sets. `shift` and `mask` apply to line numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SetDecoder {
    Contiguous { shift: u32 },
    Interleaved { set_count: u64 },
    AddressBits { mask: u64 },
    Row { rows_per_set: u64 },
    Column { rows_per_set: u64 },
}

impl SetDecoder {
    /// Returns the decoders for `kind`. `lines_per_set` is a power of two, and `mask` selects the
    /// bits of a line number for [`DecoderKind::AddressBits`].
    pub(super) fn for_kind(
        kind: DecoderKind,
        lines_per_set: u64,
        mask: u64,
        geometry: &ArrayGeometry,
    ) -> Vec<Self> {
        let row = Self::Row {
            rows_per_set: lines_per_set.div_ceil(geometry.lines_per_row),
        };
        let column = Self::Column {
            rows_per_set: lines_per_set,
        };
        match kind {
            DecoderKind::Contiguous | DecoderKind::Same => {
                vec![Self::Contiguous {
                    shift: lines_per_set.ilog2(),
                }]
            }
            DecoderKind::Interleaved => {
                vec![Self::Interleaved {
                    set_count: geometry.line_count.div_ceil(lines_per_set),
                }]
            }
            DecoderKind::AddressBits => {
                vec![Self::AddressBits {
                    mask: mask & (geometry.line_count.next_power_of_two() - 1),
                }]
            }
            DecoderKind::Row => vec![row],
            DecoderKind::Column => vec![column],
            DecoderKind::RowColumn => vec![row, column],
        }
    }

    /// Returns the index of the usage-tracking set that contains `line`.
    #[inline]
    pub(super) fn set_index(&self, line: u64, geometry: &ArrayGeometry) -> u64 {
        match *self {
            Self::Contiguous { shift } => line >> shift,
            Self::Interleaved { set_count } => line % set_count,
            Self::AddressBits { mask } => extract_bits(line, mask),
            Self::Row { rows_per_set } => {
                line / geometry.lines_per_stripe() / rows_per_set * geometry.bank_count
                    + line / geometry.lines_per_row % geometry.bank_count
            }
            Self::Column { rows_per_set } => {
                line / geometry.lines_per_stripe() / rows_per_set * geometry.lines_per_stripe()
                    + line % geometry.lines_per_stripe()
            }
        }
    }

    /// Returns a power of two such that each aligned run of that many consecutive lines is in one
    /// set.
    pub(super) fn run_length(&self, geometry: &ArrayGeometry) -> u64 {
        match *self {
            Self::Contiguous { shift } => 1 << shift,
            Self::Interleaved { .. } | Self::Column { .. } => 1,
            Self::AddressBits { mask } => 1 << mask.trailing_zeros().min(MAX_RUN_SHIFT),
            Self::Row { .. } => 1 << geometry.lines_per_row.trailing_zeros(),
        }
    }

    pub(super) fn set_count(&self, geometry: &ArrayGeometry) -> u64 {
        match *self {
            Self::Contiguous { shift } => geometry.line_count.div_ceil(1 << shift),
            Self::Interleaved { set_count } => set_count,
            Self::AddressBits { mask } => 1 << mask.count_ones(),
            Self::Row { rows_per_set } => {
                geometry.rows_per_bank().div_ceil(rows_per_set) * geometry.bank_count
            }
            Self::Column { rows_per_set } => {
                geometry.rows_per_bank().div_ceil(rows_per_set) * geometry.lines_per_stripe()
            }
        }
    }

    /// The number of lines in a set. Only the last sets of the media can have fewer.
    pub(super) fn lines_per_set(&self, geometry: &ArrayGeometry) -> u64 {
        match *self {
            Self::Contiguous { shift } => geometry.line_count.min(1 << shift),
            Self::Interleaved { .. } | Self::AddressBits { .. } => {
                geometry.line_count.div_ceil(self.set_count(geometry))
            }
            Self::Row { rows_per_set } => {
                rows_per_set.min(geometry.rows_per_bank()) * geometry.lines_per_row
            }
            Self::Column { rows_per_set } => rows_per_set.min(geometry.rows_per_bank()),
        }
    }
}

/// Packs the bits of `value` that `mask` selects into the low bits, like x86's `pext`.
fn extract_bits(value: u64, mut mask: u64) -> u64 {
    let mut packed = 0;
    let mut width = 0;
    while mask != 0 {
        let low = mask.trailing_zeros();
        let field = (1 << (mask >> low).trailing_ones()) - 1;
        packed |= (value >> low & field) << width;
        width += field.count_ones();
        mask &= !(field << low);
    }
    packed
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL_ARRAY: ArrayGeometry = ArrayGeometry {
        line_count: 4096,
        lines_per_row: 32,
        bank_count: 4,
    };

    fn lines_in_same_set(kind: DecoderKind, lines_per_set: u64, line: u64) -> Vec<u64> {
        let decoder = SetDecoder::for_kind(kind, lines_per_set, 0b1111_1011_0111, &SMALL_ARRAY)[0];
        let set = decoder.set_index(line, &SMALL_ARRAY);
        (0..SMALL_ARRAY.line_count)
            .filter(|&other| decoder.set_index(other, &SMALL_ARRAY) == set)
            .collect()
    }

    #[test]
    fn twenty_four_address_bits_make_16384_sets_of_1024() {
        let geometry = ArrayGeometry {
            line_count: 1 << 24,
            ..SMALL_ARRAY
        };
        for kind in [
            DecoderKind::Contiguous,
            DecoderKind::Interleaved,
            DecoderKind::RowColumn,
        ] {
            for decoder in SetDecoder::for_kind(kind, 1024, 0, &geometry) {
                assert_eq!(
                    (
                        decoder.set_count(&geometry),
                        decoder.lines_per_set(&geometry)
                    ),
                    (16_384, 1024)
                );
            }
        }
    }

    #[test]
    fn each_kind_groups_the_lines_that_it_is_named_for() {
        assert_eq!(
            lines_in_same_set(DecoderKind::Contiguous, 4, 5),
            [4, 5, 6, 7]
        );
        assert_eq!(
            lines_in_same_set(DecoderKind::Interleaved, 4, 5),
            [5, 1029, 2053, 3077]
        );
        assert_eq!(
            lines_in_same_set(DecoderKind::AddressBits, 4, 5),
            [5, 13, 69, 77]
        );
        assert_eq!(
            lines_in_same_set(DecoderKind::Column, 4, 5),
            [5, 133, 261, 389]
        );
        assert_eq!(
            lines_in_same_set(DecoderKind::Row, 64, 33),
            Vec::from_iter((32..64).chain(160..192))
        );
    }

    #[test]
    fn sets_have_equal_sizes_are_numbered_densely_and_constant_over_a_run() {
        use DecoderKind::*;
        for kind in [Contiguous, Interleaved, AddressBits, RowColumn] {
            for decoder in SetDecoder::for_kind(kind, 16, 0b1100_1100, &SMALL_ARRAY) {
                let mut sizes = vec![0; decoder.set_count(&SMALL_ARRAY) as usize];
                for line in 0..SMALL_ARRAY.line_count {
                    let set = decoder.set_index(line, &SMALL_ARRAY);
                    assert_eq!(
                        set,
                        decoder.set_index(
                            line & !(decoder.run_length(&SMALL_ARRAY) - 1),
                            &SMALL_ARRAY
                        )
                    );
                    sizes[set as usize] += 1;
                }
                assert!(
                    sizes
                        .iter()
                        .all(|&size| size == decoder.lines_per_set(&SMALL_ARRAY)),
                    "{decoder:?}"
                );
            }
        }
    }
}
