//! The counts of the disk's failed requests.

use pcmdimm_units::format::format_count_of;
use serde::{Deserialize, Serialize};

/// The `disk` section, which the block interface fills.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskErrors {
    /// Requests that violated the virtio specification, or exceeded the end of the disk.
    pub malformed: u64,
    /// Requests with an unknown type or flag.
    pub unsupported: u64,
    /// Valid requests that the module could not complete.
    pub failed: u64,
}

impl DiskErrors {
    pub(crate) fn add(&mut self, other: Self) {
        self.malformed += other.malformed;
        self.unsupported += other.unsupported;
        self.failed += other.failed;
    }

    /// Returns the summary's warnings. Unsupported requests get none, since drivers probe with them.
    pub(crate) fn format_warnings(self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.malformed > 0 {
            warnings.push(format!(
                "the disk rejected {} from its driver; PCMDIMM_LOG=debug logs the reason for each",
                format_count_of(self.malformed, "malformed request")
            ));
        }
        if self.failed > 0 {
            warnings.push(format!(
                "the disk failed {} with an I/O error, for an uncorrectable line or a failed image",
                format_count_of(self.failed, "request")
            ));
        }
        warnings
    }
}
