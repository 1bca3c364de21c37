//! Shows the elapsed guest and host times on standard error, so that a long run does not look hung.
//!
//! On a terminal one line is redrawn; otherwise a line is appended periodically. It is never
//! written in the middle of a line of the command's output.

use std::io::{self, IsTerminal, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pcmdimm_engine::{EngineHandle, TimingMode};
use pcmdimm_units::Time;
use pcmdimm_units::format::format_time;

use super::stdio::{self, InterruptibleWriter};
use crate::output::write_stderr;

const ERASE_LINE: &str = "\r\x1b[K";

/// When the progress line is written.
struct UpdateSchedule {
    initial_delay: Duration,
    interval: Duration,
}

const TERMINAL_SCHEDULE: UpdateSchedule = UpdateSchedule {
    initial_delay: Duration::from_secs(2),
    interval: Duration::from_millis(250),
};
const LOG_SCHEDULE: UpdateSchedule = UpdateSchedule {
    initial_delay: Duration::from_secs(5),
    interval: Duration::from_secs(15),
};

pub(super) struct ProgressLine {
    engine: EngineHandle,
    is_terminal: bool,
    schedule: UpdateSchedule,
    state: Mutex<ProgressState>,
}

#[derive(Default)]
struct ProgressState {
    /// `Some` while progress is shown.
    stopwatch: Option<Stopwatch>,
    /// As of the last update.
    is_fast_forwarding: bool,
    /// Whether the progress line is currently on the terminal.
    is_drawn: bool,
    /// Whether the command's last output to the same file did not end in a newline.
    is_mid_line: bool,
}

#[derive(Clone, Copy)]
struct Stopwatch {
    host_start: Instant,
    guest_start: Time,
    next_update: Instant,
}

impl ProgressState {
    fn erase_line(&mut self) {
        if std::mem::take(&mut self.is_drawn) {
            write_stderr(ERASE_LINE);
        }
    }
}

impl ProgressLine {
    pub(super) fn new(engine: EngineHandle) -> Self {
        let is_terminal = io::stderr().is_terminal();
        let schedule = if is_terminal {
            TERMINAL_SCHEDULE
        } else {
            LOG_SCHEDULE
        };
        Self {
            engine,
            is_terminal,
            schedule,
            state: Mutex::default(),
        }
    }

    /// Enables the progress line until the returned guard is dropped.
    pub(super) fn start(&self) -> ProgressGuard<'_> {
        // With timing off, guest time equals host time, so the line is not worth logging.
        if self.is_terminal || self.engine.timing() != TimingMode::Off {
            let now = Instant::now();
            let mut state = self.lock_state();
            state.stopwatch = self.start_stopwatch(now);
            state.is_fast_forwarding = self.engine.is_fast_forwarding() == Ok(true);
        }
        ProgressGuard(self)
    }

    /// Wraps one of the command's output streams, so that it does not mix with the progress line.
    pub(super) fn wrap_output<'a>(&'a self, writer: InterruptibleWriter<'a>) -> CommandOutput<'a> {
        let get_file_id = |descriptor: BorrowedFd<'_>| {
            rustix::fs::fstat(descriptor)
                .ok()
                .map(|stat| (stat.st_dev, stat.st_ino))
        };
        let shares_stderr = get_file_id(writer.descriptor) == get_file_id(io::stderr().as_fd());
        CommandOutput {
            progress: shares_stderr.then_some(self),
            writer,
        }
    }

    /// Writes the line if it is due. Never blocks on the output, because the calling thread also
    /// forwards signals.
    pub(super) fn update(&self) {
        let Ok(mut state) = self.state.try_lock() else {
            return;
        };
        let Some(stopwatch) = state.stopwatch else {
            return;
        };
        let now = Instant::now();
        if state.is_fast_forwarding && self.engine.is_fast_forwarding() == Ok(false) {
            // Restart, so that the ratio covers only the timed part of the run.
            state.is_fast_forwarding = false;
            state.stopwatch = self.start_stopwatch(now);
            state.erase_line();
            return;
        }
        if now < stopwatch.next_update || state.is_mid_line || !stdio::is_stderr_ready() {
            return;
        }
        let Ok(guest_now) = self.engine.get_current_time() else {
            return;
        };
        let host_elapsed = now - stopwatch.host_start;
        let line = if state.is_fast_forwarding {
            format_fast_forward(host_elapsed)
        } else {
            format_elapsed_times(guest_now - stopwatch.guest_start, host_elapsed)
        };
        if self.is_terminal {
            write_stderr(&format!("{ERASE_LINE}{line}"));
        } else {
            errln!("{line}");
        }
        state.is_drawn = self.is_terminal;
        state.stopwatch = Some(Stopwatch {
            next_update: now + self.schedule.interval,
            ..stopwatch
        });
    }

    /// Creates a stopwatch from the host time `now` and the engine's current time, with its first
    /// update due after the initial delay. Returns `None` if the engine has stopped.
    fn start_stopwatch(&self, now: Instant) -> Option<Stopwatch> {
        Some(Stopwatch {
            host_start: now,
            guest_start: self.engine.get_current_time().ok()?,
            next_update: now + self.schedule.initial_delay,
        })
    }

    fn lock_state(&self) -> MutexGuard<'_, ProgressState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn format_fast_forward(host_elapsed: Duration) -> String {
    let seconds = host_elapsed.as_secs_f64();
    format!(
        "pcmdimm: fast-forwarding until the guest resets the statistics, host time {seconds:.0} s"
    )
}

fn format_elapsed_times(guest_elapsed: Time, host_elapsed: Duration) -> String {
    let guest_ns = guest_elapsed.as_ns_f64();
    let host_seconds = host_elapsed.as_secs_f64();
    let ratio = host_seconds * 1e9 / guest_ns.max(1.0);
    let decimals = usize::from(ratio < 10.0);
    format!(
        "pcmdimm: guest time {}, host time {host_seconds:.0} s, ratio 1:{ratio:.decimals$}",
        format_time(guest_ns)
    )
}

/// Disables and erases the progress line when dropped.
pub(super) struct ProgressGuard<'a>(&'a ProgressLine);

impl Drop for ProgressGuard<'_> {
    fn drop(&mut self) {
        let mut state = self.0.lock_state();
        state.stopwatch = None;
        state.erase_line();
    }
}

/// An output stream of the command, which erases the progress line before each write.
pub(super) struct CommandOutput<'a> {
    /// `None` if this stream and standard error are different files.
    progress: Option<&'a ProgressLine>,
    writer: InterruptibleWriter<'a>,
}

impl Write for CommandOutput<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(progress) = self.progress else {
            return self.writer.write(bytes);
        };
        let mut state = progress.lock_state();
        state.erase_line();
        let written_len = self.writer.write(bytes)?;
        if let Some(&last_byte) = bytes[..written_len].last() {
            state.is_mid_line = last_byte != b'\n';
        }
        Ok(written_len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_has_both_times_and_their_ratio() {
        let line = format_elapsed_times(Time::from_us(250_000), Duration::from_secs(12));
        assert_eq!(
            line,
            "pcmdimm: guest time 250 ms, host time 12 s, ratio 1:48"
        );
    }

    #[test]
    fn ratio_below_ten_has_one_decimal() {
        let line = format_elapsed_times(Time::from_us(4_000_000), Duration::from_secs(6));
        assert!(line.ends_with("1:1.5"), "{line}");
    }
}
