//! Protection against bit errors: an error-correcting code, spare lines and scrubbing.

mod code;
mod config;
mod patrol;
mod spares;

pub(crate) use code::{EccCode, EccResult};
pub use config::EccConfig;
pub(crate) use patrol::PatrolSchedule;
use serde::{Deserialize, Serialize};
pub(crate) use spares::SpareLines;

/// Counts of data errors and of their handling.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ErrorStatistics {
    /// Lines that were read with errors and corrected.
    pub corrected: u64,
    /// The wrong bits in the corrected lines.
    pub corrected_bits: u64,
    /// Requests that completed poisoned.
    pub uncorrectable: u64,
    /// Lines that a read, or the verify after a write, found uncorrectable.
    pub lines_lost: u64,
    /// Lines that the patrol read.
    pub lines_patrolled: u64,
    /// Lines that scrubbing rewrote.
    pub lines_scrubbed: u64,
    /// Spare lines assigned over the module's whole life.
    pub spares_used: u64,
    /// Spare lines that remain unassigned.
    pub spares_left: u64,
}
