//! Word budgets, which limit how far the plugin runs ahead of the simulation.
//!
//! The plugin does not know the modelled time, so budgets count words of the event stream. They
//! depend only on simulated events and on the seed, never on the host's speed.

use pcmdimm_units::Time;

/// A batch of this size stays in the host's second-level cache.
pub(super) const MAX_WORD_BUDGET: u32 = 16 << 10;
/// The target duration and the minimum size of a batch while several vCPUs run.
const QUANTUM: Time = Time::from_ns(2000);
const MIN_QUANTUM_WORD_COUNT: f64 = 256.0;
/// The fraction of the time until a deadline that grants cover, so that they seldom overrun it.
const DEADLINE_SHARE: f64 = 0.45;
/// The weight of all earlier batches in the estimate of a vCPU's rate.
const DECAY: f64 = 0.7;

/// Estimates how many words a vCPU logs in a given time.
pub(super) struct RateEstimate {
    word_count: f64,
    duration_ticks: f64,
}

impl Default for RateEstimate {
    fn default() -> Self {
        Self {
            word_count: 1.0,
            duration_ticks: 100.0 * Time::TICKS_PER_NS as f64,
        }
    }
}

impl RateEstimate {
    /// Adds a batch of `word_count` words that took `duration` of modelled time to the
    /// exponentially weighted estimate.
    pub(super) fn record_batch(&mut self, word_count: usize, duration: Time) {
        self.word_count = DECAY * self.word_count + word_count as f64;
        self.duration_ticks = DECAY * self.duration_ticks + duration.ticks().max(1) as f64;
    }

    /// Returns how many words of events a vCPU may log in all its outstanding batches, if its next
    /// deadline is `remaining` ahead: `DEADLINE_SHARE` of the estimate for that time.
    pub(super) fn get_deadline_budget(&self, remaining: Time) -> u32 {
        (DEADLINE_SHARE * self.estimate_word_count(remaining)) as u32
    }

    /// Returns the word budget of one batch while several vCPUs run. `random`, from 0 to 1, scales
    /// it by 75% to 125% to vary the interleaving.
    pub(super) fn get_quantum_budget(&self, random: f64) -> u32 {
        let word_count = self
            .estimate_word_count(QUANTUM)
            .max(MIN_QUANTUM_WORD_COUNT);
        ((word_count * (0.75 + random / 2.0)) as u32).min(MAX_WORD_BUDGET)
    }

    /// Estimates how many words of the event stream the vCPU logs in `duration`.
    fn estimate_word_count(&self, duration: Time) -> f64 {
        duration.ticks() as f64 * self.word_count / self.duration_ticks
    }
}
