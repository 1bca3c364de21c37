//! The area of one 16 MiB bank, in squared feature sizes (F²).
//!
//! The model is equations 1 and 2 of Lee, Ipek, Mutlu and Burger, "Architecting Phase Change Memory
//! as a Scalable DRAM Alternative" (ISCA 2009).

use pcmdimm_units::{LINE_SIZE, Size};

use crate::PartialWrites;
use crate::line::WORD_SIZE;

const BITS_PER_BANK: f64 = 16.0 * 1024.0 * 1024.0 * 8.0;
const DRAM_CELL_AREA: f64 = 6.0;
/// The area of one transistor of a datapath circuit.
const TRANSISTOR_AREA: f64 = 62.5;
const DRAM_SENSE_AMPLIFIER_AREA: f64 = 14.0 * TRANSISTOR_AREA;
const PCM_SENSE_AMPLIFIER_AREA: f64 = 44.0 * TRANSISTOR_AREA;
const LATCH_AREA: f64 = 8.0 * TRANSISTOR_AREA;
const PASS_GATE_AREA: f64 = 2.0 * TRANSISTOR_AREA;
const DECODER_GATE_AREA: f64 = 250.0;

/// Returns the area of a DRAM bank with one row buffer, which is the budget for PCM designs.
pub fn dram_area(buffer_width: Size) -> f64 {
    BITS_PER_BANK * DRAM_CELL_AREA + (buffer_width.bytes() * 8) as f64 * DRAM_SENSE_AMPLIFIER_AREA
}

/// Returns the area of a PCM bank with `buffer_rows` row buffers and cells of `area_per_bit` F².
pub fn pcm_area(buffer_width: Size, buffer_rows: u32, area_per_bit: f64) -> f64 {
    let row_bits = (buffer_width.bytes() * 8) as f64;
    // Each row's select signal is an AND of log2(buffer_rows) inputs, built from two-input gates.
    let gate_count = buffer_rows
        .max(1)
        .next_power_of_two()
        .ilog2()
        .saturating_sub(1);
    let buffer_area = row_bits * LATCH_AREA + f64::from(gate_count) * DECODER_GATE_AREA;
    BITS_PER_BANK * area_per_bit
        + row_bits * PCM_SENSE_AMPLIFIER_AREA
        + f64::from(buffer_rows) * buffer_area
}

/// Returns the area that partial writes add to a bank (section 5.1): a latch for each dirty bit,
/// and the pass gates of the write drivers.
pub fn dirty_bits_area(buffer_width: Size, buffer_rows: u32, partial_writes: PartialWrites) -> f64 {
    let bytes_per_dirty_bit = match partial_writes {
        PartialWrites::None => return 0.0,
        PartialWrites::Line => LINE_SIZE,
        PartialWrites::Word => WORD_SIZE,
    };
    let row_size = buffer_width.bytes();
    (row_size / bytes_per_dirty_bit) as f64 * f64::from(buffer_rows) * LATCH_AREA
        + row_size as f64 * PASS_GATE_AREA
}
