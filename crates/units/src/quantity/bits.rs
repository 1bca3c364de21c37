//! Parses units of bits, so that sizes and rates do not mistake them for bytes.

use crate::parse;

/// Returns the number of bytes in one `unit` such as `Gbit` or `kibits`, or `None` if `unit` is not
/// a known prefix followed by `bit` or `bits`.
pub(super) fn parse_long_unit(unit: &str) -> Option<f64> {
    let unit = unit.to_ascii_lowercase();
    parse_prefix(
        unit.strip_suffix("bit")
            .or_else(|| unit.strip_suffix("bits"))?,
    )
}

/// Returns the number of bytes in one `unit` such as `Gb` (a gigabit). Returns `None` for any other
/// form, and if `unit` is all lower case, where `b` is ambiguous.
pub(super) fn parse_short_unit(unit: &str) -> Option<f64> {
    parse_prefix(
        unit.strip_suffix('b')
            .filter(|prefix| prefix.contains(char::is_uppercase))?,
    )
}

/// Returns the number of bytes in one bit multiplied by `prefix`: 1.25e8 for `G`. Returns `None`
/// for an unknown prefix.
pub(super) fn parse_prefix(prefix: &str) -> Option<f64> {
    parse::parse_amount(&format!("1{prefix}")).map(|bits| bits / 8.0)
}
