//! The `trace.*` settings.

use std::fmt;
use std::str::FromStr;

use pcmdimm_units::{Time, parse};
use serde::{Deserialize, Serialize};

/// How traces are replayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TraceSettings {
    /// The length of a cycle in VANS, DRAMsim3, DRAMSys and NVMain traces.
    pub cycle: ClockPeriod,
    /// The time that an instruction takes in a trace of a CPU.
    pub instruction: ClockPeriod,
    /// Whether such a CPU stalls for its loads, within `cpu.reorder_buffer` and `cpu.miss_buffers`.
    pub wait_for_loads: bool,
    /// The maximum number of outstanding requests; 0 for as many as the controller accepts.
    pub max_outstanding: u32,
    /// Whether traces taken before the CPU's caches go through the CPU-cache model.
    pub cpu_cache: bool,
    /// Whether all other traces go through it too, unless `cpu_cache` is false.
    pub force_cpu_cache: bool,
    /// Whether a trace's times always count from its first request. Otherwise they do so only in
    /// another tool's trace whose first request is at 1 ms or later.
    pub start_at_first: bool,
}

impl Default for TraceSettings {
    fn default() -> Self {
        Self {
            cycle: ClockPeriod::from_ps(750),
            instruction: ClockPeriod::from_ps(250),
            wait_for_loads: true,
            max_outstanding: 0,
            cpu_cache: true,
            force_cpu_cache: false,
            start_at_first: false,
        }
    }
}

/// The period of a clock, to the femtosecond.
///
/// A [`Time`] would round DDR4-2400's 0.833 ns to 0.875 ns, and stretch a trace by 5%.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ClockPeriod {
    femtoseconds: u64,
}

const FS_PER_NS: u64 = 1_000_000;
const MAX_PERIOD_FS: u64 = 1_000_000 * FS_PER_NS;
const FS_PER_TICK: u64 = FS_PER_NS / Time::TICKS_PER_NS;

impl ClockPeriod {
    /// Creates a period of `ps` picoseconds.
    pub const fn from_ps(ps: u32) -> Self {
        Self {
            femtoseconds: ps as u64 * 1000,
        }
    }

    /// Returns the duration of `count` periods, rounded down to a tick and saturated at [`Time::MAX`].
    #[inline]
    pub fn duration_of(self, count: u64) -> Time {
        // The 128-bit division is slow, so it is used only on overflow.
        if let Some(total_fs) = self.femtoseconds.checked_mul(count) {
            return Time::from_ticks(total_fs / FS_PER_TICK);
        }
        let total_fs = u128::from(self.femtoseconds) * u128::from(count);
        Time::from_ticks(u64::try_from(total_fs / u128::from(FS_PER_TICK)).unwrap_or(u64::MAX))
    }
}

/// The error for text that is not a [`ClockPeriod`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a clock period; expected a time from 0 to 1ms, such as 0.833ns, or a frequency, such as 1.2GHz"
)]
pub struct ClockPeriodError(String);

impl FromStr for ClockPeriod {
    type Err = ClockPeriodError;

    fn from_str(text: &str) -> Result<Self, ClockPeriodError> {
        parse::parse_hertz(text)
            .map(|hertz| (1e15 / hertz).round() as u64)
            .or_else(|| parse_femtoseconds(text))
            .filter(|&femtoseconds| femtoseconds <= MAX_PERIOD_FS)
            .map(|femtoseconds| Self { femtoseconds })
            .ok_or_else(|| ClockPeriodError(text.chars().take(40).collect()))
    }
}

/// Parses a time with a unit, at a finer resolution than [`Time`] has.
fn parse_femtoseconds(text: &str) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let number: f64 = parse::remove_digit_separators(number)?.parse().ok()?;
    // A million periods in nanoseconds is one period in femtoseconds.
    let million_periods: Time = format!("{}{unit}", number * 1e6).parse().ok()?;
    Some(million_periods.as_ns_f64().round() as u64)
}

impl fmt::Display for ClockPeriod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ns", self.femtoseconds as f64 / FS_PER_NS as f64)
    }
}

impl TryFrom<String> for ClockPeriod {
    type Error = ClockPeriodError;

    fn try_from(text: String) -> Result<Self, ClockPeriodError> {
        text.parse()
    }
}

impl From<ClockPeriod> for String {
    fn from(period: ClockPeriod) -> Self {
        period.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn period_finer_than_a_tick_does_not_drift() {
        let period: ClockPeriod = "833ps".parse().unwrap();
        assert_eq!(period.to_string(), "0.833ns");
        assert_eq!(period.duration_of(1_000_000), Time::from_us(833));
        assert_eq!(
            period.duration_of(1_000_000_000_000_000),
            Time::from_us(833_000_000_000)
        );
    }

    #[test]
    fn period_without_a_unit_or_out_of_range_is_rejected() {
        for text in ["0.75", "-1ns", "2s", "fast", "0GHz", "1Hz", "1,5ns"] {
            assert!(text.parse::<ClockPeriod>().is_err(), "{text}");
        }
    }

    #[test]
    fn period_is_parsed_from_a_time_or_a_frequency() {
        assert_eq!("1.2GHz".parse(), "0.833333ns".parse::<ClockPeriod>());
        assert_eq!("1,250ps".parse(), Ok(ClockPeriod::from_ps(1250)));
        assert_eq!("0".parse(), Ok(ClockPeriod::from_ps(0)));
    }
}
