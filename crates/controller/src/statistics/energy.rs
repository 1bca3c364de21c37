//! Energy by component, and mean power.

use serde::{Deserialize, Serialize};

/// Energy by component, in picojoules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct EnergyStatistics {
    /// The sum of the others.
    pub total: f64,
    /// Sensing rows.
    pub array_read: f64,
    /// Programming rows.
    pub array_write: f64,
    /// Reading row buffers.
    pub buffer_read: f64,
    /// Writing row buffers.
    pub buffer_write: f64,
    /// Keeping the media on.
    pub background: f64,
    /// Reading and writing near memory, and lookups in its tags.
    pub near: f64,
    /// Keeping near memory on.
    pub near_background: f64,
}

/// Mean power in watts, or 0 if no time has elapsed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PowerStatistics {
    /// The sum of the others.
    pub total: f64,
    /// The power of the accesses.
    pub active: f64,
    /// The power of staying on.
    pub background: f64,
}
