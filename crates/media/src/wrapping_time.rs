//! Time arithmetic for inner loops, where the saturating operators of [`Time`] are too slow.

use pcmdimm_units::Time;

/// Wrapping arithmetic on times that are known not to overflow.
///
/// Delays are at most a few seconds, and traces and guests stop three years before [`Time::MAX`].
/// If a caller does run to the end, a sum wraps into the past and its event is due immediately.
pub trait WrappingTime {
    /// Returns the time `delay` after `self`.
    fn wrapping_add(self, delay: Time) -> Time;
    /// Returns the time from `earlier` to `self`.
    fn wrapping_sub(self, earlier: Time) -> Time;
}

impl WrappingTime for Time {
    #[inline(always)]
    fn wrapping_add(self, delay: Time) -> Time {
        Time::from_ticks(self.ticks().wrapping_add(delay.ticks()))
    }

    #[inline(always)]
    fn wrapping_sub(self, earlier: Time) -> Time {
        Time::from_ticks(self.ticks().wrapping_sub(earlier.ticks()))
    }
}
