//! Boots a stock Linux guest on the host's own files under QEMU, and runs commands in it.
//!
//! It needs no disk image and no root privileges. The guest mounts the host's root read-only, and
//! its init process is a small agent that this crate embeds. One [`Guest`] runs any number of
//! commands.
//!
//! ```
//! use pcmdimm_guest::{GuestCommand, Kernel, Machine, Qemu};
//!
//! let mut guest = Machine::new(Qemu::find()?, Kernel::find()?)?.boot()?;
//! let output = guest.output(&GuestCommand::new("uname").arg("-s"))?;
//! assert_eq!(output.status, 0);
//! assert_eq!(output.stdout, b"Linux\n");
//! # Ok::<(), pcmdimm_guest::Error>(())
//! ```

mod board;
mod clock;
mod command;
mod compression;
mod console;
mod devices;
mod discarded_files;
mod distribution;
mod error;
mod file_systems;
mod guest;
mod handle;
mod initramfs;
mod kernel;
mod machine;
mod network;
pub mod pmem;
mod process;
mod qemu;
mod shares;
mod signal_escalation;
pub mod symbols;
mod tail_buffer;
mod tools;

pub use board::{Board, MEMORY_KERNEL_ARGUMENTS, SINGLE_THREADED_TCG};
pub use clock::{MAX_DILATION, format_dilated_clock_arguments, format_modeled_clock_arguments};
pub use command::{GuestCommand, Output, Streams};
pub use error::Error;
pub use guest::Guest;
pub use handle::GuestHandle;
pub use kernel::Kernel;
pub use machine::{Accelerator, Machine, MachineFactory, MachineSetup};
pub use network::{PortMapping, build_network_arguments};
pub use qemu::Qemu;
pub use signal_escalation::SignalEscalation;
pub use tail_buffer::TailBuffer;
pub use tools::find_tool;
