//! Reading settings that this release, or an earlier one with fewer keys, has stored.

use pcmdimm_controller::PersistenceDomain;
use serde_json::Value;

use super::Settings;
use super::assignments::flatten_tree;
use super::error::SettingsError;
use super::profiles::Profile;

impl Settings {
    /// Parses serialized settings, and supplies the keys that they lack. `own.*` is ignored, so
    /// that a program without the custom policies can open an image.
    pub fn from_stored(tree: Value) -> Result<Self, SettingsError> {
        let defaults = build_defaults(tree["profile"].as_str().unwrap_or_default())?;
        let is_from_first_release = tree["media"]["two_bit"].is_null();
        let mut assignments = flatten_tree(tree);
        assignments.retain(|(key, _)| key != "profile" && !key.starts_with("own."));
        let mut settings = defaults.with_assignments(&assignments)?;
        if is_from_first_release {
            upgrade_from_first_release(&mut settings);
        }
        settings.validate()?;
        Ok(settings)
    }
}

/// Returns the values for the keys that stored settings of `profile_name` lack:
/// `Settings::default`, with `assumed.*` and `cpu.ram_device_latency` from that profile if it
/// exists. Those describe the profile's existing parameters, and add no mechanism.
fn build_defaults(profile_name: &str) -> Result<Settings, SettingsError> {
    let mut defaults = Settings {
        profile: profile_name.to_owned(),
        ..Settings::default()
    };
    if let Ok(profile) = Profile::from_name(profile_name) {
        let profile_settings = profile.to_settings()?;
        defaults.assumed = profile_settings.assumed;
        defaults.cpu.ram_device_latency = profile_settings.cpu.ram_device_latency;
    }
    Ok(defaults)
}

/// Adjusts `settings` that the first release stored, where a later default would not suit them: the
/// wear of 2-bit cells, and the persistence settings of `hybrid` and `bibim`.
fn upgrade_from_first_release(settings: &mut Settings) {
    let config = &mut settings.controller;
    // The cells keep the endurance that they were created with, or their wear could become fatal.
    if config.media.bits_per_cell == 2 {
        config.media.two_bit.wear = 1.0;
    }
    match settings.profile.as_str() {
        "hybrid" if config.persistence.domain == PersistenceDomain::Buffer => {
            config.persistence.domain = PersistenceDomain::Auto;
        }
        "bibim" => config.persistence.fence_suspends_reads = true,
        _ => {}
    }
}
