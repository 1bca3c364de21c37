//! The errors of starting a block server.

use std::io;
use std::path::PathBuf;

/// An error in binding the socket or in starting the server.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The path is a file of another type.
    #[error("{} exists and is not a socket, so it is left alone; choose another path", .0.display())]
    NotASocket(PathBuf),
    /// A running process listens on the socket.
    #[error("the socket {} is in use; stop the program that has it, or choose another path", .0.display())]
    InUse(PathBuf),
    /// The path does not fit in a socket address.
    #[error("the socket path {} is longer than {max_len} bytes; choose a shorter or a relative one", .path.display())]
    PathTooLong {
        /// The socket's path.
        path: PathBuf,
        /// The maximum length in bytes.
        max_len: usize,
    },
    /// A system call on the socket or its path failed.
    #[error("cannot make the socket {}; check that its directory exists and is writable", .path.display())]
    Bind {
        /// The socket's path.
        path: PathBuf,
        /// The system call's error.
        source: io::Error,
    },
    /// The module has no block region.
    #[error("the module has no block region to serve; set block.size, as in block.size=1GiB")]
    NoBlockRegion,
    /// Creating a thread or a descriptor failed.
    #[error("cannot start the block server")]
    Start(#[source] io::Error),
    /// The host of the device has stopped.
    #[error(transparent)]
    HostStopped(io::Error),
}
