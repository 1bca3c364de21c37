//! Helpers for tests that boot a guest.

mod external_qemu;
mod measurements;
mod programs;
mod run_process;

pub(crate) use external_qemu::ExternalQemu;
pub(crate) use measurements::{
    Measurements, assert_within_percent, measure_on_devdax, run_on_busy_host,
};
pub(crate) use programs::{
    build_script_command, compile_programs, create_sandbox_with_guest_tests, run_script,
    write_executable,
};
pub(crate) use run_process::{RunProcess, is_alive, wait_until};
