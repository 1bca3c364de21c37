//! The plugin's global state, and the start and end of logging.
//!
//! Before the start marker and after the end marker, only markers are instrumented. A marker makes
//! QEMU discard its translated code, and the switch happens while every vCPU is stopped.

use std::ffi::{c_uint, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Once, OnceLock};

use pcmdimm_cpu::stream::PluginRequest;
use pcmdimm_units::Time;
use qemu_plugin_sys::qemu_plugin_tb;

use crate::current_vcpu::IS_THREAD_SHARED;
use crate::hooks::{self, MarkerCallbacks};
use crate::host::SleepingThreads;
use crate::machine::Machine;
use crate::qemu::{self, EventHandler, cpu};
use crate::sync::lock;
use crate::timed::GrantScheduler;
use crate::vcpu::Vcpu;
use crate::{guest_command, untimed};

static MACHINE: OnceLock<Machine> = OnceLock::new();
static IS_LOGGING: AtomicBool = AtomicBool::new(false);

fn get_machine() -> &'static Machine {
    MACHINE
        .get()
        .expect("callbacks are registered after the machine is stored")
}

/// Stores `machine` as the plugin's global state, and registers its event handlers with QEMU.
pub(crate) fn install_plugin(machine: Machine) {
    MACHINE
        .get_or_init(|| machine)
        .qemu
        .register_handler::<Plugin>();
}

/// The callback of a start or end marker. It requests a reset from QEMU, in which `on_reset` starts
/// or stops logging once every vCPU has left its block.
unsafe extern "C" fn toggle_logging(_: c_uint, _: *mut c_void) {
    get_machine().qemu.request_reset::<Plugin>();
}

/// The callback of a guest command: passes it to the engine, and waits for the reply. If the
/// command ends a fast-forward, it requests the reset that starts logging.
unsafe extern "C" fn forward_command(_: c_uint, _: *mut c_void) {
    let machine = get_machine();
    untimed::publish_events(&machine.link);
    if guest_command::forward_command(machine) && !IS_LOGGING.load(Relaxed) {
        machine.qemu.request_reset::<Plugin>();
    }
}

struct Plugin;

impl EventHandler for Plugin {
    fn on_vcpu_created() {
        static INITIALIZATION: Once = Once::new();
        SleepingThreads::exclude_current_thread();
        INITIALIZATION.call_once(|| {
            initialize_execution(get_machine())
                .unwrap_or_else(|error| qemu::exit_with_error(&error));
        });
    }

    unsafe fn on_translate(block: *mut qemu_plugin_tb) {
        let markers = MarkerCallbacks {
            toggle_logging,
            forward_command,
        };
        // SAFETY: the caller passes the block that is being translated.
        unsafe { hooks::instrument_block(get_machine(), block, IS_LOGGING.load(Relaxed), &markers) }
    }

    fn on_code_flush() {
        lock(&get_machine().definitions).start_generation();
    }

    fn on_reset() {
        let machine = get_machine();
        if IS_LOGGING.load(Relaxed) {
            stop_logging(machine)
        } else {
            start_logging(machine)
        }
        Self::on_code_flush();
        machine.qemu.register_handler::<Self>();
    }
}

/// Does the set-up that needs QEMU's accelerator, which exists from the first vCPU's creation on:
/// detects whether vCPUs share a thread, installs a timed guest's scheduler, and starts logging if
/// that begins at boot.
fn initialize_execution(machine: &'static Machine) -> Result<(), String> {
    let is_thread_shared = machine.qemu.is_smp() && cpu::is_round_robin();
    IS_THREAD_SHARED.store(is_thread_shared, Relaxed);
    if machine.setup.is_timed() {
        GrantScheduler::install(machine)?;
    } else if is_thread_shared {
        cpu::find_functions()?;
    }
    if machine.setup.starts_at_boot {
        start_logging(machine);
    }
    Ok(())
}

/// Resets each vCPU's state, tells the engine that logging starts, and puts a timed guest on the
/// model's clock. All vCPUs must be stopped.
fn start_logging(machine: &'static Machine) {
    for index in 0..machine.qemu.max_vcpus {
        // SAFETY: no callback is running.
        unsafe { Vcpu::reset_state(machine, index as u8) };
    }
    let start_ticks = machine
        .link
        .send_request(PluginRequest::Start(machine.memory.map.ram_size));
    if machine.setup.is_timed() {
        GrantScheduler::get().start_timing(Time::from_ticks(start_ticks));
    }
    IS_LOGGING.store(true, Relaxed);
}

/// Ends the open batch, waits for the engine to finish the simulation, and returns a timed guest to
/// the host's clock. All vCPUs must be stopped.
fn stop_logging(machine: &'static Machine) {
    if machine.setup.is_timed() {
        GrantScheduler::get().stop_timing();
    } else {
        untimed::close_batch(&machine.link);
        machine.link.send_request(PluginRequest::End);
    }
    IS_LOGGING.store(false, Relaxed);
}
