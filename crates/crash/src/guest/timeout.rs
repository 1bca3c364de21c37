//! Computes the timeout of a check, and enforces it in a guest.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pcmdimm_guest::GuestHandle;
use rustix::process::Signal;

const INITIAL_TIMEOUT: Duration = Duration::from_secs(60);
const TIMEOUT_FACTOR: u32 = 10;
pub(super) const DEFAULT_MIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a killed command has to exit before its guest is killed too.
pub(super) const KILL_GRACE_PERIOD: Duration = Duration::from_secs(5);

/// A timeout of [`INITIAL_TIMEOUT`] until a check has finished, and then [`TIMEOUT_FACTOR`] times
/// the longest check, but at least `minimum`. A `fixed` timeout overrides both.
pub(super) struct AdaptiveTimeout {
    fixed: Option<Duration>,
    minimum: Duration,
    longest: Option<Duration>,
}

impl AdaptiveTimeout {
    pub(super) fn new(fixed: Option<Duration>, minimum: Duration) -> Self {
        Self {
            fixed,
            minimum,
            longest: None,
        }
    }

    pub(super) fn current_timeout(&self) -> Duration {
        let adaptive = self
            .longest
            .map(|longest| self.minimum.max(longest * TIMEOUT_FACTOR));
        self.fixed.or(adaptive).unwrap_or(INITIAL_TIMEOUT)
    }

    pub(super) fn record_duration(&mut self, elapsed: Duration) {
        self.longest = self.longest.max(Some(elapsed));
    }
}

/// Calls `work`, and kills the command in `guest` after `timeout`. Also returns whether it timed out.
pub(super) fn run_with_timeout<T>(
    timeout: Duration,
    guest: GuestHandle,
    work: impl FnOnce() -> T,
) -> (T, bool) {
    let (done_sender, done_receiver) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let watchdog = scope.spawn(move || {
            let is_running_after =
                |delay| done_receiver.recv_timeout(delay) == Err(RecvTimeoutError::Timeout);
            let has_timed_out = is_running_after(timeout);
            if has_timed_out {
                guest.send_signal(Signal::KILL.as_raw());
                if is_running_after(KILL_GRACE_PERIOD) {
                    guest.kill();
                }
            }
            has_timed_out
        });
        let result = work();
        drop(done_sender);
        (result, watchdog.join().unwrap_or(true))
    })
}
