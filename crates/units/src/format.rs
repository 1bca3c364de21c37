//! Formats metrics for people: three significant digits, in the largest unit that fits.

/// Nanoseconds in a year of 365.25 days.
pub const NS_PER_YEAR: f64 = 365.25 * 86_400e9;

/// A unit's name, and its size in the unit of the formatter's argument.
type Unit = (&'static str, f64);

/// Formats `value` in the largest of `units`, which ascend, in which it rounds to at least 1. A
/// smaller `value` uses the first unit.
fn format_scaled(value: f64, units: &[Unit]) -> String {
    let unit = units.iter().rfind(|(_, size)| value >= size * 0.9995);
    let (name, size) = unit.unwrap_or(&units[0]);
    format!("{} {name}", format_number(value / size))
}

/// Formats `value` with three significant digits and no trailing zeros (`0.125`, `18.5`), as an
/// integer from 100 on (`1,712`), and with an exponent below 1e-4 or from 1e6 on (`2.0e7`).
pub fn format_number(value: f64) -> String {
    let decimal_count = match value {
        0.0 => return "0".to_owned(),
        ..0.0 => return format!("-{}", format_number(-value)),
        1e-4..99.95 => (2.0 - value.log10().floor()) as usize,
        99.95..1e6 => return format_count(value.round() as u64),
        _ => return format!("{value:.1e}"),
    };
    let text = format!("{value:.decimal_count$}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Formats `count` exactly, with commas as thousands separators.
pub fn format_count(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", format_count(count / 1000), count % 1000),
    }
}

/// Formats `count` followed by `noun`, which must have a regular plural: `1 line`, `2 flushes`.
pub fn format_count_of(count: u64, noun: &str) -> String {
    let suffix = match count {
        1 => "",
        _ if noun.ends_with("sh") => "es",
        _ => "s",
    };
    format!("{} {noun}{suffix}", format_count(count))
}

/// Formats a size in binary units, from `B` to `TiB`.
pub fn format_bytes(bytes: u64) -> String {
    const KIB: f64 = 1024.0;
    const MIB: f64 = KIB * KIB;
    const UNITS: &[Unit] = &[
        ("B", 1.0),
        ("KiB", KIB),
        ("MiB", MIB),
        ("GiB", KIB * MIB),
        ("TiB", MIB * MIB),
    ];
    format_scaled(bytes as f64, UNITS)
}

/// Formats a rate in decimal units, from `B/s` to `GB/s`.
pub fn format_bandwidth(bytes_per_second: f64) -> String {
    const UNITS: &[Unit] = &[("B/s", 1.0), ("kB/s", 1e3), ("MB/s", 1e6), ("GB/s", 1e9)];
    format_scaled(bytes_per_second, UNITS)
}

/// Formats the rate of `bytes` in `ns` nanoseconds. It is 0 if no time has passed.
pub fn format_transfer_rate(bytes: u64, ns: f64) -> String {
    format_bandwidth(if ns > 0.0 {
        bytes as f64 / ns * 1e9
    } else {
        0.0
    })
}

/// Formats a duration of `ns` nanoseconds, in units from `ns` to `years`.
pub fn format_time(ns: f64) -> String {
    const UNITS: &[Unit] = &[
        ("ns", 1.0),
        ("us", 1e3),
        ("ms", 1e6),
        ("s", 1e9),
        ("min", 60e9),
        ("h", 3600e9),
        ("days", 86_400e9),
        ("years", NS_PER_YEAR),
    ];
    format_scaled(ns, UNITS)
}

/// As [`format_time`], for a duration in years.
pub fn format_years(years: f64) -> String {
    format_time(years * NS_PER_YEAR)
}

/// Formats `pj` picojoules, in units from `pJ` to `J`.
pub fn format_energy(pj: f64) -> String {
    const UNITS: &[Unit] = &[
        ("pJ", 1.0),
        ("nJ", 1e3),
        ("uJ", 1e6),
        ("mJ", 1e9),
        ("J", 1e12),
    ];
    format_scaled(pj, UNITS)
}

/// Formats a power, in units from `uW` to `W`.
pub fn format_power(watts: f64) -> String {
    format_scaled(watts, &[("uW", 1e-6), ("mW", 1e-3), ("W", 1.0)])
}

/// Formats a lifetime with its confidence interval, all in years. With `low` and no `high`, the
/// `estimate` is only a lower bound.
pub fn format_lifetime(estimate: f64, low: Option<f64>, high: Option<f64>) -> String {
    let estimate = format_years(estimate);
    match (low, high) {
        (Some(low), Some(high)) => format!(
            "{estimate} ({} to {})",
            format_years(low),
            format_years(high)
        ),
        (Some(_), None) => format!("at least {estimate}"),
        (None, _) => estimate,
    }
}

/// Formats `part` as a percentage of `whole`, to one decimal. `whole` must not be 0.
pub fn format_percent(part: f64, whole: f64) -> String {
    format!("{:.1}%", 100.0 * part / whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_has_three_significant_digits() {
        let numbers = [0.0, 0.012_34, 9.996, 18.54, 99.96, -1712.4, 2e7].map(format_number);
        assert_eq!(
            numbers,
            ["0", "0.0123", "10", "18.5", "100", "-1,712", "2.0e7"]
        );
    }

    #[test]
    fn a_quantity_has_the_largest_unit_that_fits() {
        assert_eq!(
            [0.0, 185.4, 999.7].map(format_time),
            ["0 ns", "185 ns", "1 us"]
        );
        assert_eq!([5.62, 0.03].map(format_years), ["5.62 years", "11 days"]);
        assert_eq!(
            [64, 1536, 1 << 40].map(format_bytes),
            ["64 B", "1.5 KiB", "1 TiB"]
        );
        assert_eq!(format_energy(16_820.0), "16.8 nJ");
        assert_eq!(format_transfer_rate(65, 10.0), "6.5 GB/s");
    }

    #[test]
    fn a_count_is_exact_and_agrees_with_its_noun() {
        assert_eq!(format_count_of(1, "flush"), "1 flush");
        assert_eq!(format_count_of(1_000_005, "flush"), "1,000,005 flushes");
    }
}
