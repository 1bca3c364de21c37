//! Energy.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Sub};
use std::str::FromStr;

use super::text::{UnitError, UnitTable, serde_as_text};

/// An amount of energy.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Energy(f64);

const UNITS: UnitTable = UnitTable {
    units: &[
        ("J", 1e12),
        ("mJ", 1e9),
        ("uJ", 1e6),
        ("µJ", 1e6),
        ("nJ", 1e3),
        ("pJ", 1.0),
        ("fJ", 1e-3),
    ],
    parse_special_unit: |unit| match unit {
        "MJ" | "Mj" => Some(Ok(1e18)),
        "kJ" | "KJ" | "kj" | "Kj" => Some(Ok(1e15)),
        "μJ" => Some(Ok(1e6)),
        _ => None,
    },
    max: 1e21,
    expected: "an energy from 0 to 1e9J, such as 2.47pJ (units: fJ, pJ, nJ, uJ, mJ, J, kJ, MJ)",
};

impl Energy {
    /// No energy.
    pub const ZERO: Self = Self(0.0);

    /// A number of picojoules.
    #[inline]
    pub const fn from_pj(pj: f64) -> Self {
        Self(pj)
    }

    /// A number of joules.
    pub const fn from_joules(joules: f64) -> Self {
        Self(joules * 1e12)
    }

    /// In picojoules.
    #[inline]
    pub const fn as_pj(self) -> f64 {
        self.0
    }

    /// In joules.
    pub const fn as_joules(self) -> f64 {
        self.0 / 1e12
    }
}

impl Add for Energy {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Energy {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for Energy {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Mul<f64> for Energy {
    type Output = Self;
    #[inline]
    fn mul(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }
}

impl Sum for Energy {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::ZERO, Add::add)
    }
}

impl FromStr for Energy {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        UNITS.parse(text).map(Self)
    }
}

impl fmt::Display for Energy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fits = |&&(_, pj): &&(&str, f64)| self.0 == 0.0 || self.0 >= pj.max(1.0);
        let (unit, pj) = UNITS.units.iter().find(fits).unwrap_or(&("pJ", 1.0));
        f.pad(&format!("{}{unit}", self.0 / pj))
    }
}

serde_as_text!(Energy, UNITS);
