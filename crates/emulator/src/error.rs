//! The errors of starting and running a module.

use std::io;

/// An error whose message names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The module's settings or its image are invalid or inaccessible.
    #[error(transparent)]
    Device(#[from] pcmdimm_device::Error),
    /// The guest did not boot, or stopped.
    #[error(transparent)]
    Guest(#[from] pcmdimm_guest::Error),
    /// The block interface could not be created.
    #[error(transparent)]
    Disk(#[from] pcmdimm_vhost::Error),
    /// The memory interface could not be created.
    #[error(transparent)]
    Memory(#[from] pcmdimm_engine::memory::MemoryError),
    /// The memory interface has stopped.
    #[error(transparent)]
    Fault(#[from] pcmdimm_engine::memory::MemoryFault),
    /// The engine has stopped.
    #[error(transparent)]
    Stopped(#[from] pcmdimm_engine::EngineStopped),
    /// A control command has cut the power.
    #[error("the module's power was cut during the run")]
    PowerWasCut,
    /// A server would have neither a disk nor far memory.
    #[error("block.size is 0, so there is nothing to serve; set it, or add --memory-door")]
    NothingToServe,
    /// QEMU does not load the plugin.
    #[error(
        "QEMU {}.{} does not load pcmdimm's plugin; set PCMDIMM_QEMU to one from 9.0 to 11.1 that \
         is built with plugins. Its output: {message}",
        version.0, version.1
    )]
    PluginNotLoaded {
        /// QEMU's major and minor version.
        version: (u32, u32),
        /// QEMU's error output, or its exit status.
        message: String,
    },
    /// The plugin cannot make QEMU's clock read the model's time, for this reason.
    #[error(
        "this QEMU's clock cannot be taken, since {0}. Set PCMDIMM_QEMU to a QEMU that is built with \
         --enable-modules, as distributions' are; or give --timing off, or --clock host to time the disk alone"
    )]
    ClockUnavailable(String),
    /// A system call failed.
    #[error("cannot {action}: {error}")]
    Host {
        /// The operation that failed, as a verb phrase.
        action: &'static str,
        /// The system's error.
        error: io::Error,
    },
    /// Hotspots or a fast-forward were requested, but the guest has no plugin for this reason.
    #[error(
        "{0}, there are no hotspots and no fast-forward; use TCG and the model's clock, on QEMU 9 or later"
    )]
    PluginRequired(String),
    /// A power cut was requested, but without the plugin it would lose nothing.
    #[error(
        "{0}, --power-cut would lose no store to far memory; use the model's clock or --timing off, with \
         PCMDIMM_QEMU set to a QEMU from 9.0 to 11.1, or choose --accel kvm to cut the power of the disk alone"
    )]
    PowerCutNeedsPlugin(String),
}

impl Error {
    /// Returns a function that wraps the I/O error of `action`, for use with `map_err`.
    pub(crate) fn from_host_call(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| Self::Host { action, error }
    }
}
