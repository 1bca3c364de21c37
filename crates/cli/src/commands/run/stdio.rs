//! Access to this process's standard streams and terminal on behalf of the guest's command.

use std::io::{self, IsTerminal, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicI32, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::termios::{self, OptionalActions, Termios};

/// Returns the terminal's rows and columns, or 24 and 80 if there is no terminal.
pub(super) fn get_terminal_size() -> (u16, u16) {
    match termios::tcgetwinsize(io::stdout()).or_else(|_| termios::tcgetwinsize(io::stdin())) {
        Ok(size) if size.ws_row > 0 => (size.ws_row, size.ws_col),
        _ => (24, 80),
    }
}

/// Holds standard input in raw mode, so that every key, including Ctrl-C, reaches the guest.
pub(super) struct RawModeGuard {
    saved_attributes: Termios,
}

impl RawModeGuard {
    /// Puts standard input in raw mode until the guard is dropped. Returns `None` if it is not a
    /// terminal, or if its mode cannot be set.
    pub(super) fn enable() -> Option<Self> {
        let saved_attributes = termios::tcgetattr(io::stdin()).ok()?;
        let mut attributes = saved_attributes.clone();
        attributes.make_raw();
        termios::tcsetattr(io::stdin(), OptionalActions::Drain, &attributes).ok()?;
        Some(Self { saved_attributes })
    }
}

impl Drop for RawModeGuard {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Drain, &self.saved_attributes);
    }
}

/// Returns whether `descriptor` is a terminal whose foreground process group is not this process's.
pub(super) fn is_background_job(descriptor: BorrowedFd<'_>) -> bool {
    descriptor.is_terminal()
        && termios::tcgetpgrp(descriptor).is_ok_and(|group| group != rustix::process::getpgrp())
}

/// Returns whether a write to standard error would neither block nor disturb a foreground job.
pub(super) fn is_stderr_ready() -> bool {
    let stderr = io::stderr();
    wait_until_writable(stderr.as_fd(), 0) == Ok(true) && !is_background_job(stderr.as_fd())
}

/// Blocks until `descriptor` is writable, and returns false if `timeout_seconds` expire first. With
/// a timeout of 0 it does not block.
fn wait_until_writable(descriptor: BorrowedFd<'_>, timeout_seconds: i64) -> Result<bool, Errno> {
    let timeout = Timespec {
        tv_sec: timeout_seconds,
        tv_nsec: 0,
    };
    Ok(poll(
        &mut [PollFd::new(&descriptor, PollFlags::OUT)],
        Some(&timeout),
    )? > 0)
}

/// An unbuffered writer that blocks for a slow reader. After a termination signal, a write that
/// blocks for a second fails with `BrokenPipe`.
pub(super) struct InterruptibleWriter<'a> {
    pub(super) descriptor: BorrowedFd<'a>,
    /// The first termination signal that this process received, or 0.
    pub(super) first_signal: &'a AtomicI32,
}

impl Write for InterruptibleWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A writable pipe accepts `PIPE_BUF` bytes without blocking.
        let bytes = &bytes[..bytes.len().min(rustix::pipe::PIPE_BUF)];
        loop {
            if wait_until_writable(self.descriptor, 1)? {
                match rustix::io::write(self.descriptor, bytes) {
                    Err(Errno::AGAIN) => {}
                    result => return Ok(result?),
                }
            } else if self.first_signal.load(Ordering::SeqCst) != 0 {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
