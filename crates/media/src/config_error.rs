//! Range checks for settings, and the error that they return.

use std::fmt::Display;
use std::ops::RangeInclusive;

use pcmdimm_units::Time;

/// The limit of a delay that is one step of an access.
const MAX_DELAY: Time = Time::from_us(100_000);

/// A setting has an invalid value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} = {value} is not allowed; use {allowed}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The name of the setting, such as `near.ways`.
    pub key: String,
    /// The invalid value.
    pub value: String,
    /// A description of the valid values.
    pub allowed: String,
}

/// Returns a [`ConfigError`] with the given fields unless `is_valid`.
pub fn check_setting(
    is_valid: bool,
    key: &str,
    value: impl Display,
    allowed: impl Display,
) -> Result<(), ConfigError> {
    if is_valid {
        return Ok(());
    }
    Err(ConfigError {
        key: key.into(),
        value: value.to_string(),
        allowed: allowed.to_string(),
    })
}

impl ConfigError {
    /// Checks that the `value` of the setting `key` is in `range`.
    pub fn check_range<T: PartialOrd + Display>(
        key: &str,
        value: T,
        range: RangeInclusive<T>,
    ) -> Result<(), Self> {
        let allowed = format_args!("{} to {}", range.start(), range.end());
        check_setting(range.contains(&value), key, value, allowed)
    }

    /// Checks that the `value` of the setting `key` is a power of two in `range`.
    pub fn check_power_of_two<T>(key: &str, value: T, range: RangeInclusive<T>) -> Result<(), Self>
    where
        T: Copy + PartialOrd + Display + Into<u64>,
    {
        let is_valid = range.contains(&value) && value.into().is_power_of_two();
        let allowed = format_args!("a power of two from {} to {}", range.start(), range.end());
        check_setting(is_valid, key, value, allowed)
    }

    /// Checks that each of `delays`, given as key and value, is at most 100 ms.
    pub fn check_delays(delays: &[(&str, Time)]) -> Result<(), Self> {
        delays
            .iter()
            .try_for_each(|&(key, delay)| Self::check_range(key, delay, Time::ZERO..=MAX_DELAY))
    }
}
