//! The client side of the control socket.

use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;
use std::time::Duration;

use super::{ControlCommand, ControlReply, RunningModule, is_peer_same_user};

/// In bytes. The largest statistics document is much smaller.
const MAX_REPLY_SIZE: u64 = 64 << 20;

/// Saving or ageing a large module can take minutes.
const REPLY_TIMEOUT: Duration = Duration::from_secs(600);

/// The reason that a command was not executed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    /// No process listens on the socket, or the connection was lost.
    #[error("the module does not answer, and may have stopped: {0}")]
    Unreachable(io::Error),
    /// The listening process belongs to another user.
    #[error("the module belongs to another user, and only its owner can control it")]
    NotOwner,
    /// The reply is not valid JSON of the control protocol.
    #[error("the reply is not from a pcmdimm module; name the socket that was given to --control")]
    InvalidReply,
    /// The module rejected the command with this message.
    #[error("{0}")]
    Rejected(String),
}

impl From<io::Error> for ControlError {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(error)
    }
}

impl ControlReply {
    /// Decodes the module's JSON response, which holds either a reply or an error message.
    pub(crate) fn decode(json: &[u8]) -> Result<Self, ControlError> {
        serde_json::from_slice::<Result<Self, String>>(json)
            .map_err(|_| ControlError::InvalidReply)?
            .map_err(ControlError::Rejected)
    }
}

/// Sends commands to one running module.
#[derive(Clone, Debug)]
pub struct ControlClient(SocketAddr);

impl ControlClient {
    /// Creates a client for the module that listens on `path`.
    pub fn from_path(path: &Path) -> Result<Self, ControlError> {
        Ok(Self(SocketAddr::from_pathname(path)?))
    }

    /// Creates a client for a result of [`discover_modules`](super::discover_modules).
    pub fn from_module(module: &RunningModule) -> Result<Self, ControlError> {
        Ok(Self(SocketAddr::from_abstract_name(&module.socket_name)?))
    }

    /// Sends `command`, and waits until the module has executed it.
    pub fn send_command(&self, command: &ControlCommand) -> Result<ControlReply, ControlError> {
        let mut stream = UnixStream::connect_addr(&self.0)?;
        if !is_peer_same_user(&stream)? {
            return Err(ControlError::NotOwner);
        }
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        let line = serde_json::to_string(command).map_err(io::Error::from)? + "\n";
        stream.write_all(line.as_bytes())?;
        let mut reply = Vec::new();
        // The module closes the connection after the command; after a power cut, once it is off.
        if stream.take(MAX_REPLY_SIZE).read_to_end(&mut reply)? == 0 {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        ControlReply::decode(&reply)
    }
}
