//! Tests a persistent data structure by cutting the power after every step of an append.

use std::error::Error;

use pcmdimm_controller::{Config, Controller, MemoryStorage, Request, Size};

const LENGTH_ADDRESS: u64 = 0;
const RECORD_ADDRESS: u64 = 4096;

/// Whether a log survives a power cut after each of `steps`: it must be empty, or whole.
fn is_crash_safe(steps: &[Request]) -> Result<bool, Box<dyn Error>> {
    let mut config = Config::default();
    config.near.size = Size::mib(1).into();
    for step_count in 0..=steps.len() {
        let mut module = Controller::new(config.clone(), MemoryStorage::new())?;
        for &step in &steps[..step_count] {
            module.execute(step)?;
        }
        module.power_cut();
        let length = module.execute(Request::read(LENGTH_ADDRESS, 1))?.data[0];
        if length > 0
            && module
                .execute(Request::read(RECORD_ADDRESS, length.into()))?
                .data
                != b"hello"
        {
            return Ok(false);
        }
    }
    Ok(true)
}

fn main() -> Result<(), Box<dyn Error>> {
    let record = Request::write(RECORD_ADDRESS, b"hello");
    let commit = Request::persistent_write(LENGTH_ADDRESS, &[5]);

    assert!(is_crash_safe(&[
        record,
        Request::flush_range(RECORD_ADDRESS, 5),
        commit
    ])?);
    assert!(!is_crash_safe(&[record, commit])?);
    println!("Without its flush, the log can hold a length and no record.");
    Ok(())
}

#[test]
fn only_the_append_that_flushes_is_safe() {
    main().unwrap();
}
