//! The results of saves and restores, as the management interface reports them.

use serde::{Deserialize, Serialize};

/// The save and restore status, over the module's whole life.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BackupStatus {
    /// The latest save, if there was one.
    pub last_save: Option<SaveReport>,
    /// The latest restore, if the module was last switched off by a power cut.
    pub last_restore: Option<RestoreReport>,
    /// How long restoring the newest image takes at power-on; 0 if there is none to restore.
    pub restore_ns: f64,
    /// The number of restores that a power cut interrupted. Each restarted from the same image.
    pub restores_cut_short: u64,
}

/// The cause of a save.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SaveTrigger {
    /// The power failed. Only this save is limited by the backup energy.
    PowerLoss,
    /// The host requested the save.
    Software,
    /// The module was shut down cleanly.
    Shutdown,
}

/// The result of one save.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SaveReport {
    /// The save's sequence number in the module's life, from 1.
    pub number: u64,
    /// The cause of the save.
    pub trigger: SaveTrigger,
    /// Whether the save wrote its signature, which makes the image valid.
    pub complete: bool,
    /// The number of 512 B sectors that reached the flash, metadata included.
    pub sectors_written: u64,
    /// The number of sectors that a complete save writes.
    pub sectors_needed: u64,
    /// The duration of the save.
    pub time_ns: f64,
    /// The energy that a complete save needs.
    pub energy_needed_pj: f64,
}

/// What a module holds after a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RestoreOutcome {
    /// The data from before the power cut, within the saved range.
    Intact,
    /// The whole image of an earlier save.
    OlderImage,
    /// Only the data that had reached non-volatile media. With volatile media, that is nothing.
    Lost,
}

/// The result of the restore after one power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RestoreReport {
    /// What the module holds.
    pub outcome: RestoreOutcome,
    /// The number of the save that was restored, if any was.
    pub save: Option<u64>,
    /// Bytes of data that were lost or reverted to an older value.
    pub lost_bytes: u64,
    /// Bytes of other writes, which were lost on their way to the module or behind a fence.
    #[serde(default)]
    pub undelivered_bytes: u64,
}
