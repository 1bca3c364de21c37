//! A report of a module's lasting state, as opposed to the statistics of one run.

use std::collections::BTreeMap;

use pcmdimm_controller::{BackupStatus, Region, StickyRegister};
use pcmdimm_units::format::{NS_PER_YEAR, format_bytes, format_count, format_time};
use serde_json::{Map, Value, json};

use super::journaled::JournaledController;
use crate::statistics::Health;
use crate::statistics::document::Document;
use crate::statistics::text::{self, LabeledRows};

const REGIONS: [(&str, Region); 4] = [
    ("Far", Region::Far),
    ("Block", Region::Block),
    ("BIOS", Region::Bios),
    ("TPM", Region::Tpm),
];

/// A module's regions, health, wear and backup state, in two forms.
#[derive(Clone, Debug, PartialEq)]
pub struct StatusReport {
    /// The report for scripts.
    pub json: Value,
    /// The report as labelled rows, without a final newline.
    pub text: String,
}

impl StatusReport {
    /// Builds the report of `module`, whose current statistics are `document`.
    pub(super) fn new(module: &mut JournaledController, document: &Document) -> Self {
        let mut rows = LabeledRows::default();
        rows.add("Profile", module.settings.profile());
        let mut regions = Map::new();
        for (label, region) in REGIONS {
            let range = module.controller.region_range(region);
            let start = range.start;
            let size = range.end - start;
            let written_ranges = module.written_ranges(region).into_iter();
            let used: u64 = written_ranges.map(|range| range.end - range.start).sum();
            let usage = json!({"start": start, "size": size, "used": used});
            regions.insert(label.to_lowercase(), usage);
            if size > 0 {
                let [size, used] = [size, used].map(format_bytes);
                rows.add(label, format!("{size} at {start:#x}, {used} used"));
            }
        }
        let registers: BTreeMap<_, _> = StickyRegister::ALL
            .iter()
            .map(|&register| (register, *module.controller.sticky_register_mut(register)))
            .collect();
        let backup = module.controller.backup_status();
        add_wear_rows(&mut rows, document, module.health);
        add_backup_rows(&mut rows, backup);
        Self {
            json: json!({
                "config": module.settings,
                "assumed": document.assumed,
                "regions": regions,
                "health": module.health,
                "wear": document.model.wear,
                "errors": document.model.errors,
                "backup": backup,
                "registers": registers,
            }),
            text: rows.into_text(),
        }
    }
}

/// Adds the rows for the module's age, power cycles, bytes written, wear and spare lines.
fn add_wear_rows(rows: &mut LabeledRows, document: &Document, health: Health) {
    let age_ns = document.model.wear.age_years * NS_PER_YEAR;
    rows.add("Age", format_time(age_ns));
    let power = format!(
        "cycles {}, unsafe shutdowns {}, {} with data lost",
        format_count(health.power_cycles),
        format_count(health.unsafe_shutdowns),
        format_count(health.data_losses)
    );
    rows.add("Power", power);
    rows.add("Written", format_bytes(health.bytes_written));
    let wear = text::describe_wear(document);
    rows.add("Wear", wear.as_deref().unwrap_or("none"));
    rows.add_optional("Assumptions", text::describe_assumptions(document));
    let errors = &document.model.errors;
    let spare_count = errors.spares_used + errors.spares_left;
    if spare_count > 0 {
        let [used, total] = [errors.spares_used, spare_count].map(format_count);
        rows.add("Spares", format!("{used} of {total} used"));
    }
}

fn add_backup_rows(rows: &mut LabeledRows, backup: &BackupStatus) {
    let last_save = backup.last_save.as_ref().map(text::describe_save);
    rows.add("Last save", last_save.as_deref().unwrap_or("none"));
    let last_restore = backup.last_restore.as_ref().map(text::describe_restore);
    rows.add_optional("Last cut", last_restore);
    rows.add_optional("Restore", text::describe_next_restore(backup));
}
