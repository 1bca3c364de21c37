//! Tests of `pcmdimm calibrate`.

use pcmdimm_device::DeviceOptions;

use crate::common::{Sandbox, assert_lacks};

/// The values depend on the host and its load, so only their order is checked.
#[test]
fn prints_a_settings_file_with_plausible_values() {
    let sandbox = Sandbox::new();
    let text = sandbox.run_ok("calibrate").stdout;
    assert_lacks(&text, &["\neadr"]);
    sandbox.write("host.toml", text);
    let cpu = DeviceOptions::new()
        .config(sandbox.join("host.toml"))
        .resolve_settings()
        .unwrap()
        .cpu;
    assert_ne!(cpu, pcmdimm_cpu::Config::default());
    assert!(
        cpu.l1_size < cpu.l2_size && cpu.l2_size <= cpu.cache_size,
        "{cpu:#?}"
    );
    assert!(
        cpu.l1_cycles < cpu.l2_cycles && cpu.cache_latency < cpu.ram_latency,
        "{cpu:#?}"
    );
    assert!(cpu.multiply_cycles < cpu.divide_cycles, "{cpu:#?}");
}
