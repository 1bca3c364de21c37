//! Terminates a guest's command in steps of increasing force.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::handle::GuestHandle;

/// How long a command has to exit after SIGTERM, whose sender usually follows it with SIGKILL.
const SIGTERM_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a command has to exit after any other signal.
const SIGNAL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the guest has to write back its file systems after its command is killed.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);
const SIGTERM: i32 = Signal::TERM.as_raw();
const SIGKILL: i32 = Signal::KILL.as_raw();

/// Forwards the first signal to the guest's command. A second signal or a timeout kills the
/// command, and a third signal or another timeout kills the guest.
pub struct SignalEscalation<'a> {
    guest: &'a GuestHandle,
    step_count: u32,
    deadline: Option<Instant>,
}

impl<'a> SignalEscalation<'a> {
    /// Creates an escalation that is idle until the first signal.
    pub fn new(guest: &'a GuestHandle) -> Self {
        Self {
            guest,
            step_count: 0,
            deadline: None,
        }
    }

    /// Forwards `signal` to the command on the first call, sends it SIGKILL on the second, and
    /// kills the guest on the third. A guest that has not started a command is killed immediately.
    /// Each call sets the deadline for `escalate_if_overdue`.
    pub fn escalate(&mut self, signal: i32) {
        self.step_count += 1;
        let (signal, timeout) = match (self.step_count, signal) {
            (1, SIGTERM) => (signal, SIGTERM_TIMEOUT),
            (1, _) => (signal, SIGNAL_TIMEOUT),
            _ => (SIGKILL, SHUTDOWN_TIMEOUT),
        };
        self.deadline = Some(Instant::now() + timeout);
        // A guest that is booting is killed at once. One that is shutting down may finish, because
        // it may hold unwritten data.
        if self.step_count > 2
            || (!self.guest.send_signal(signal) && !self.guest.has_started_command())
        {
            self.guest.kill();
        }
    }

    /// Takes the next step if the previous step's timeout has expired.
    pub fn escalate_if_overdue(&mut self) {
        if self
            .deadline
            .is_some_and(|deadline| deadline < Instant::now())
        {
            self.escalate(SIGKILL);
        }
    }
}
