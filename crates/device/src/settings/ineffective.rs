//! Detection of settings that can have no effect, given the other settings.

use pcmdimm_controller::{
    CacheMode, Config, DecoderKind, Leveling, PartialWrites, TrackerPlacement,
};
use pcmdimm_units::{Energy, Rate, Size};

use super::keys::matches_any;

const CACHE_KEYS: &[&str] = &[
    "near.ways",
    "near.allocate",
    "near.start",
    "near.tag_*",
    "near.energy.tag",
];

/// Keys that match the pattern of a rule, but are never reported.
const EXEMPT_KEYS: &[&str] = &[
    "near.size",
    "near.alone",
    "media.energy.process_nm",
    "usage_tracking.enabled",
    "media.ageing.enabled",
    "wear.leveling",
    "backup.energy",
    "backup.volatile_media",
];

/// If `applies`, the keys that match `patterns` have no effect, for `reason`.
struct Rule {
    patterns: &'static [&'static str],
    applies: bool,
    reason: &'static str,
}

impl Rule {
    fn new(patterns: &'static [&'static str], applies: bool, reason: &'static str) -> Self {
        Self {
            patterns,
            applies,
            reason,
        }
    }
}

/// Returns why `key` can have no effect in the module that `config` describes, if that is so.
pub(super) fn find_reason(config: &Config, key: &str) -> Option<&'static str> {
    evaluate_rules(config)
        .into_iter()
        .find(|rule| rule.applies && matches_any(rule.patterns, key))
        .filter(|_| !EXEMPT_KEYS.contains(&key))
        .map(|rule| rule.reason)
}

/// Returns all rules, evaluated for `config`. The first that applies to a key gives the reason.
fn evaluate_rules(config: &Config) -> Vec<Rule> {
    let Config { near, media, .. } = config;
    let tracking = &config.usage_tracking;
    let near_size = near.size.to_size(config.far.size).bytes();
    let reserved_sizes = [
        near.pinned_size,
        near.scratchpad_size,
        near.write_buffer_size,
    ];
    let has_cache = near_size > reserved_sizes.map(Size::bytes).iter().sum();
    let uses_mode = |matches: fn(CacheMode) -> bool| {
        matches(near.mode) || near.ranges.iter().any(|range| matches(range.mode))
    };
    let uses_decoder = |kind| [tracking.decoder, tracking.read_decoder].contains(&kind);
    vec![
        Rule::new(
            &[
                "media.*",
                "scheduler.*",
                "translation.*",
                "persistence.domain",
                "link.topology",
            ],
            near.alone,
            "with near.alone the media is not used",
        ),
        Rule::new(
            &["near.*", "link.topology"],
            near_size == 0 && !near.alone,
            "the module has no near memory (near.size)",
        ),
        Rule::new(
            &["near.mode", "near.ranges"],
            !has_cache,
            "near.size leaves nothing for a cache",
        ),
        Rule::new(
            CACHE_KEYS,
            !has_cache,
            "near.size leaves nothing for a cache",
        ),
        Rule::new(
            CACHE_KEYS,
            !uses_mode(|mode| mode != CacheMode::Bypass),
            "near.mode bypasses the cache",
        ),
        Rule::new(
            &["near.allocate"],
            !uses_mode(|mode| mode == CacheMode::WriteBack),
            "near.mode is not write-back",
        ),
        Rule::new(
            &["near.block_size"],
            !has_cache && near.pinned_size == Size::ZERO,
            "near.size leaves nothing for a cache",
        ),
        Rule::new(
            &["near.pinned_start"],
            near.pinned_size == Size::ZERO,
            "near.pinned_size is 0",
        ),
        Rule::new(
            &["media.two_bit.*"],
            media.bits_per_cell == 1,
            "media.bits_per_cell is 1",
        ),
        Rule::new(
            &["media.t_dirty"],
            media.partial_writes != PartialWrites::Word,
            "media.partial_writes is not word",
        ),
        Rule::new(
            &["media.prefetch"],
            media.buffer_rows == 0,
            "there are no row buffers (media.buffer_rows)",
        ),
        Rule::new(
            &["media.energy.capacity_share"],
            !media.destructive_reads,
            "the media is not DRAM (media.destructive_reads)",
        ),
        Rule::new(
            &[
                "media.energy.halving_gain",
                "near.energy.halving_gain",
                "media.endurance_gain",
            ],
            media.energy.process_nm == 80.0,
            "media.energy.process_nm is 80",
        ),
        Rule::new(
            &["media.partitions"],
            !config.scheduler.non_blocking_reads,
            "scheduler.non_blocking_reads is off",
        ),
        Rule::new(
            &["scheduler.non_blocking_reads"],
            media.partitions == 1,
            "media.partitions is 1",
        ),
        Rule::new(
            &["scheduler.policy", "scheduler.max_bypasses"],
            config.scheduler.window == 1,
            "scheduler.window is 1",
        ),
        Rule::new(
            &["translation.block_size", "translation.miss_latency"],
            config.translation.entries == 0,
            "translation.entries is 0",
        ),
        Rule::new(
            &["link.interleave"],
            config.channels == 1,
            "there is one channel",
        ),
        Rule::new(
            &["link.speculative_reads"],
            config.link.handshake.ticks() == 0 && config.link.bandwidth == Rate::UNLIMITED,
            "the link has no link.handshake to skip",
        ),
        Rule::new(
            &["link.retrain"],
            config.link.error_rate == 0.0,
            "link.error_rate is 0",
        ),
        Rule::new(
            &[
                "usage_tracking.decoder",
                "usage_tracking.set_size",
                "usage_tracking.address_bits",
                "usage_tracking.read_*",
                "usage_tracking.row_weight",
                "usage_tracking.placement",
                "usage_tracking.byte_time",
                "usage_tracking.signatures",
                "usage_tracking.thresholds",
            ],
            !tracking.enabled,
            "usage_tracking.enabled is off",
        ),
        Rule::new(
            &[
                "usage_tracking.address_bits",
                "usage_tracking.read_address_bits",
            ],
            !uses_decoder(DecoderKind::AddressBits),
            "no decoder is address-bits",
        ),
        Rule::new(
            &["usage_tracking.row_weight"],
            !uses_decoder(DecoderKind::RowColumn),
            "no decoder is row-column",
        ),
        Rule::new(
            &["usage_tracking.byte_time"],
            tracking.placement == TrackerPlacement::Module,
            "usage_tracking.placement is module",
        ),
        Rule::new(
            &[
                "media.ageing.endurance_variation",
                "media.ageing.stuck_spacing",
            ],
            !media.ageing.enabled,
            "media.ageing.enabled is off",
        ),
        Rule::new(
            &["media.ageing.*"],
            !media.ageing.enabled && !tracking.enabled && !tracking.pre_read,
            "media.ageing.enabled is off",
        ),
        Rule::new(
            &["wear.*"],
            config.wear.leveling == Leveling::None,
            "wear.leveling is none",
        ),
        Rule::new(
            &["wear.swap_after", "wear.candidates"],
            config.wear.leveling != Leveling::HotCold,
            "wear.leveling is not hot-cold",
        ),
        Rule::new(
            &["wear.gap_interval", "wear.region_size", "wear.randomize"],
            config.wear.leveling != Leveling::StartGap,
            "wear.leveling is not start-gap",
        ),
        Rule::new(
            &["backup.*"],
            config.backup.energy == Energy::ZERO && !config.backup.volatile_media,
            "with backup.energy at 0 nothing is saved",
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pattern_matches_an_existing_key() {
        let entries = crate::Settings::default().to_entries();
        let rules = evaluate_rules(&Config::default());
        for pattern in rules
            .iter()
            .flat_map(|rule| rule.patterns)
            .chain(EXEMPT_KEYS)
        {
            let is_matched = entries.iter().any(|(key, _)| matches_any(&[pattern], key));
            assert!(is_matched, "{pattern}");
        }
    }
}
