//! Transfer rates.

use std::fmt;
use std::str::FromStr;

use super::text::{UnitError, UnitTable, serde_as_text};
use super::{Time, bits};
use crate::parse;

/// Bytes per second. A rate of zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate(u64);

const UNITS: UnitTable = UnitTable {
    units: &[
        ("GB/s", 1e9),
        ("MB/s", 1e6),
        ("kB/s", 1e3),
        ("B/s", 1.0),
        ("GiB/s", 1_073_741_824.0),
        ("MiB/s", 1_048_576.0),
        ("KiB/s", 1_024.0),
        ("TB/s", 1e12),
    ],
    parse_special_unit: parse_bit_rate_unit,
    max: 1e13,
    expected: "a rate from 0 (no limit) to 10000GB/s, such as 6.4GB/s (units: B/s, kB/s, MB/s, GB/s, MiB/s, GiB/s, Gbit/s)",
};

/// Returns the bytes per second in one `unit` such as `Gbit/s`, `Gb/s`, `Mbps` or `MBps`. Returns
/// an error for an ambiguous unit such as `MBPS`, and `None` for any other unit.
fn parse_bit_rate_unit(unit: &str) -> Option<Result<f64, &'static str>> {
    let (amount, per_second) = unit.split_at_checked(unit.len().checked_sub(2)?)?;
    let in_bits = bits::parse_long_unit(amount).or_else(|| bits::parse_short_unit(amount));
    match per_second {
        "/s" | "/S" => in_bits.map(Ok),
        "PS" if amount.ends_with('B') => Some(Err("could be bits or bytes a second")),
        "ps" | "PS" => {
            let in_bytes = || Some(8.0 * bits::parse_prefix(amount.strip_suffix('B')?)?);
            in_bits
                .or_else(|| bits::parse_prefix(amount.strip_suffix('b')?))
                .or_else(in_bytes)
                .map(Ok)
        }
        _ => None,
    }
}

impl Rate {
    /// Transfers take no time.
    pub const UNLIMITED: Self = Self(0);

    /// A number of bytes a second.
    pub const fn new(bytes_per_second: u64) -> Self {
        Self(bytes_per_second)
    }

    /// The number of bytes a second.
    pub const fn bytes_per_second(self) -> u64 {
        self.0
    }

    /// The time to transfer `bytes`, to the nearest tick. It is zero for `UNLIMITED`.
    pub fn get_transfer_time(self, bytes: u64) -> Time {
        match self.0 {
            0 => Time::ZERO,
            rate => Time::from_ns_f64(bytes as f64 * 1e9 / rate as f64),
        }
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if parse::is_same_name(text, "unlimited") {
            return Ok(Self::UNLIMITED);
        }
        // A rate below one byte a second must not round to "no limit".
        UNITS.parse(text).map(|rate| {
            Self(if rate > 0.0 {
                rate.round().max(1.0) as u64
            } else {
                0
            })
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = self.0 as f64;
        let (unit, size) = UNITS
            .units
            .iter()
            .find(|(_, size)| rate >= *size)
            .unwrap_or(&("B/s", 1.0));
        f.pad(&format!("{}{unit}", rate / size))
    }
}

serde_as_text!(Rate, UNITS);
