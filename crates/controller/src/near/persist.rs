//! The stored record of near memory's modes. Field names are stored keys.

use pcmdimm_media::Storage;
use serde::{Deserialize, Serialize};

use super::mode::{CacheMode, ModeTable};
use crate::records::{RecordError, RecordSlot};

/// Stored as null while the modes are those of the settings.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ModesRecord {
    first: CacheMode,
    changes: Vec<(u64, CacheMode)>,
    changed: bool,
}

impl ModeTable {
    /// Returns the table in `storage`, if a mode was set since power-on.
    pub(super) fn load(storage: &mut dyn Storage) -> Result<Option<Self>, RecordError> {
        let record: Option<ModesRecord> = RecordSlot::Modes.load_record(storage)?.flatten();
        Ok(record.map(|record| Self {
            first_mode: record.first,
            boundaries: record.changes,
            is_modified: record.changed,
        }))
    }

    pub(super) fn store(&self, storage: &mut dyn Storage) {
        let record = self.is_modified.then(|| ModesRecord {
            first: self.first_mode,
            changes: self.boundaries.clone(),
            changed: true,
        });
        RecordSlot::Modes.store_record(storage, &record);
    }
}
