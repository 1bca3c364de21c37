//! Runs a module with its engine, its interfaces, the QEMU plugin and a guest, and starts and stops
//! them in the right order.
//!
//! [`run`] does all of that for one command. `examples/own_test.rs` uses it in a test.
//!
//! ```no_run
//! use pcmdimm_emulator::{GuestCommand, Device, DeviceOptions, Options};
//!
//! let module = Device::open(&DeviceOptions::new().profile("optane"))?;
//! let command = GuestCommand::new("sh").args(["-c", "echo hello >/mnt/pmem/file"]);
//! let (output, statistics) = pcmdimm_emulator::run(module, &Options::new(), &command)?;
//! assert_eq!(output.status, 0);
//! println!("{}", statistics.summary());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Emulator`] exposes the individual steps, for a custom [`Machine`], for several commands, or
//! for an external virtual machine.

#![forbid(unsafe_code)]

mod block_host;
mod emulator;
mod error;
mod far_memory;
mod firmware;
pub mod host_memory;
mod hotspots;
mod identity;
pub mod instructions;
mod launch;
mod options;
mod plugin;
mod power;
pub mod replay;
mod session;
mod timing;

pub use block_host::EngineHost;
pub use emulator::{Emulator, PowerOffReport};
pub use error::Error;
pub use far_memory::prepare_far_memory;
pub use launch::PreparedGuest;
pub use options::{Dilation, Options};
pub use pcmdimm_device::{Device, DeviceOptions, Statistics};
pub use pcmdimm_guest::{GuestCommand, Machine, Output};
pub use plugin::{ClockSupport, PLUGIN_LIBRARY, check_plugin};
pub use session::GuestSession;

/// Boots a guest on `device`, runs `command` there, and switches the module off.
///
/// The guest sees the host's files read-only. The command runs in the current directory, which is
/// writable unless it is `/` or contains the home directory. It is timed from its start to its
/// exit.
pub fn run(
    device: Device,
    options: &Options,
    command: &GuestCommand,
) -> Result<(Output, Statistics), Error> {
    let (machine, directory) = match create_default_machine() {
        Ok(found) => found,
        Err(error) => return Err(power::abort_start(device, error)),
    };
    let (emulator, guest) = Emulator::start(device, machine, options)?;
    let output = emulator.boot(guest, |session| {
        session.capture_output(&command.clone().current_dir(directory))
    });
    let PowerOffReport { statistics, fault } = emulator.power_off()?;
    if let Some(fault) = fault {
        return Err(fault);
    }
    Ok((output?, statistics))
}

/// Creates a machine that shares the current directory, and returns it with that directory.
fn create_default_machine() -> Result<(Machine, std::path::PathBuf), Error> {
    let directory =
        std::env::current_dir().map_err(Error::from_host_call("find the current directory"))?;
    let machine = Machine::new(pcmdimm_guest::Qemu::find()?, pcmdimm_guest::Kernel::find()?)?;
    Ok((machine.share_working_directory(&directory)?, directory))
}
