//! Applies lines of the control socket to one module.

#![no_main]

use pcmdimm_device::Device;
use pcmdimm_engine::control::ControlCommand;
use pcmdimm_fuzz::{exercise_device, make_small_settings};

libfuzzer_sys::fuzz_target!(|lines: &[u8]| {
    let mut commands = lines
        .split(|&byte| byte == b'\n')
        .flat_map(ControlCommand::parse)
        .take(8)
        .peekable();
    if commands.peek().is_some() {
        let mut device = Device::new(make_small_settings()).unwrap();
        for command in commands {
            let _ = command.apply_to(&mut device);
            exercise_device(&mut device);
        }
        device.shut_down().unwrap().summary();
    }
});
