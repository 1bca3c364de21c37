//! The timing modes, and the conversion between host time and modelled time.

use std::num::NonZeroU32;
use std::time::Duration;

use pcmdimm_units::Time;
use rustix::time::{ClockId, clock_gettime};

/// The clock against which a guest is timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimingMode {
    /// The model's clock, which only the simulation of the guest's cores advances.
    Model,
    /// The host's clock. Only the disk is timed, and its completions are never delivered early.
    Host {
        /// Host nanoseconds per modelled nanosecond.
        dilation: NonZeroU32,
    },
    /// No clock. The model still counts every request, but completions are not delayed.
    Off,
}

impl TimingMode {
    /// The host's clock without dilation.
    pub const UNDILATED: Self = Self::Host {
        dilation: NonZeroU32::MIN,
    };

    /// Host nanoseconds per modelled nanosecond on the host's clock, and 1 in the other modes.
    pub fn dilation(self) -> NonZeroU32 {
        match self {
            Self::Host { dilation } => dilation,
            Self::Model | Self::Off => NonZeroU32::MIN,
        }
    }
}

/// Modelled time as a function of the host's `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HostClock {
    origin_ns: u64,
    dilation: NonZeroU32,
}

impl HostClock {
    /// Starts a clock at zero that runs `dilation` times slower than the host's.
    pub(crate) fn start(dilation: NonZeroU32) -> Self {
        Self {
            origin_ns: read_monotonic_ns(),
            dilation,
        }
    }

    /// The current modelled time, rounded down so that nothing completes early.
    #[inline]
    pub(crate) fn now(self) -> Time {
        self.to_model_time(read_monotonic_ns())
    }

    /// Converts a reading of `CLOCK_MONOTONIC` to modelled time.
    #[inline]
    pub(crate) fn to_model_time(self, monotonic_ns: u64) -> Time {
        Time::from_ns(monotonic_ns.saturating_sub(self.origin_ns)) / self.dilation.get().into()
    }

    /// Converts a modelled `duration` to host time, rounded up.
    #[inline]
    pub(crate) fn to_host_duration(self, duration: Time) -> Duration {
        (duration * self.dilation.get().into()).into()
    }
}

#[inline]
pub(crate) fn read_monotonic_ns() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dilation_scales_time_in_both_directions() {
        let clock = HostClock::start(NonZeroU32::new(30).unwrap());
        assert_eq!(
            clock.to_model_time(clock.origin_ns + 5550),
            Time::from_ns(185)
        );
        assert_eq!(
            clock.to_host_duration(Time::from_ns(185)),
            Duration::from_nanos(5550)
        );
        assert_eq!(clock.to_model_time(0), Time::ZERO);
    }
}
