//! The counters that cover a module's whole life.

use serde::{Deserialize, Serialize};

/// The `health` section: counters that cover the module's whole life, and are never reset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// The number of times that the module was switched on.
    pub power_cycles: u64,
    /// The number of power cuts, including crashes of its process.
    pub unsafe_shutdowns: u64,
    /// The total size of the accepted write requests.
    pub bytes_written: u64,
    /// The number of unsafe shutdowns that lost data.
    pub data_losses: u64,
}

impl Health {
    #[inline]
    pub(crate) fn count_write(&mut self, byte_count: u64) {
        self.bytes_written = self.bytes_written.saturating_add(byte_count);
    }

    pub(crate) fn count_power_cycle(&mut self) {
        self.power_cycles = self.power_cycles.saturating_add(1);
    }

    /// Counts an unsafe shutdown, and also a data loss if `lost_bytes` is not 0.
    pub(crate) fn count_power_cut(&mut self, lost_bytes: u64) {
        self.unsafe_shutdowns = self.unsafe_shutdowns.saturating_add(1);
        self.data_losses = self.data_losses.saturating_add(u64::from(lost_bytes > 0));
    }
}
