//! The ranges of integer settings, and cache sizes that contradict each other.

use pcmdimm_device::settings::SettingsSources;
use pcmdimm_device::{DeviceOptions, Error, Settings};

use crate::set_all;

fn resolve_assignments(assignments: &str) -> Result<Settings, Error> {
    set_all(DeviceOptions::new(), assignments).resolve_settings()
}

#[track_caller]
fn get_error_message(assignments: &str) -> String {
    resolve_assignments(assignments).unwrap_err().to_string()
}

#[test]
fn value_outside_the_type_is_rejected_with_the_range_of_its_setting() {
    for value in ["-1", "1.5", "1e12", "many"] {
        let actual = get_error_message(&format!("cpu.reorder_buffer={value}"));
        let expected = format!(
            "cpu.reorder_buffer = {value} is not allowed: expected 0 to 4096, as a whole number"
        );
        assert_eq!(actual, expected);
    }
}

#[test]
fn no_integer_setting_names_a_range_whose_bound_it_rejects() {
    let entries = resolve_assignments("").unwrap().to_entries();
    for (key, _) in entries.iter().filter(|(_, value)| value.is_u64()) {
        let message = get_error_message(&format!("{key}=-1"));
        let expected_start = format!("{key} = -1 is not allowed");
        assert!(message.starts_with(&expected_start), "{message}");
        if let Some((_, type_max)) = message.split_once("a whole number from 0 to ") {
            for bound in ["0", type_max] {
                resolve_assignments(&format!("{key}={bound}")).expect(&message);
            }
        }
    }
}

#[test]
fn inner_cache_level_cannot_be_larger_than_the_outer() {
    for (assignments, inner_key, limit) in [
        ("cpu.l2_size=16KiB", "l1_size", "l2_size, which is 16KiB"),
        (
            "cpu.l1_size=1KiB cpu.l2_size=2KiB",
            "instruction_cache_size",
            "l2_size, which is 2KiB",
        ),
        ("cpu.l2_size=64MiB", "l2_size", "cache_size, which is 32MiB"),
        (
            "cpu.l1_size=128KiB cpu.cache_size=64KiB",
            "l1_size",
            "cache_size, which is 64KiB",
        ),
        (
            "cpu.tlb_entries=2048",
            "tlb_entries",
            "l2_tlb_entries, which is 1536",
        ),
    ] {
        let message = get_error_message(assignments);
        let expected_start = format!("cpu.{inner_key} = ");
        let expected_end = format!("expected at most cpu.{limit}");
        assert!(message.starts_with(&expected_start), "{message}");
        assert!(message.ends_with(&expected_end), "{message}");
    }
}

#[test]
fn last_level_cache_alone_can_be_reduced() {
    resolve_assignments("cpu.cache_size=4KiB").unwrap();
}

#[test]
fn stored_settings_with_contradictory_sizes_still_resolve() {
    let mut tree = serde_json::json!(resolve_assignments("").unwrap());
    tree["cpu"]["l2_size"] = "64MiB".into();
    let stored = Settings::from_stored(tree).unwrap();
    let resolved = SettingsSources::default().resolve(Some(&stored));
    assert_eq!(resolved, Ok(stored));
}
