//! Commands to a running module, over a Unix socket that accepts only the module's owner.
//!
//! A connection carries one [`ControlCommand`] and one reply, each a line of JSON. Every
//! [`ControlListener`] binds a name in the abstract socket namespace, which leaves no file behind
//! and which [`discover_modules`] finds. It can also listen on a path.

mod client;
mod command;
mod discovery;
mod server;

use std::io;
use std::os::unix::net::UnixStream;

pub use client::{ControlClient, ControlError};
pub use command::{ControlCommand, ControlReply};
pub use discovery::{RunningModule, discover_modules};
pub use server::ControlListener;

/// Whether the peer of `stream` has the effective user ID of this process.
fn is_peer_same_user(stream: &UnixStream) -> io::Result<bool> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.uid == rustix::process::geteuid())
}
