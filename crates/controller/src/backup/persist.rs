//! The backup state that persists across power-off, and its stored form.
//!
//! The `*Record` structs are separate from the public reports, so that a change to the statistics
//! cannot change the image format. Their field names are stored keys.

use pcmdimm_media::Storage;
use serde::{Deserialize, Serialize};

use super::registers::RegisterFile;
use super::status::{BackupStatus, RestoreOutcome, RestoreReport, SaveReport, SaveTrigger};
use crate::records::{RecordError, RecordSlot};

#[derive(Default)]
pub(super) struct BackupState {
    pub status: BackupStatus,
    pub registers: RegisterFile,
    /// Whether any byte has changed since the last complete save.
    pub has_unsaved_data: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct BackupRecord {
    status: StatusRecord,
    registers: [u32; 16],
    unsaved: bool,
}

/// The oldest images lack the keys that have a default, here and in [`RestoreRecord`].
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StatusRecord {
    last_save: Option<SaveRecord>,
    last_restore: Option<RestoreRecord>,
    #[serde(default)]
    restore_ns: f64,
    #[serde(default)]
    restores_cut_short: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SaveRecord {
    number: u64,
    trigger: SaveTrigger,
    complete: bool,
    sectors_written: u64,
    sectors_needed: u64,
    time_ns: f64,
    energy_needed_pj: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RestoreRecord {
    outcome: RestoreOutcome,
    save: Option<u64>,
    lost_bytes: u64,
    #[serde(default)]
    undelivered_bytes: u64,
}

/// Implements `From` in both directions between two structs with the same fields.
macro_rules! impl_conversions {
    ($report:ident, $record:ident, $($field:ident),+) => {
        impl From<$record> for $report {
            fn from(record: $record) -> Self {
                Self { $($field: record.$field),+ }
            }
        }

        impl From<$report> for $record {
            fn from(report: $report) -> Self {
                Self { $($field: report.$field),+ }
            }
        }
    };
}

impl_conversions! {
    SaveReport, SaveRecord,
    number, trigger, complete, sectors_written, sectors_needed, time_ns, energy_needed_pj
}
impl_conversions! { RestoreReport, RestoreRecord, outcome, save, lost_bytes, undelivered_bytes }

impl BackupState {
    /// Returns the state in `storage`, or that of a new module if there is none.
    pub(super) fn load(storage: &mut dyn Storage) -> Result<Self, RecordError> {
        let record: BackupRecord = RecordSlot::Backup.load_record(storage)?.unwrap_or_default();
        Ok(Self {
            status: BackupStatus {
                last_save: record.status.last_save.map(Into::into),
                last_restore: record.status.last_restore.map(Into::into),
                restore_ns: record.status.restore_ns,
                restores_cut_short: record.status.restores_cut_short,
            },
            registers: record.registers,
            has_unsaved_data: record.unsaved,
        })
    }

    pub(super) fn store(&self, storage: &mut dyn Storage) {
        let record = BackupRecord {
            status: StatusRecord {
                last_save: self.status.last_save.map(Into::into),
                last_restore: self.status.last_restore.map(Into::into),
                restore_ns: self.status.restore_ns,
                restores_cut_short: self.status.restores_cut_short,
            },
            registers: self.registers,
            unsaved: self.has_unsaved_data,
        };
        RecordSlot::Backup.store_record(storage, &record);
    }
}
