//! A guest that is connected to a module and has not booted yet.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use pcmdimm_engine::memfd::get_proc_path;
use pcmdimm_guest::pmem::Namespace;
use pcmdimm_guest::{GuestHandle, Machine};
use tempfile::TempDir;

use crate::Error;

/// A guest that is ready for [`Emulator::boot`](crate::Emulator::boot).
pub struct PreparedGuest {
    pub(crate) machine: Machine,
    pub(crate) namespace: Namespace,
    /// Holds the disk's socket until QEMU has connected.
    pub(crate) socket: Option<SocketDirectory>,
}

impl PreparedGuest {
    /// Adds the disk at `socket` to `machine`, if there is one.
    pub(crate) fn new(
        mut machine: Machine,
        namespace: Namespace,
        socket: Option<SocketDirectory>,
    ) -> Self {
        if let Some(socket) = &socket {
            machine = machine.disk(pcmdimm_vhost::build_qemu_arguments(socket.path()));
        }
        Self {
            machine,
            namespace,
            socket,
        }
    }

    /// Returns a handle with which other threads can signal the guest's command, or abort the boot.
    pub fn get_guest_handle(&self) -> GuestHandle {
        self.machine.get_handle()
    }

    /// The namespace that the guest will find in far memory.
    pub fn namespace(&self) -> Namespace {
        self.namespace
    }
}

/// A temporary directory with mode 0700, for the disk's socket.
pub(crate) struct SocketDirectory {
    descriptor: File,
    _directory: TempDir,
}

impl SocketDirectory {
    pub(crate) fn new() -> Result<Self, Error> {
        let to_error = Error::from_host_call("make a temporary directory");
        let directory = tempfile::Builder::new()
            .prefix("pcmdimm-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .map_err(&to_error)?;
        Ok(Self {
            descriptor: File::open(&directory).map_err(&to_error)?,
            _directory: directory,
        })
    }

    /// The socket's path through `/proc`, which fits in a socket address however long TMPDIR is.
    pub(crate) fn path(&self) -> PathBuf {
        get_proc_path(&self.descriptor).join("disk")
    }
}
