//! Value parsers for clap. They accept the same notations as settings do.

use std::ffi::OsStr;
use std::fmt::Display;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;

use clap::builder::{EnumValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, Command, ValueEnum};
use pcmdimm_guest::PortMapping;
use pcmdimm_trace::Format;
use pcmdimm_units::{Size, Time, parse};

/// Parses an address or a length in bytes: hexadecimal with `0x`, decimal, or with a unit.
pub(crate) fn parse_address(text: &str) -> Result<u64, String> {
    match parse::parse_hexadecimal(text) {
        Some(address) => Ok(address),
        None => text
            .parse()
            .map(Size::bytes)
            .map_err(|error| error.to_string()),
    }
}

/// Parses an unsigned integer such as `1000`, `1,000`, `1k` or `1e3`.
pub(crate) fn parse_count<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let count = parse::parse_count(text)
        .ok_or("expected a whole number, such as 1000, 1,000, 1k or 1e3")?;
    let max_value = u64::MAX >> (64 - 8 * size_of::<T>());
    T::try_from(count).map_err(|_| format!("expected at most {max_value}"))
}

/// Like [`parse_count`], but rejects 0.
pub(crate) fn parse_nonzero_count(text: &str) -> Result<NonZeroUsize, String> {
    NonZeroUsize::new(parse_count(text)?).ok_or_else(|| "expected at least 1".to_owned())
}

/// Returns a parser like [`parse_count`] that rejects values outside `range`.
pub(crate) fn count_parser<T>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: TryFrom<u64> + PartialOrd + Display + Clone,
{
    move |text| match parse_count(text) {
        Ok(count) if range.contains(&count) => Ok(count),
        _ => Err(format!(
            "expected a whole number from {} to {}",
            range.start(),
            range.end()
        )),
    }
}

/// Parses a positive number of seconds, or a time with a unit, which is rounded up to seconds.
pub(crate) fn parse_seconds(text: &str) -> Result<u32, &'static str> {
    // As a count, `5m` would be five million seconds, but the user probably means minutes.
    parse::parse_count(text)
        .filter(|_| !text.trim_end().ends_with(['m', 'M']))
        .or_else(|| Some(text.parse::<Time>().ok()?.as_secs_f64().ceil() as u64))
        .and_then(|seconds| u32::try_from(seconds).ok())
        .filter(|&seconds| seconds > 0)
        .ok_or("expected a number of seconds from 1, or a time such as 90s or 5min")
}

/// Parses `[HOST_PORT:]PORT`, with each port in any notation of [`parse_count`].
pub(crate) fn parse_port_mapping(text: &str) -> Result<PortMapping, &'static str> {
    let to_decimal =
        |port: &str| parse::parse_count(port).map_or(port.to_owned(), |port| port.to_string());
    let ports: Vec<_> = text.split(':').map(to_decimal).collect();
    ports.join(":").parse()
}

/// Returns a [`LenientNames`] parser of the variants of `T`.
pub(crate) fn enum_parser<T: ValueEnum + Send + Sync + 'static>() -> impl TypedValueParser<Value = T>
{
    LenientNames(EnumValueParser::new())
}

/// Returns a parser of trace format names, which lists them in the help and in shell completions.
pub(crate) fn trace_format_parser() -> impl TypedValueParser<Value = Format> {
    let names = Format::ALL
        .iter()
        .map(|format| PossibleValue::new(format.names()[0]).aliases(&format.names()[1..]));
    LenientNames(PossibleValuesParser::new(names).try_map(|name| name.parse::<Format>()))
}

/// Wraps a parser of a fixed set of names so that it ignores case, hyphens and underscores.
#[derive(Clone)]
pub(crate) struct LenientNames<P>(pub(crate) P);

impl<P: TypedValueParser> TypedValueParser for LenientNames<P> {
    type Value = P::Value;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<P::Value, clap::Error> {
        let text = value.to_string_lossy();
        let matched = self
            .possible_values()
            .into_iter()
            .flatten()
            .find(|candidate| {
                candidate
                    .get_name_and_aliases()
                    .any(|name| parse::is_same_name(name, &text))
            });
        let canonical_name = matched
            .as_ref()
            .map_or(value, |matched| matched.get_name().as_ref());
        self.0.parse_ref(command, arg, canonical_name)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        self.0.possible_values()
    }
}

#[cfg(test)]
mod tests {
    use super::parse_seconds;

    #[test]
    fn seconds_parse_from_a_count_or_a_time() {
        for text in ["120", "2min", "0.12k", "119,500ms"] {
            assert_eq!(parse_seconds(text), Ok(120), "{text}");
        }
    }

    #[test]
    fn zero_seconds_and_the_ambiguous_suffix_m_are_rejected() {
        for text in ["2m", "2M", "0", "0s"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }
}
