//! Forwards this process's signals to the guest, from a separate thread.

use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pcmdimm_guest::{GuestHandle, SignalEscalation};
use signal_hook::consts::SIGWINCH;
use signal_hook::iterator::Signals;

use super::stdio::get_terminal_size;
use crate::signals::list_termination_signals;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Queues termination signals and SIGWINCH from its creation on, for [`Self::forward_during`].
pub(super) struct SignalForwarder {
    signals: Signals,
}

impl SignalForwarder {
    pub(super) fn new() -> std::io::Result<Self> {
        let signals = Signals::new(list_termination_signals().chain([SIGWINCH]))?;
        Ok(Self { signals })
    }

    /// Calls `operation`. Until it returns, a second thread forwards signals to `guest` and calls
    /// `on_poll` every [`POLL_INTERVAL`].
    ///
    /// Each termination signal advances a [`SignalEscalation`], and the first one is stored in
    /// `first_signal`. SIGWINCH resizes the guest's terminal.
    pub(super) fn forward_during<T>(
        &mut self,
        guest: &GuestHandle,
        first_signal: &AtomicI32,
        on_poll: impl Fn() + Send,
        operation: impl FnOnce() -> T,
    ) -> T {
        let (sender, receiver) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut escalation = SignalEscalation::new(guest);
                while receiver.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    for signal in self.signals.pending() {
                        if signal == SIGWINCH {
                            let (rows, columns) = get_terminal_size();
                            guest.resize_terminal(rows, columns);
                        } else {
                            let _ = first_signal.compare_exchange(0, signal, SeqCst, SeqCst);
                            escalation.escalate(signal);
                        }
                    }
                    escalation.escalate_if_overdue();
                    on_poll();
                }
            });
            // Dropping the sender stops the thread, even if `operation` panics.
            let _sender = sender;
            operation()
        })
    }
}
