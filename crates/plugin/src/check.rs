//! `check=on`: prints whether the plugin can take over this QEMU's clock, and exits.

use qemu_plugin_sys::qemu_plugin_tb;

use crate::qemu::{ClockFunctions, EventHandler, Qemu, RegisterReader};
use crate::x86::registers::RIP;

/// Registers `CompatibilityCheck` as the handler of QEMU's events.
pub(crate) fn install_compatibility_check(qemu: Qemu) {
    qemu.register_handler::<CompatibilityCheck>();
}

struct CompatibilityCheck;

impl EventHandler for CompatibilityCheck {
    fn on_vcpu_created() {
        // This exits with an error if QEMU does not expose the registers.
        RegisterReader::default().read(RIP);
        // `pcmdimm-emulator` parses these lines.
        match ClockFunctions::override_clock(|| 0, || 0) {
            Ok(_) => println!("pcmdimm plugin: loaded; the clock can be taken"),
            Err(reason) => println!("pcmdimm plugin: loaded; the clock cannot be taken: {reason}"),
        }
        // SAFETY: `_exit` ends the process without running any of its code.
        unsafe { libc::_exit(0) }
    }

    unsafe fn on_translate(_: *mut qemu_plugin_tb) {}
    fn on_code_flush() {}
    fn on_reset() {}
}
