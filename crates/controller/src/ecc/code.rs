//! The error-correcting code of each line: a bounded-distance decoder, and a check that detects
//! every uncorrectable error. The code is linear, so the result does not depend on the data.

use super::EccConfig;

/// The result of decoding a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EccResult {
    Clean,
    Corrected,
    Uncorrectable,
}

/// The strength of the code and the controller's thresholds, all in wrong bits per line.
#[derive(Clone, Debug)]
pub(crate) struct EccCode {
    pub correctable_bits: u32,
    /// A line with this many errors directly after a write is replaced by a spare.
    pub retire_threshold: u32,
    /// A line with this many errors on a read is rewritten. 0 disables scrubbing.
    scrub_threshold: u32,
}

impl EccCode {
    /// Caps `scrub_at` at `correctable_bits`, and `retire_at` at one more than that.
    pub(crate) fn new(config: &EccConfig) -> Self {
        Self {
            correctable_bits: config.correctable_bits,
            retire_threshold: config.retire_at.min(config.correctable_bits + 1),
            scrub_threshold: config.scrub_at.min(config.correctable_bits),
        }
    }

    pub(crate) fn classify_errors(&self, error_count: u32) -> EccResult {
        match error_count {
            0 => EccResult::Clean,
            _ if error_count <= self.correctable_bits => EccResult::Corrected,
            _ => EccResult::Uncorrectable,
        }
    }

    pub(crate) fn should_scrub(&self, error_count: u32) -> bool {
        self.scrub_threshold > 0 && error_count >= self.scrub_threshold
    }
}
