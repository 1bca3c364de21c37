//! The value types of the `cpu.*` settings, and their validation.

mod decimal;
mod validate;

use std::fmt::Display;
use std::ops::RangeInclusive;

pub use decimal::Decimal;
use pcmdimm_units::{Rate, Size, Time};
use serde::{Deserialize, Serialize};

/// How a guest's instructions are timed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CpuModel {
    /// By a core with dependences, branch prediction, three caches and TLBs.
    #[default]
    OutOfOrder,
    /// Each takes `instruction_time`, and each miss in one cache is waited for. This simulates
    /// faster.
    Flat,
}

/// The processor that an emulated guest's `cpuid` reports. Libraries choose their routines by it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CpuIdentity {
    /// Intel's Cascade Lake, with those of its instructions that QEMU emulates.
    #[default]
    CascadeLake,
    /// QEMU's `max`, which has every feature that QEMU emulates.
    Max,
}

/// A setting that is out of range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} = {value} is not allowed; use {allowed}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The setting's full name.
    pub key: String,
    /// The rejected value.
    pub value: String,
    /// A description of the valid values.
    pub allowed: String,
}

/// The value type of a setting.
pub(crate) trait SettingValue: Copy + Display {
    /// The value as [`Parameters`](crate::Parameters) stores it.
    fn to_parameter(self) -> u64;

    /// Fails if the value of `cpu.<key>` is outside `range`.
    fn check_range(self, key: &str, range: RangeInclusive<Self>) -> Result<(), ConfigError> {
        let (min, max) = range.into_inner();
        if (min.to_parameter()..=max.to_parameter()).contains(&self.to_parameter()) {
            return Ok(());
        }
        Err(self.make_error(key, format!("{min} to {max}")))
    }

    /// Builds the error that rejects this value for `cpu.<key>`. `allowed` describes the valid
    /// values.
    fn make_error(self, key: &str, allowed: String) -> ConfigError {
        ConfigError {
            key: format!("cpu.{key}"),
            value: self.to_string(),
            allowed,
        }
    }
}

macro_rules! impl_setting_value {
    ($($type:ty => $convert:expr,)*) => {
        $(impl SettingValue for $type {
            fn to_parameter(self) -> u64 {
                $convert(self)
            }
        })*
    };
}

impl_setting_value! {
    bool => u64::from,
    u32 => u64::from,
    Decimal => |Decimal { hundredths }| u64::from(hundredths),
    Size => Size::bytes,
    Time => Time::ticks,
    Rate => Rate::bytes_per_second,
}
