//! Parses numbers and names as users type them, for every flag, setting and workload key.

/// Each suffix of a number, with its decimal exponent and its binary exponent.
const SUFFIXES: &[(&str, i32, u32)] = &[
    ("k", 3, 0),
    ("m", 6, 0),
    ("g", 9, 0),
    ("t", 12, 0),
    ("ki", 0, 10),
    ("mi", 0, 20),
    ("gi", 0, 30),
    ("ti", 0, 40),
];

/// Removes the underscores and thousands separators from a decimal `number`.
///
/// `None` if a comma is not a thousands separator: `1,5` and `0,125` are fractions in many locales.
pub fn remove_digit_separators(number: &str) -> Option<String> {
    let number = number.trim().replace('_', "");
    let unsigned = number.trim_start_matches(['+', '-']);
    let rest = unsigned.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
    let whole = &unsigned[..unsigned.len() - rest.len()];
    let is_grouped = whole.split_once(',').is_none_or(|(first, others)| {
        (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && others.split(',').all(|group| group.len() == 3)
    });
    (is_grouped && !rest.contains(',')).then(|| number.replace(',', ""))
}

/// Parses a number that starts with `0x`.
pub fn parse_hexadecimal(text: &str) -> Option<u64> {
    let text = text.trim().replace('_', "");
    let digits = text
        .strip_prefix("0x")
        .or_else(|| text.strip_prefix("0X"))?;
    u64::from_str_radix(digits, 16).ok()
}

/// Parses a whole number, such as `1000`, `1,000`, `1_000`, `1e3`, `1k`, `1Ki` or `0x3e8`.
pub fn parse_count(text: &str) -> Option<u64> {
    parse_hexadecimal(text).or_else(|| {
        let (digits, decimal_exponent, binary_exponent) = split_suffix(text)?;
        // A float holds only 53 bits, and a seed has 64.
        match digits.parse::<u64>() {
            Ok(whole) => whole.checked_mul(10_u64.pow(decimal_exponent as u32) << binary_exponent),
            Err(_) => parse_amount(text)
                .filter(|real| real.fract() == 0.0 && (0.0..u64::MAX as f64).contains(real))
                .map(|real| real as u64),
        }
    })
}

/// As [`parse_count`], but also accepts a fraction or a negative number.
pub fn parse_amount(text: &str) -> Option<f64> {
    parse_hexadecimal(text)
        .map(|whole| whole as f64)
        .or_else(|| {
            let (digits, decimal_exponent, binary_exponent) = split_suffix(text)?;
            // Parsing `4.1e6` is exact, whereas multiplying 4.1 by 1e6 is not.
            let scaled = format!("{digits}e{decimal_exponent}").parse::<f64>();
            let real = scaled.or_else(|_| {
                digits
                    .parse()
                    .map(|real: f64| real * 10_f64.powi(decimal_exponent))
            });
            Some(real.ok()? * (1_u64 << binary_exponent) as f64).filter(|real| real.is_finite())
        })
}

/// As [`parse_amount`], but rejects the suffix `m`, which could mean milli or mega.
pub fn parse_real(text: &str) -> Option<f64> {
    parse_amount(text).filter(|_| !text.trim_end().ends_with('m'))
}

/// Splits `text`, such as `1,500k`, into its number without separators, and the powers of 10 and of
/// 2 that its suffix stands for. Returns `None` for an unknown suffix or a misplaced comma.
fn split_suffix(text: &str) -> Option<(String, i32, u32)> {
    let text = text.trim();
    let (number, suffix) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let (decimal_exponent, binary_exponent) = match SUFFIXES
        .iter()
        .find(|(name, ..)| name.eq_ignore_ascii_case(suffix))
    {
        Some(&(_, decimal_exponent, binary_exponent)) => (decimal_exponent, binary_exponent),
        None if suffix.is_empty() => (0, 0),
        None => return None,
    };
    Some((
        remove_digit_separators(number)?,
        decimal_exponent,
        binary_exponent,
    ))
}

/// Parses a frequency above zero, such as `400MHz`, in hertz. Rejects `mHz`, which would otherwise
/// be read as megahertz.
pub fn parse_hertz(text: &str) -> Option<f64> {
    let text = text.trim();
    let (number, unit) = text.split_at_checked(text.len().checked_sub(2)?)?;
    let is_milli = number.ends_with('m') && unit == "Hz";
    parse_amount(number)
        .filter(|&hertz| hertz > 0.0 && unit.eq_ignore_ascii_case("hz") && !is_milli)
}

/// Parses `true`, `on`, `yes` or `1`, or one of their opposites.
pub fn parse_bool(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Some(true),
        "false" | "off" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// Whether two names differ at most in letter case, hyphens and underscores.
pub fn is_same_name(first: &str, second: &str) -> bool {
    fn normalize_name(name: &str) -> impl Iterator<Item = u8> {
        name.trim()
            .bytes()
            .filter(|byte| !b"-_".contains(byte))
            .map(|byte| byte.to_ascii_lowercase())
    }
    normalize_name(first).eq(normalize_name(second))
}

/// Splits `NAME,KEY=VALUE,...` at its commas. No key starts with a digit, so a comma between two digits
/// belongs to a number.
pub fn split_list(text: &str) -> impl Iterator<Item = &str> {
    let is_digit = |index: usize| text.as_bytes().get(index).is_some_and(u8::is_ascii_digit);
    let commas = text.match_indices(',').map(|(index, _)| index);
    let ends =
        commas.filter(move |&index| !(index > 0 && is_digit(index - 1) && is_digit(index + 1)));
    let mut start = 0;
    ends.chain([text.len()])
        .map(move |end| text[std::mem::replace(&mut start, end + 1)..end].trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_exact_however_it_is_written() {
        for text in [
            "4100000",
            "4,100,000",
            "4_100_000",
            "4.1M",
            "4.1 m",
            "4,100k",
            "41e2K",
        ] {
            assert_eq!(parse_count(text), Some(4_100_000), "{text}");
        }
        assert_eq!(
            [parse_count("0X1_000"), parse_count("4Ki")],
            [Some(4096); 2]
        );
        assert_eq!(parse_count("18,446,744,073,709,551,615"), Some(u64::MAX));
    }

    #[test]
    fn an_ambiguous_or_out_of_range_count_is_rejected() {
        let commas = [
            "1,5", "1,50", "1,5000", "0,500", "1000,000", ",100", "1,", "1.000,5",
        ];
        let others = [
            "",
            "k",
            "1.5",
            "-1",
            "1e20",
            "20000000T",
            "1kB",
            "0x",
            "inf",
            "nan",
            "1é",
        ];
        for text in commas.into_iter().chain(others) {
            assert_eq!(parse_count(text), None, "{text}");
        }
        assert_eq!([parse_real("5m"), parse_real("5M")], [None, Some(5e6)]);
    }

    #[test]
    fn a_frequency_has_a_unit_and_is_not_zero() {
        assert_eq!(
            ["1.2GHz", "1,200 MHz", "1200mhz"].map(parse_hertz),
            [Some(1.2e9); 3]
        );
        assert_eq!(
            ["400", "400M", "0Hz", "400mHz", "Hz", "€"].map(parse_hertz),
            [None; 6]
        );
    }

    #[test]
    fn only_a_comma_outside_a_number_ends_a_part() {
        let items: Vec<_> = split_list("zipf,count=1,000, size=64,,run=1,5").collect();
        assert_eq!(items, ["zipf", "count=1,000", "size=64", "", "run=1,5"]);
    }
}
