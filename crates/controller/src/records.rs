//! Small state that persists across power-off, as one JSON record for each part of the controller.
//!
//! Each part defines its record in a `persist.rs`, apart from its working structs. The field names
//! there are the stored keys, so they never change.

use std::fmt;

use pcmdimm_media::{Space, Storage};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The bytes reserved for each record: a little-endian length, and then the JSON text.
const SLOT_SIZE: u64 = 1 << 20;
const LENGTH_SIZE: u64 = size_of::<u32>() as u64;

/// A stored record that is present and does not parse.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stored record of {slot} is unreadable: {cause}")]
pub struct RecordError {
    slot: RecordSlot,
    cause: String,
}

impl RecordError {
    /// Erases the record, so that its part of the controller starts from its defaults.
    pub fn erase_record(&self, storage: &mut dyn Storage) {
        storage.write(
            Space::REGISTERS,
            self.slot.storage_offset(),
            &0u32.to_le_bytes(),
        );
    }
}

/// Identifies a record. The discriminants are part of the image format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordSlot {
    WearTotals = 0,
    PoweredTime = 1,
    Modes = 2,
    Backup = 8,
    Far = 16,
}

impl fmt::Display for RecordSlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WearTotals => "wear totals",
            Self::PoweredTime => "powered time",
            Self::Modes => "cache modes",
            Self::Backup => "backup state",
            Self::Far => "far memory's age and address mapping",
        })
    }
}

impl RecordSlot {
    fn storage_offset(self) -> u64 {
        self as u64 * SLOT_SIZE
    }

    /// Stores `record`, whose JSON text must fit in `SLOT_SIZE`.
    pub(crate) fn store_record(self, storage: &mut dyn Storage, record: &impl Serialize) {
        let text = serde_json::to_vec(record).expect("a record has only strings for keys");
        let bytes = [&(text.len() as u32).to_le_bytes(), text.as_slice()].concat();
        debug_assert!(bytes.len() as u64 <= SLOT_SIZE);
        storage.write(Space::REGISTERS, self.storage_offset(), &bytes);
    }

    /// Returns the stored record, or `None` if none was ever stored.
    pub(crate) fn load_record<T: DeserializeOwned>(
        self,
        storage: &mut dyn Storage,
    ) -> Result<Option<T>, RecordError> {
        let mut length = [0; LENGTH_SIZE as usize];
        storage.read(Space::REGISTERS, self.storage_offset(), &mut length);
        let length = u64::from(u32::from_le_bytes(length));
        if length == 0 {
            return Ok(None);
        }
        if length > SLOT_SIZE - LENGTH_SIZE {
            return Err(self.to_error(format_args!("its length, {length} bytes, exceeds 1 MiB")));
        }
        let mut text = vec![0; length as usize];
        storage.read(
            Space::REGISTERS,
            self.storage_offset() + LENGTH_SIZE,
            &mut text,
        );
        serde_json::from_slice(&text)
            .map(Some)
            .map_err(|cause| self.to_error(cause))
    }

    /// Builds the error that reports this record as unreadable.
    pub(crate) fn to_error(self, cause: impl fmt::Display) -> RecordError {
        RecordError {
            slot: self,
            cause: cause.to_string(),
        }
    }
}
