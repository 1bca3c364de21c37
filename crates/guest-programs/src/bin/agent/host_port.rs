//! Sends frames to the host.

use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex};

use pcmdimm_guest_programs::protocol::{self, FrameKind};

/// The sending side of the serial port, shared by the threads of a job.
#[derive(Clone)]
pub(crate) struct HostPort {
    port: Arc<Mutex<File>>,
}

impl HostPort {
    pub(crate) fn new(port: File) -> Self {
        Self {
            port: Arc::new(Mutex::new(port)),
        }
    }

    pub(crate) fn send_frame(&self, kind: FrameKind, fields: &[&[u8]]) {
        // A write fails only if the host process has exited, which also terminates QEMU.
        let _ = protocol::send_frame(&*self.port.lock().unwrap(), kind, fields);
    }

    /// Answers the host's request with `Done`, or with `Failed` and the error's message.
    pub(crate) fn send_reply(&self, result: io::Result<()>) {
        match result {
            Ok(()) => self.send_frame(FrameKind::Done, &[]),
            Err(error) => self.send_frame(FrameKind::Failed, &[error.to_string().as_bytes()]),
        }
    }
}
