//! Amounts of memory.

use std::fmt;
use std::str::FromStr;

use super::bits;
use super::text::{UnitError, UnitTable, serde_as_text};
use crate::parse;

/// A number of bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(u64);

const fn pow_1024(power: u32) -> f64 {
    (1u64 << (10 * power)) as f64
}

// A single letter is binary, as in QEMU and fio; kB, MB, GB and TB are decimal.
const UNITS: UnitTable = UnitTable {
    units: &[
        ("TiB", pow_1024(4)),
        ("GiB", pow_1024(3)),
        ("MiB", pow_1024(2)),
        ("KiB", pow_1024(1)),
        ("B", 1.0),
        ("", 1.0),
        ("T", pow_1024(4)),
        ("G", pow_1024(3)),
        ("M", pow_1024(2)),
        ("K", pow_1024(1)),
        ("Ti", pow_1024(4)),
        ("Gi", pow_1024(3)),
        ("Mi", pow_1024(2)),
        ("Ki", pow_1024(1)),
        ("TB", 1e12),
        ("GB", 1e9),
        ("MB", 1e6),
        ("kB", 1e3),
    ],
    // In a size, unlike in a rate, 4Gb and 64Kib mean bytes.
    parse_special_unit: |unit| bits::parse_long_unit(unit).map(Ok),
    max: pow_1024(5),
    expected: "a size from 0 to 1024TiB, such as 4GiB (units: B, KiB, MiB, GiB, TiB)",
};

impl Size {
    /// No bytes.
    pub const ZERO: Self = Self(0);

    /// A number of bytes.
    pub const fn new(bytes: u64) -> Self {
        Self(bytes)
    }

    /// A number of kibibytes.
    pub const fn kib(count: u64) -> Self {
        Self(count.saturating_mul(1 << 10))
    }

    /// A number of mebibytes.
    pub const fn mib(count: u64) -> Self {
        Self(count.saturating_mul(1 << 20))
    }

    /// A number of gibibytes.
    pub const fn gib(count: u64) -> Self {
        Self(count.saturating_mul(1 << 30))
    }

    /// The number of bytes.
    #[inline]
    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let bytes = match parse::parse_hexadecimal(text).map(|bytes| bytes as f64) {
            Some(bytes) if bytes > UNITS.max => return Err(UNITS.build_error(text, "is too large")),
            Some(bytes) => bytes,
            None => UNITS.parse(text)?,
        };
        if bytes.fract() != 0.0 {
            return Err(UNITS.build_error(text, "is not a whole number of bytes"));
        }
        Ok(Self(bytes as u64))
    }
}

/// Prints the exact value, in the largest binary unit that it is a whole number of.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_divisor =
            |&&(_, bytes): &&(&str, f64)| self.0 > 0 && self.0.is_multiple_of(bytes as u64);
        let (unit, bytes) = UNITS.units.iter().find(is_divisor).unwrap_or(&("B", 1.0));
        f.pad(&format!("{}{unit}", self.0 / *bytes as u64))
    }
}

serde_as_text!(Size, UNITS);

impl From<Size> for u64 {
    fn from(size: Size) -> Self {
        size.0
    }
}
