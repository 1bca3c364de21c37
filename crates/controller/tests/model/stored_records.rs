//! The JSON records in which the controller stores its small state.

use pcmdimm_controller::{
    Config, Controller, MemoryStorage, OpenError, Request, Space, Storage, Time,
};

/// Each record slot's number, and a record with every key that images hold.
const RECORDS: [(u64, &str); 4] = [
    (
        0,
        r#"{"lines_written":1,"map":[{"max_writes":2,"total_writes":2}],"hottest":[
        {"address":64,"writes":2},{"address":0,"writes":0},{"address":0,"writes":0},
        {"address":0,"writes":0},{"address":0,"writes":0},{"address":0,"writes":0},
        {"address":0,"writes":0},{"address":0,"writes":0}]}"#,
    ),
    (
        2,
        r#"{"first":"write-back","changes":[[0,"bypass"],[4096,"read-cache-write-bypass"],
        [8192,"read-cache-write-through"]],"changed":true}"#,
    ),
    (
        8,
        r#"{"status":{"last_save":{"number":1,"trigger":"shutdown","complete":true,
        "sectors_written":2,"sectors_needed":2,"time_ns":1.0,"energy_needed_pj":1.0},
        "last_restore":{"outcome":"older-image","save":1,"lost_bytes":64,"undelivered_bytes":0},
        "restore_ns":0.0,"restores_cut_short":0},
        "registers":[0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0],"unsaved":false}"#,
    ),
    (
        16,
        r#"{"history":{"age":8,"writes":0,"wear":0.0,"spares_used":0},"patrol_page":0,
        "by_channel":true,"projection":{"best":null,"low":1.0,"high":null,"ideal":2.0,
        "failure":null,"premises":["levelling","unused-disk","sweep","no-hot-line","switch-off",
        "earlier-run"],"endurance":1e8}}"#,
    ),
];

fn open_with_record(slot: u64, text: &str) -> Result<Controller, OpenError> {
    let mut storage = MemoryStorage::new();
    let bytes = [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
    storage.write(Space::REGISTERS, slot << 20, &bytes);
    Controller::new(Config::default(), storage)
}

#[test]
fn every_stored_key_and_variant_is_read() {
    for (slot, text) in RECORDS {
        open_with_record(slot, text).unwrap();
    }
}

#[test]
fn a_record_with_any_key_or_variant_renamed_is_an_error() {
    for (slot, text) in RECORDS {
        for (index, _) in text.match_indices('"').step_by(2) {
            let renamed = format!("{}x{}", &text[..=index], &text[index + 1..]);
            let result = open_with_record(slot, &renamed);
            assert!(matches!(result, Err(OpenError::Record(_))), "{renamed}");
        }
    }
}

#[test]
fn a_truncated_record_is_an_error() {
    for (slot, text) in RECORDS.into_iter().chain([(1, r#""185ns""#)]) {
        let result = open_with_record(slot, &text[..text.len() - 1]);
        assert!(matches!(result, Err(OpenError::Record(_))), "slot {slot}");
    }
}

#[test]
fn a_module_that_was_on_for_over_70_years_opens() {
    let mut storage = MemoryStorage::new();
    for _ in 0..3 {
        let mut module = Controller::new(Config::default(), storage).unwrap();
        module.advance("36y".parse::<Time>().unwrap());
        module.execute(Request::write(0, b"data")).unwrap();
        module.shut_down();
        storage = module.into_storage();
    }
    assert!(open_with_record(1, r#""185 parsecs""#).is_err());
}
