//! The errors of the memory interface.

use std::io;

use pcmdimm_cpu::stream::MAX_VCPUS;
use pcmdimm_device::SubmitError;
use pcmdimm_units::Size;

/// An error in creating the memory interface, or in merging its view into the module.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MemoryError {
    /// Creating or accessing a file, a mapping or a pipe failed.
    #[error("cannot share far memory with QEMU: {0}")]
    Io(#[from] io::Error),
    /// The module rejected a request.
    #[error(transparent)]
    Submit(#[from] SubmitError),
    /// The number of vCPUs is out of range.
    #[error("the memory interface supports 1 to {MAX_VCPUS} vCPUs, not {0}")]
    InvalidVcpuCount(u32),
    /// Far memory does not fit in the guest's address space.
    #[error("a guest can map at most {max_size} of far memory, not {size}; lower far.size")]
    FarMemoryTooLarge {
        /// The size of far memory.
        size: Size,
        /// The largest size that a guest can map.
        max_size: Size,
    },
}

impl From<rustix::io::Errno> for MemoryError {
    fn from(errno: rustix::io::Errno) -> Self {
        Self::Io(errno.into())
    }
}

/// The reason that the memory interface has stopped serving the guest. The module and its other
/// interfaces keep running.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MemoryFault {
    /// The guest used a line that the module could not read.
    #[error(
        "the guest used the line at {address:#x} of far memory, which has an uncorrectable error, \
         and it cannot take a machine check with this QEMU or cpu.identity; \
         writing the whole line with non-temporal stores clears it"
    )]
    Poisoned {
        /// The line's offset into far memory.
        address: u64,
    },
    /// The event stream contains an invalid event.
    #[error(
        "the event at position {position} from QEMU's plugin is malformed, so the simulation has stopped"
    )]
    MalformedEvent {
        /// The number of words before the event.
        position: u64,
    },
    /// A recording has reached its limit.
    #[error("the recording has reached its limit of {limit} events; record a shorter workload")]
    RecordingFull {
        /// The maximum number of events.
        limit: usize,
    },
    /// No vCPU can run, and no timer or disk event is pending.
    #[error("the simulation has deadlocked: no vCPU can run, and no event is pending")]
    Deadlock,
    /// The module has no further event, although requests are outstanding.
    #[error("the module has stopped with requests outstanding")]
    ModuleStalled,
    /// An operation on the host failed with this message, such as a write to the image or the view.
    #[error("{0}")]
    Host(String),
}

impl MemoryFault {
    pub(crate) fn from_host_error(error: impl std::fmt::Display) -> Self {
        Self::Host(error.to_string())
    }
}
