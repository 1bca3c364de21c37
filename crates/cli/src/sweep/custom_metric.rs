//! Custom metrics, which a regular expression extracts from a guest command's output.

use std::str::FromStr;

use regex_lite::Regex;

const SI_SUFFIXES: [(&str, f64); 5] = [("k", 1e3), ("K", 1e3), ("M", 1e6), ("G", 1e9), ("", 1.0)];

/// The value of one `--figure NAME=PATTERN`.
#[derive(Clone)]
pub(crate) struct CustomMetric {
    pub(super) name: String,
    /// Has exactly one capture group.
    pattern: Regex,
}

impl FromStr for CustomMetric {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str =
            "expected a name and a pattern with one capture group, such as 'rate=([0-9.]+) ops/s'";
        let (name, pattern) = text
            .split_once('=')
            .filter(|(name, _)| !name.is_empty())
            .ok_or(EXPECTED)?;
        let pattern = Regex::new(&format!("(?m){pattern}"))
            .map_err(|error| format!("{error}; {EXPECTED}"))?;
        // The count includes group 0, the whole match.
        if pattern.captures_len() != 2 {
            return Err(EXPECTED.into());
        }
        Ok(Self {
            name: name.into(),
            pattern,
        })
    }
}

impl CustomMetric {
    /// Returns the number that the pattern's last match in `output` captures.
    pub(super) fn extract_value(&self, output: &str) -> Option<f64> {
        let capture = self.pattern.captures_iter(output).last()?.get(1)?;
        parse_number(capture.as_str().trim())
    }
}

/// Parses a finite number, with optional commas between thousands and a suffix k, M or G.
fn parse_number(text: &str) -> Option<f64> {
    // A comma that is not followed by three digits may be a decimal comma.
    let mut groups = text.split('.').next()?.split(',').skip(1);
    if groups.any(|group| group.bytes().take_while(u8::is_ascii_digit).count() != 3) {
        return None;
    }
    let (digits, multiplier) = SI_SUFFIXES
        .into_iter()
        .find_map(|(suffix, multiplier)| Some((text.strip_suffix(suffix)?, multiplier)))?;
    let value = digits.replace(',', "").trim().parse::<f64>().ok()? * multiplier;
    value.is_finite().then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn extract_rate(output: &str) -> Option<f64> {
        let metric: CustomMetric = r"rate=^rate (\S+)$".parse().unwrap();
        metric.extract_value(output)
    }

    #[test]
    fn last_match_is_used() {
        assert_eq!(extract_rate("rate 1\nrate 2.5\n"), Some(2.5));
    }

    #[test]
    fn thousands_separators_and_suffixes_are_parsed() {
        assert_eq!(extract_rate("rate 1,234,567.5\n"), Some(1_234_567.5));
        assert_eq!(extract_rate("rate 12.5k\n"), Some(12_500.0));
    }

    #[test]
    fn ambiguous_or_non_numeric_match_has_no_value() {
        for text in ["1,5", "fast", "inf"] {
            assert_eq!(extract_rate(&format!("rate {text}\n")), None, "{text}");
        }
    }

    #[test]
    fn definition_needs_a_name_and_exactly_one_group() {
        for text in ["rate", "=(a)", "rate=a", "rate=(a)(b)", "rate=("] {
            assert!(text.parse::<CustomMetric>().is_err(), "{text}");
        }
    }
}
