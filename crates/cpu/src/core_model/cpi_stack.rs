//! The CPI stack: the breakdown of a core's time by cause.
//!
//! Any time beyond the ideal duration of the executed instructions is a stall. A stall is
//! attributed to the waits that were in progress, in the order of [`StallCause`]. The remainder is
//! due to dependence chains, and counts as computing.

use super::time::CoreTime;

/// In descending priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StallCause {
    Branch,
    FarWrite,
    WriteBack,
    FarLoad,
    Ram,
    Cache,
    Computing,
}

const CAUSE_COUNT: usize = StallCause::Computing as usize + 1;

/// The waits of one cause.
#[derive(Clone, Copy, Default)]
struct WaitTime {
    /// For how long a wait was in progress, less the stalls that have been attributed to it.
    unattributed: CoreTime,
    /// When the latest wait ends.
    end: CoreTime,
}

#[derive(Default)]
pub(super) struct CpiStack {
    /// The ideal duration of the instructions since `attributed_until`.
    pub ideal_time: CoreTime,
    pub in_kernel: bool,
    attributed_until: CoreTime,
    waits: [WaitTime; CAUSE_COUNT],
    user_times: [CoreTime; CAUSE_COUNT],
    kernel_times: [CoreTime; CAUSE_COUNT],
}

impl CpiStack {
    /// Records a wait from `start` to `end`. Returns the part that does not overlap earlier waits
    /// of the same `cause`.
    #[inline]
    pub(super) fn record_wait(
        &mut self,
        cause: StallCause,
        start: CoreTime,
        end: CoreTime,
    ) -> CoreTime {
        let wait = &mut self.waits[cause as usize];
        let added = end.saturating_sub(start.max(wait.end));
        wait.unattributed += added;
        wait.end.advance_to(end);
        added
    }

    /// The waiting time of `cause` that may still become a stall.
    pub(super) fn get_unattributed_wait(&self, cause: StallCause) -> CoreTime {
        self.waits[cause as usize].unattributed
    }

    /// Adds the time from the previous call until `now` to the user or kernel totals. The part
    /// beyond `ideal_time` goes to the recorded waits in priority order, and the rest counts as
    /// computing.
    pub(super) fn attribute_cycles(&mut self, now: CoreTime) {
        let elapsed = now.saturating_sub(self.attributed_until);
        let times = if self.in_kernel {
            &mut self.kernel_times
        } else {
            &mut self.user_times
        };
        let stall = elapsed.saturating_sub(std::mem::take(&mut self.ideal_time));
        let mut remaining = stall;
        for (wait, time) in self.waits.iter_mut().zip(&mut *times) {
            let share = wait.unattributed.min(remaining);
            remaining -= share;
            *time += share;
            wait.unattributed = (wait.unattributed - share).min(wait.end.saturating_sub(now));
        }
        times[StallCause::Computing as usize] += elapsed - (stall - remaining);
        self.attributed_until += elapsed;
    }

    /// Excludes the time until `now` from the breakdown, because the core was halted.
    pub(super) fn skip_to(&mut self, now: CoreTime) {
        self.attributed_until.advance_to(now);
    }

    pub(super) fn get_user_time(&self, cause: StallCause) -> CoreTime {
        self.user_times[cause as usize]
    }

    pub(super) fn get_kernel_time(&self, cause: StallCause) -> CoreTime {
        self.kernel_times[cause as usize]
    }

    /// The time of `cause` in user mode and in the kernel together.
    pub(super) fn get_time(&self, cause: StallCause) -> CoreTime {
        self.get_user_time(cause) + self.get_kernel_time(cause)
    }

    pub(super) fn get_total_time(&self) -> CoreTime {
        self.user_times.into_iter().chain(self.kernel_times).sum()
    }
}
