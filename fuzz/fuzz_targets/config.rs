//! A configuration file, and each of its lines as a `--set`. Settings that pass must also run.

#![no_main]

use pcmdimm_device::{Device, DeviceOptions};
use pcmdimm_fuzz::{exercise_device, get_scratch_path};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    std::fs::write(get_scratch_path(), text).unwrap();
    let file = DeviceOptions::new()
        .config(get_scratch_path())
        .resolve_settings();
    let parse_overrides = || {
        String::from_utf8_lossy(text)
            .lines()
            .fold(DeviceOptions::new(), DeviceOptions::set)
            .resolve_settings()
    };
    match file.or_else(|_| parse_overrides()).and_then(Device::new) {
        Ok(mut device) => {
            exercise_device(&mut device);
            device.power_cut().unwrap().summary();
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});
