//! Matching the keys and names that users type.

use pcmdimm_units::parse::is_same_name;
use strsim::normalized_damerau_levenshtein as compute_similarity;

/// The names that data sheets and other simulators use for the media's timings, with their keys.
const TIMING_ALIASES: &[(&[&str], &str)] = &[
    (&["tRCD"], "media.read_latency"),
    (&["tRP"], "media.write_latency"),
    (&["tCK"], "media.cycle"),
    (&["tBURST", "tBL"], "media.burst"),
    (&["tCL", "tCAS"], "media.t_cl"),
    (&["tWL", "tCWL", "tCWD"], "media.t_wl"),
    (&["tCCD"], "media.t_ccd"),
    (&["tWTR"], "media.t_wtr"),
    (&["tWR"], "media.t_wr"),
    (&["tRTP"], "media.t_rtp"),
    (&["tRRDact"], "media.t_rrd_act"),
    (&["tRRDpre"], "media.t_rrd_pre"),
];

/// Lowercases `key`, replaces `-` by `_`, and resolves the alias of a timing.
pub(super) fn normalize_key(key: &str) -> String {
    let key = key.trim().to_lowercase().replace('-', "_");
    let name = key.strip_prefix("media.").unwrap_or(&key);
    let timing = TIMING_ALIASES
        .iter()
        .find(|(aliases, _)| aliases.iter().any(|alias| is_same_name(alias, name)));
    timing.map_or(key, |&(_, timing_key)| timing_key.to_owned())
}

/// Returns whether `key` matches any of `patterns`. A pattern is a key, or a prefix followed by `*`.
pub(super) fn matches_any(patterns: &[&str], key: &str) -> bool {
    patterns
        .iter()
        .any(|&pattern| match pattern.strip_suffix('*') {
            Some(prefix) => key.starts_with(prefix),
            None => key == pattern,
        })
}

/// Returns the candidate of which `input` is most likely a misspelling, if any is similar enough.
pub(super) fn find_similar_name<'a>(
    input: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    /// Bounds the time of the comparison.
    const MAX_INPUT_CHARS: usize = 100;
    const MIN_SCORE: f64 = 0.5;
    fn get_last_segment(key: &str) -> &str {
        key.rsplit('.').next().unwrap_or_default()
    }
    let input: String = input.chars().take(MAX_INPUT_CHARS).collect();
    let compute_score = |candidate| {
        let whole_score = compute_similarity(&input, candidate);
        // The last segment alone finds a key whose section is missing or wrong.
        let last_score = compute_similarity(get_last_segment(&input), get_last_segment(candidate));
        whole_score.max(0.7 * last_score + 0.2 * whole_score)
    };
    candidates
        .map(|candidate| (compute_score(candidate), candidate))
        .filter(|&(score, _)| score >= MIN_SCORE)
        .max_by(|(left, _), (right, _)| left.total_cmp(right))
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_timing_alias_names_an_existing_key() {
        let entries = crate::Settings::default().to_entries();
        for (_, timing) in super::TIMING_ALIASES {
            assert!(entries.iter().any(|(key, _)| key == timing), "{timing}");
        }
    }
}
