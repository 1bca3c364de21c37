//! Modelled time.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};
use std::str::FromStr;
use std::time::Duration;

use super::text::{UnitError, UnitTable, serde_as_text};

/// A timestamp since power-on, or a duration, in ticks of 125 ps.
///
/// The range is 73 years. Arithmetic saturates at [`Time::ZERO`] and [`Time::MAX`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

const SECOND: f64 = 1e9 * Time::TICKS_PER_NS as f64;
const YEAR: f64 = 365.25 * 86_400.0 * SECOND;

const UNITS: UnitTable = UnitTable {
    units: &[
        ("y", YEAR),
        ("d", 86_400.0 * SECOND),
        ("h", 3_600.0 * SECOND),
        ("min", 60.0 * SECOND),
        ("s", SECOND),
        ("ms", SECOND / 1e3),
        ("us", SECOND / 1e6),
        ("µs", SECOND / 1e6),
        ("μs", SECOND / 1e6),
        ("ns", SECOND / 1e9),
        ("ps", SECOND / 1e12),
    ],
    parse_special_unit: |_| None,
    max: 70.0 * YEAR,
    expected: "a time from 0 to 70y, such as 185ns (units: ps, ns, us, ms, s, min, h, d, y)",
};

impl Time {
    /// Ticks in a nanosecond.
    pub const TICKS_PER_NS: u64 = 8;
    /// Power-on, or a zero duration.
    pub const ZERO: Self = Self(0);
    /// Later than any event.
    pub const MAX: Self = Self(u64::MAX);

    /// A number of ticks.
    #[inline]
    pub const fn from_ticks(ticks: u64) -> Self {
        Self(ticks)
    }

    /// A whole number of nanoseconds.
    #[inline]
    pub const fn from_ns(ns: u64) -> Self {
        Self(ns.saturating_mul(Self::TICKS_PER_NS))
    }

    /// A whole number of microseconds.
    #[inline]
    pub const fn from_us(us: u64) -> Self {
        Self::from_ns(us.saturating_mul(1000))
    }

    /// Nanoseconds, to the nearest tick.
    #[inline]
    pub fn from_ns_f64(ns: f64) -> Self {
        Self((ns * Self::TICKS_PER_NS as f64 + 0.5) as u64)
    }

    /// The number of ticks.
    #[inline]
    pub const fn ticks(self) -> u64 {
        self.0
    }

    /// In whole nanoseconds, rounded down.
    #[inline]
    pub const fn as_ns(self) -> u64 {
        self.0 / Self::TICKS_PER_NS
    }

    /// In nanoseconds.
    #[inline]
    pub fn as_ns_f64(self) -> f64 {
        self.0 as f64 / Self::TICKS_PER_NS as f64
    }

    /// In seconds.
    #[inline]
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / SECOND
    }

    /// In years of 365.25 days.
    pub fn as_years_f64(self) -> f64 {
        self.0 as f64 / YEAR
    }
}

impl From<Duration> for Time {
    fn from(duration: Duration) -> Self {
        Self::from_ns(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX))
    }
}

impl From<Time> for Duration {
    fn from(time: Time) -> Self {
        Self::from_nanos(time.0.div_ceil(Time::TICKS_PER_NS))
    }
}

impl Add for Time {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Time {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Time {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl SubAssign for Time {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Mul<u64> for Time {
    type Output = Self;
    #[inline]
    fn mul(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<u64> for Time {
    type Output = Self;
    #[inline]
    fn div(self, divisor: u64) -> Self {
        Self(self.0 / divisor)
    }
}

impl FromStr for Time {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let (number, factor) = UNITS.split_number_and_unit(text)?;
        // A float holds only 13 days to the tick, so whole units are multiplied as integers.
        let (whole, fraction) = number.split_at(number.find('.').unwrap_or(number.len()));
        let is_integer_unit = factor >= 1.0 && !fraction.contains(['e', 'E']);
        Ok(match whole.parse::<u64>() {
            Ok(whole) if is_integer_unit => {
                let rest = fraction.parse::<f64>().unwrap_or(0.0) * factor;
                Self(whole) * factor as u64 + Self(rest.round() as u64)
            }
            _ => Self(UNITS.parse(text)?.round() as u64),
        })
    }
}

/// Prints the exact value, in the largest unit that it is a whole number of.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_divisor = |&&(_, ticks): &&(&str, f64)| {
            ticks >= 1.0 && self.0 > 0 && self.0.is_multiple_of(ticks as u64)
        };
        if let Some((unit, ticks)) = UNITS.units.iter().find(is_divisor) {
            return f.pad(&format!("{}{unit}", self.0 / *ticks as u64));
        }
        let fraction =
            ((self.0 % Self::TICKS_PER_NS) as f64 / Self::TICKS_PER_NS as f64).to_string();
        f.pad(&format!(
            "{}{}ns",
            self.0 / Self::TICKS_PER_NS,
            &fraction[1..]
        ))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(Time, UNITS);
