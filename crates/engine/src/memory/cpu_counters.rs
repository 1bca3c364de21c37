//! Derives the CPU statistics since the last reset, and by phase, from the cores' monotonic
//! counters.

use pcmdimm_cpu::Statistics;

#[derive(Default)]
pub(crate) struct CpuCounters {
    /// The sum of the cores' counts, as of their latest batches.
    pub current: Statistics,
    /// The value of `current` at the last reset.
    at_reset: Statistics,
    /// The value of `current` when `phase` began.
    at_phase_start: Statistics,
    phase: u8,
    /// The counts of each phase, up to the start of the current one.
    by_phase: Vec<Statistics>,
}

impl CpuCounters {
    /// Creates counters that are reset at the cores' counts `current`, in `phase`.
    pub(crate) fn starting_at(current: Statistics, phase: u8) -> Self {
        Self {
            current,
            at_reset: current,
            at_phase_start: current,
            phase,
            by_phase: Vec::new(),
        }
    }

    /// Adds the counts since the current phase began to that phase's total, and switches to
    /// `phase`.
    pub(crate) fn start_phase(&mut self, phase: u8) {
        let ended_index = usize::from(self.phase);
        if self.by_phase.len() <= ended_index {
            self.by_phase.resize(ended_index + 1, Statistics::default());
        }
        self.by_phase[ended_index] = self.get_phase_counts(self.phase);
        self.at_phase_start = self.current;
        self.phase = phase;
    }

    /// Returns the counts since the last reset.
    pub(crate) fn get_total_counts(&self) -> Statistics {
        self.current.combined(self.at_reset, u64::saturating_sub)
    }

    /// Returns the counts of all intervals that were spent in `phase`.
    pub(crate) fn get_phase_counts(&self, phase: u8) -> Statistics {
        let earlier = self.by_phase.get(usize::from(phase));
        let earlier = earlier.copied().unwrap_or_default();
        if phase != self.phase {
            return earlier;
        }
        let ongoing = self
            .current
            .combined(self.at_phase_start, u64::saturating_sub);
        earlier.combined(ongoing, u64::saturating_add)
    }
}
