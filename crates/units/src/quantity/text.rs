//! The text form that all quantities share: a number, then a unit.

use std::fmt;

use crate::parse;

/// Text that is not a valid quantity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnitError {
    text: String,
    problem: &'static str,
    expected: &'static str,
}

impl fmt::Display for UnitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?} {}; expected {}",
            self.text, self.problem, self.expected
        )
    }
}

impl std::error::Error for UnitError {}

/// The units of one kind of quantity.
pub(super) struct UnitTable {
    /// Each unit's name and its size in the base unit. Names match in any letter case.
    pub units: &'static [(&'static str, f64)],
    /// Parses case-sensitive units, and others that are never printed. It takes precedence over
    /// `units`, and returns the unit's size or the reason why it is invalid.
    pub parse_special_unit: fn(&str) -> Option<Result<f64, &'static str>>,
    /// The largest value, in the base unit.
    pub max: f64,
    /// The valid input, for error messages.
    pub expected: &'static str,
}

impl UnitTable {
    /// Builds the error for the input `text`, truncated to 40 characters. `problem` continues the
    /// sentence, as in "is too large".
    pub(super) fn build_error(&self, text: &str, problem: &'static str) -> UnitError {
        UnitError {
            text: text.chars().take(40).collect(),
            problem,
            expected: self.expected,
        }
    }

    /// Splits `text` into its number, without digit separators, and the size of its unit in the
    /// base unit. Zero needs no unit. Fails if `text` is malformed, negative or over `max`.
    pub(super) fn split_number_and_unit(&self, text: &str) -> Result<(String, f64), UnitError> {
        let trimmed = text.trim();
        let (number, unit) = trimmed.split_at(trimmed.trim_end_matches(is_unit_char).len());
        let number = parse::remove_digit_separators(number).ok_or_else(|| {
            self.build_error(
                text,
                "has a comma that does not set off thousands (a fraction takes a point)",
            )
        })?;
        let value: f64 = number
            .parse()
            .map_err(|_| self.build_error(text, "is not a number with a unit"))?;
        if value < 0.0 {
            return Err(self.build_error(text, "is negative"));
        }
        let known = self
            .units
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(unit));
        let factor = match (self.parse_special_unit)(unit).or(known.map(|&(_, factor)| Ok(factor)))
        {
            Some(factor) => factor.map_err(|problem| self.build_error(text, problem))?,
            None if !unit.is_empty() => return Err(self.build_error(text, "has an unknown unit")),
            None if value == 0.0 => 0.0,
            None => return Err(self.build_error(text, "has no unit")),
        };
        if value * factor > self.max || !value.is_finite() {
            return Err(self.build_error(text, "is too large"));
        }
        Ok((number, factor))
    }

    /// Reads `text` as a value in the base unit.
    pub(super) fn parse(&self, text: &str) -> Result<f64, UnitError> {
        let (number, factor) = self.split_number_and_unit(text)?;
        Ok(number.parse::<f64>().unwrap_or(0.0).abs() * factor)
    }
}

fn is_unit_char(c: char) -> bool {
    c.is_alphabetic() || c == '/'
}

/// Stores a quantity as its text, and accepts a bare number wherever its parser does.
macro_rules! serde_as_text {
    ($type:ty, $units:expr) => {
        #[cfg(feature = "serde")]
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        #[cfg(feature = "serde")]
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Visitor;
                impl serde::de::Visitor<'_> for Visitor {
                    type Value = $type;
                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str($units.expected)
                    }
                    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<$type, E> {
                        text.parse().map_err(E::custom)
                    }
                    fn visit_i64<E: serde::de::Error>(self, number: i64) -> Result<$type, E> {
                        self.visit_str(&number.to_string())
                    }
                    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<$type, E> {
                        self.visit_str(&number.to_string())
                    }
                    fn visit_f64<E: serde::de::Error>(self, number: f64) -> Result<$type, E> {
                        self.visit_str(&number.to_string())
                    }
                }
                deserializer.deserialize_any(Visitor)
            }
        }
    };
}
pub(super) use serde_as_text;

#[cfg(test)]
mod tests {
    use crate::{Energy, Rate, Size, Time};

    #[test]
    fn quantities_print_as_they_are_written() {
        for text in [
            "0ns", "0.75ns", "185ns", "20us", "1500ns", "3ms", "90s", "2h", "10y",
        ] {
            assert_eq!(text.parse::<Time>().unwrap().to_string(), text);
        }
        for text in ["0B", "64B", "1536B", "16KiB", "4GiB", "1TiB"] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), text);
        }
        for text in ["0J", "2.47pJ", "16.82pJ", "1.5nJ", "20mJ", "45J"] {
            assert_eq!(text.parse::<Energy>().unwrap().to_string(), text);
        }
        for text in ["400MB/s", "6.56GB/s"] {
            assert_eq!(text.parse::<Rate>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn spacing_case_and_exponents_do_not_matter() {
        assert_eq!(" 1.5 US ".parse(), Ok(Time::from_ns(1500)));
        assert_eq!("2µs".parse(), Ok(Time::from_ns(2000)));
        assert_eq!("1e3ns".parse(), Ok(Time::from_ns(1000)));
        assert_eq!("0.5gib".parse(), Ok(Size::mib(512)));
        assert_eq!("4096".parse(), Ok(Size::kib(4)));
    }

    #[test]
    fn bits_are_not_taken_for_bytes() {
        for text in [
            "6.4Gb/s",
            "6.4Gbps",
            "6.4gbps",
            "6.4 Gbit/s",
            "6,400Mb/S",
            "800MBps",
        ] {
            assert_eq!(text.parse(), Ok(Rate::new(800_000_000)), "{text}");
        }
        for text in ["6.4GB/s", "6.4gb/s", "6.4GB/S"] {
            assert_eq!(text.parse(), Ok(Rate::new(6_400_000_000)), "{text}");
        }
        assert!("6.4GBPS".parse::<Rate>().is_err());
        assert_eq!("8Gibit".parse(), Ok(Size::gib(1)));
        assert_eq!("4gb".parse(), Ok(Size::new(4_000_000_000)));
        assert_eq!("4Gib".parse(), Ok(Size::gib(4)));
    }

    #[test]
    fn mega_is_not_taken_for_milli() {
        assert_eq!("2MJ".parse(), Ok(Energy::from_joules(2e6)));
        assert_eq!("2mj".parse(), Ok(Energy::from_pj(2e9)));
        assert_eq!("2MS".parse(), Ok(Time::from_us(2000)));
    }

    #[test]
    fn digits_may_be_grouped_and_a_size_may_be_hexadecimal() {
        assert_eq!("1,500ns".parse(), Ok(Time::from_ns(1500)));
        assert_eq!(
            ["1_024KiB", "0x10_0000"].map(str::parse),
            [Ok(Size::mib(1)), Ok(Size::mib(1))]
        );
        assert_eq!("0x1B".parse(), Ok(Size::new(27)));
        assert!("0xffffffffffffffff".parse::<Size>().is_err());
        assert_eq!("Unlimited".parse(), Ok(Rate::UNLIMITED));
    }

    #[test]
    fn a_long_time_in_nanoseconds_keeps_every_digit() {
        let time = Time::from_ticks(1_234_567_890_123_456_789);
        assert_eq!(time.to_string().parse(), Ok(time));
    }

    #[test]
    fn nonsense_is_refused_with_its_cause() {
        for (text, cause) in [
            ("185", "has no unit"),
            ("-5ns", "is negative"),
            ("5 parsecs", "has an unknown unit"),
            ("1,5us", "has a comma"),
            ("fast", "is not a number"),
            ("nanns", "is not a number"),
            ("1e99y", "is too large"),
        ] {
            let message = text.parse::<Time>().unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
        assert!("1.5B".parse::<Size>().is_err());
    }
}
