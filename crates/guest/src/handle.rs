//! Control of a guest from other threads.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};

use pcmdimm_guest_programs::protocol::{self, FrameKind};

/// Signals a guest's command, or kills the guest, while another thread waits for it.
#[derive(Clone, Debug)]
pub struct GuestHandle {
    /// The host's end of the agent's serial port.
    port: Arc<UnixStream>,
    state: Arc<HandleState>,
}

#[derive(Debug, Default)]
struct HandleState {
    /// Prevents frames from different threads from interleaving.
    send_lock: Mutex<()>,
    is_command_running: AtomicBool,
    has_started_command: AtomicBool,
    is_killed: AtomicBool,
}

impl GuestHandle {
    pub(crate) fn new(port: UnixStream) -> Self {
        Self {
            port: Arc::new(port),
            state: Arc::default(),
        }
    }

    /// Sends `signal` to the running command's process group. Returns false if no command runs.
    pub fn send_signal(&self, signal: i32) -> bool {
        self.send_to_command(FrameKind::Signal, &[signal.to_string().as_bytes()])
    }

    /// Returns whether the guest has started any command, and so may hold unwritten data.
    pub fn has_started_command(&self) -> bool {
        self.state.has_started_command.load(SeqCst)
    }

    /// Changes the size of the running command's terminal.
    pub fn resize_terminal(&self, rows: u16, columns: u16) {
        let rows = rows.to_string();
        let columns = columns.to_string();
        self.send_to_command(FrameKind::Resize, &[rows.as_bytes(), columns.as_bytes()]);
    }

    /// Makes the current or next call on the guest terminate QEMU and fail with
    /// [`Error::Killed`](crate::Error::Killed).
    pub fn kill(&self) {
        self.state.is_killed.store(true, SeqCst);
        let _ = self.port.shutdown(Shutdown::Both);
    }

    /// Sends a frame if a command is running. Returns whether it was sent.
    fn send_to_command(&self, kind: FrameKind, fields: &[&[u8]]) -> bool {
        self.state.is_command_running.load(SeqCst) && self.send_frame(kind, fields).is_ok()
    }

    pub(crate) fn send_frame(&self, kind: FrameKind, fields: &[&[u8]]) -> io::Result<()> {
        let _guard = self
            .state
            .send_lock
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        protocol::send_frame(self.port(), kind, fields)
    }

    pub(crate) fn port(&self) -> &UnixStream {
        &self.port
    }

    /// Records whether a command is running. Once true, `has_started_command` stays true.
    pub(crate) fn set_running(&self, is_running: bool) {
        self.state.is_command_running.store(is_running, SeqCst);
        self.state.has_started_command.fetch_or(is_running, SeqCst);
    }

    pub(crate) fn is_killed(&self) -> bool {
        self.state.is_killed.load(SeqCst)
    }
}
