//! The four placements of the patent's figure 7, and what each sends across the channel.

use serde::{Deserialize, Serialize};

// The patent gives no widths. These assume a byte for each analogue value.
const WRITE_SIGNATURE_BYTES: u64 = 4;
const READ_SIGNATURE_BYTES: u64 = 2;
const WRITE_COUNT_BYTES: u64 = 5;
const ELAPSED_TIME_BYTES: u64 = 4;

/// Which side of the channel holds the decoder, the counts and the range tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TrackerPlacement {
    /// The host has all three, and sends the signatures (7A).
    Host,
    /// The module has all three, and commands carry only their address (7B).
    Module,
    /// The host has the decoder, and sends the identifiers of the sets (7C).
    HostDecoder,
    /// The host has the decoder and the counts, and sends what it looked up (7D).
    HostCounts,
}

/// The parameters that determine how many bytes a placement adds to a command.
pub(super) struct CommandFields {
    /// The bytes that identify an address's write sets and read sets.
    pub set_identifier_size: u64,
    pub threshold_count: u64,
    pub has_pre_read: bool,
}

impl TrackerPlacement {
    /// Returns the bytes that this placement adds on the channel to a read command and to a write
    /// command. The latter include those of any pre-read.
    pub(super) fn extra_bytes(self, fields: &CommandFields) -> (u64, u64) {
        let (read, write, pre_read) = match self {
            Self::Host => {
                let read = READ_SIGNATURE_BYTES + fields.threshold_count;
                (read, WRITE_SIGNATURE_BYTES, read)
            }
            Self::Module => (0, 0, 0),
            Self::HostDecoder => (fields.set_identifier_size, fields.set_identifier_size, 0),
            Self::HostCounts => (
                WRITE_COUNT_BYTES + ELAPSED_TIME_BYTES,
                WRITE_COUNT_BYTES,
                ELAPSED_TIME_BYTES,
            ),
        };
        (read, write + if fields.has_pre_read { pre_read } else { 0 })
    }
}
