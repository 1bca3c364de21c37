//! A fixed-point number, for settings that may have a fraction and must compare exactly.

use std::fmt;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A non-negative number with two decimal places.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Decimal {
    pub(super) hundredths: u32,
}

impl Decimal {
    /// Rounds `value` to the nearest hundredth.
    pub const fn from_f64(value: f64) -> Self {
        Self {
            hundredths: (value * 100.0 + 0.5) as u32,
        }
    }

    /// The value as a floating-point number.
    pub fn to_f64(self) -> f64 {
        f64::from(self.hundredths) / 100.0
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_f64().fmt(f)
    }
}

impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.to_f64())
    }
}

impl<'de> Deserialize<'de> for Decimal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match f64::deserialize(deserializer)? {
            value @ 0.0..=1e6 => Ok(Self::from_f64(value)),
            _ => Err(D::Error::custom("expected a number from 0 to 1000000")),
        }
    }
}
