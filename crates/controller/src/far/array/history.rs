//! The module-wide part of the aging state.

use pcmdimm_units::Time;

/// The aging state that belongs to no single line.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AgingHistory {
    /// The module's age at time zero of this controller.
    pub age_ticks: u64,
    /// The writes that artificial aging has added to every line, and the wear that they caused.
    pub aged_writes: u64,
    pub aged_wear: f64,
    /// The number of assigned spare lines, as of the last checkpoint.
    pub spares_used: u64,
}

impl AgingHistory {
    /// Converts the controller's time `now` to the module's age.
    #[inline(always)]
    pub(crate) fn age_at(&self, now: Time) -> Time {
        Time::from_ticks(self.age_ticks) + now
    }
}
