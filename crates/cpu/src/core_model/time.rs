//! A core's time, which has a finer resolution than the module's, and the conversion between them.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};

use pcmdimm_units::Time;

use crate::Parameters;

/// A timestamp or a duration, in units of 1/1,024 ns. That resolves a small fraction of a cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(crate) struct CoreTime(u64);

impl CoreTime {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const MAX: Self = Self(u64::MAX);
    const UNITS_PER_TICK: u64 = 128;
    pub(crate) const UNITS_PER_NS: u64 = Self::UNITS_PER_TICK * Time::TICKS_PER_NS;

    /// Creates a time from `units`, in 1/1,024 ns.
    #[inline(always)]
    pub(crate) const fn from_units(units: u64) -> Self {
        Self(units)
    }

    /// Converts a duration in ticks of [`Time`]. For a timestamp, use [`CoreClock::to_core_time`].
    #[inline]
    pub(crate) const fn from_ticks(ticks: u64) -> Self {
        Self(ticks * Self::UNITS_PER_TICK)
    }

    /// Converts hundredths of a cycle at `cpu.frequency_ghz`, to the nearest unit.
    pub(crate) fn from_centicycles(cpu: &Parameters, centicycles: u64) -> Self {
        Self((centicycles * Self::UNITS_PER_NS + cpu.frequency_ghz / 2) / cpu.frequency_ghz.max(1))
    }

    #[inline(always)]
    pub(crate) const fn units(self) -> u64 {
        self.0
    }

    pub(crate) fn as_ns(self) -> u64 {
        self.0 / Self::UNITS_PER_NS
    }

    #[inline]
    pub(crate) fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// Subtracts `other`. The result may be negative, and then only
    /// [`max_signed`](Self::max_signed) can use it.
    #[inline(always)]
    pub(crate) fn wrapping_sub(self, other: Self) -> Self {
        Self(self.0.wrapping_sub(other.0))
    }

    /// The maximum by a signed comparison, which is cheaper than an unsigned one on Intel's cores.
    #[inline(always)]
    pub(crate) fn max_signed(self, other: Self) -> Self {
        Self((self.0 as i64).max(other.0 as i64) as u64)
    }

    /// Sets `self` to `time`, if that is later.
    #[inline(always)]
    pub(crate) fn advance_to(&mut self, time: Self) {
        self.0 = self.0.max(time.0);
    }
}

impl Add for CoreTime {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for CoreTime {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for CoreTime {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl SubAssign for CoreTime {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

impl Sum for CoreTime {
    fn sum<I: Iterator<Item = Self>>(times: I) -> Self {
        times.fold(Self::ZERO, Add::add)
    }
}

/// Converts timestamps between [`CoreTime`] and the module's [`Time`], whose range is larger.
#[derive(Clone, Copy, Default)]
pub(super) struct CoreClock {
    /// The module's time at [`CoreTime::ZERO`].
    epoch: Time,
}

impl CoreClock {
    /// No activity in a core outlasts a halt of this length.
    const MAX_HALT_TIME: Time = Time::from_ns(1_000_000_000);

    /// Converts the core's timestamp `time` to the module's, rounded down to a tick.
    #[inline]
    pub(super) fn to_module_time(self, time: CoreTime) -> Time {
        self.epoch + Time::from_ticks(time.0 / CoreTime::UNITS_PER_TICK)
    }

    #[inline]
    pub(super) fn to_nearest_module_time(self, time: CoreTime) -> Time {
        self.to_module_time(time + CoreTime(CoreTime::UNITS_PER_TICK / 2))
    }

    #[inline]
    pub(super) fn to_core_time(self, time: Time) -> CoreTime {
        CoreTime::from_ticks((time - self.epoch).ticks())
    }

    /// Returns the core's time after a halt from `start` to `end`. The part of the halt beyond
    /// [`Self::MAX_HALT_TIME`] moves the epoch instead, so that the core's time cannot overflow.
    pub(super) fn skip_halt(&mut self, start: CoreTime, end: Time) -> CoreTime {
        self.epoch += end - self.to_module_time(start) - Self::MAX_HALT_TIME;
        self.to_core_time(end).max(start)
    }
}
