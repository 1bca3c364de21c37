//! The text for power cuts, saves to flash, and restores.

use pcmdimm_controller::{BackupStatus, RestoreOutcome, RestoreReport, SaveReport, SaveTrigger};
use pcmdimm_units::format::{format_bytes, format_count_of, format_energy, format_time};

use super::rows::LabeledRows;
use crate::statistics::document::Document;

const SECTOR_SIZE: u64 = 512;

/// Adds the rows for the power cut that ended the run, if one did.
pub(super) fn add_power_cut_rows(rows: &mut LabeledRows, document: &Document) {
    let Some(power_cut) = document.power_cut else {
        return;
    };
    let status = &document.model.backup;
    if let Some(restore) = &status.last_restore {
        let outcome = describe_restore(restore);
        rows.add("Power cut", format!("the module {outcome}"));
    }
    if power_cut.started_save {
        rows.add_optional("Backup", status.last_save.as_ref().map(describe_save));
    }
    rows.add_optional("Restore", describe_next_restore(status));
}

/// Describes the trigger, result and cost of a save to flash, in one line.
pub fn describe_save(save: &SaveReport) -> String {
    let trigger = match save.trigger {
        SaveTrigger::PowerLoss => "on power loss",
        SaveTrigger::Shutdown => "at shutdown",
        _ => "on request",
    };
    let [written, needed] = [save.sectors_written, save.sectors_needed]
        .map(|sector_count| format_bytes(sector_count.saturating_mul(SECTOR_SIZE)));
    let energy = format_energy(save.energy_needed_pj);
    let result = if save.complete {
        let duration = format_time(save.time_ns);
        format!("is complete: {needed} in {duration} for {energy}")
    } else {
        format!("failed after {written} of {needed}: it needs {energy} of backup.energy")
    };
    format!("save {}, {trigger}, {result}", save.number)
}

/// Describes what a power cut lost. The text starts with the verb "lost", and has no subject.
pub(crate) fn describe_restore(restore: &RestoreReport) -> String {
    let lost = format_bytes(restore.lost_bytes);
    let mut text = match (restore.outcome, restore.save) {
        (RestoreOutcome::Intact, _) if restore.lost_bytes == 0 => "lost no data".to_owned(),
        (RestoreOutcome::Intact, _) => format!("lost {lost} outside backup.start and backup.size"),
        (RestoreOutcome::OlderImage, Some(save)) => {
            format!("lost {lost}: the module went back to the image of save {save}")
        }
        _ => format!("lost {lost} that was only in volatile memory"),
    };
    if restore.undelivered_bytes > 0 {
        let undelivered = format_bytes(restore.undelivered_bytes);
        text += &format!("; {undelivered} of writes had not reached it");
    }
    text
}

/// Describes how long the module is busy after power-on, if it has a save to restore.
pub(crate) fn describe_next_restore(status: &BackupStatus) -> Option<String> {
    let mut text = format!("takes {} at power-on", format_time(status.restore_ns));
    if status.restores_cut_short > 0 {
        let restores = format_count_of(status.restores_cut_short, "restore");
        text += &format!("; {restores} cut short so far");
    }
    (status.restore_ns > 0.0).then_some(text)
}

/// Returns the warning for a module whose last power cut lost data.
pub(crate) fn describe_loss(status: &BackupStatus) -> Option<String> {
    let restore = status.last_restore?;
    let mut text = format!("the last power cut {}", describe_restore(&restore));
    if let Some(failed_save) = status.last_save.filter(|save| !save.complete) {
        text += &format!("; {}", describe_save(&failed_save));
    }
    (restore.lost_bytes > 0).then_some(text)
}
