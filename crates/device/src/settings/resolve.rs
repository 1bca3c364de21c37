//! Combining a profile or an image's settings with the user's overrides.

use std::path::PathBuf;

use serde_json::Value;

use super::Settings;
use super::assignments::Assignments;
use super::error::{SettingsError, truncate_for_message};
use super::file::read_assignments;
use super::keys::matches_any;
use super::profiles::{Profile, take_base_profile};

/// The keys that determine what an image's bytes mean, and so cannot change once it exists.
const IMMUTABLE_KEYS: &[&str] = &[
    "seed",
    "channels",
    "far.size",
    "block.size",
    "bios.size",
    "tpm.size",
    "link.interleave",
    "media.endurance",
    "media.bits_per_cell",
    "media.two_bit.wear",
    "media.ageing.*",
    "near.alone",
    "usage_tracking.enabled",
    "usage_tracking.decoder",
    "usage_tracking.set_size",
    "usage_tracking.address_bits",
    "usage_tracking.read_decoder",
    "usage_tracking.read_set_size",
    "usage_tracking.read_address_bits",
    "ecc.spares",
    "wear.leveling",
    "wear.block_size",
    "wear.region_size",
    "wear.randomize",
    "backup.volatile_media",
    "backup.slots",
    "image.journal_size",
];

/// The sources of a module's settings. Each field overrides those before it.
#[derive(Clone, Debug, Default)]
pub struct SettingsSources {
    /// The name of a built-in profile.
    pub profile: Option<String>,
    /// The path of a TOML file.
    pub config: Option<PathBuf>,
    /// Single settings, each as `KEY=VALUE`.
    pub assignments: Vec<String>,
    /// The seed of all random choices.
    pub seed: Option<u64>,
}

impl SettingsSources {
    /// Applies the sources to the `stored` settings of an image, or without those to a profile, and
    /// validates the result.
    pub fn resolve(&self, stored: Option<&Settings>) -> Result<Settings, SettingsError> {
        let add_file_path = |cause| SettingsError::InFile {
            path: self.config.clone().unwrap_or_default(),
            cause: Box::new(cause),
        };
        let mut file_assignments = match &self.config {
            Some(path) => read_assignments(path).map_err(add_file_path)?,
            None => Assignments::new(),
        };
        let file_profile = take_base_profile(&mut file_assignments).map_err(add_file_path)?;
        let profile = self.profile.as_deref().map(Profile::from_name);
        let base = select_base(stored, profile.transpose()?.or(file_profile))?;

        let assignments = self.assignments.iter().map(|text| parse_assignment(text));
        let mut assignments = assignments.collect::<Result<Assignments, _>>()?;
        assignments.extend(self.seed.map(|seed| ("seed".to_owned(), seed.into())));
        let settings = base
            .with_assignments(&file_assignments)
            .map_err(add_file_path)?
            .with_assignments(&assignments)?;

        if let Some(stored) = stored {
            check_immutable_keys(stored, &settings)?;
        }
        settings.validate()?;
        // Only changed values are checked, since an older image may violate this rule.
        if settings.cpu != base.cpu {
            settings.cpu.validate_hierarchy()?;
        }
        Ok(settings)
    }
}

/// Returns the settings to start from: the `stored` ones, whose profile must be `profile` if that
/// is given, or else those of `profile`.
fn select_base(
    stored: Option<&Settings>,
    profile: Option<Profile>,
) -> Result<Settings, SettingsError> {
    match (stored, profile) {
        (None, _) => profile.unwrap_or(Profile::DEFAULT).to_settings(),
        (Some(stored), Some(profile)) if profile.name() != stored.profile => Err(
            to_immutable_error("profile", &stored.profile, profile.name()),
        ),
        (Some(stored), _) => Ok(stored.clone()),
    }
}

/// Fails if `requested` differs from an image's `stored` settings in any of `IMMUTABLE_KEYS`.
fn check_immutable_keys(stored: &Settings, requested: &Settings) -> Result<(), SettingsError> {
    for change in requested.list_changes_from(stored) {
        if matches_any(IMMUTABLE_KEYS, &change.key) {
            return Err(to_immutable_error(&change.key, &change.old, &change.new));
        }
    }
    Ok(())
}

fn to_immutable_error(key: &str, stored: &str, requested: &str) -> SettingsError {
    SettingsError::Immutable {
        key: key.into(),
        stored: stored.into(),
        requested: requested.into(),
        immutable_keys: IMMUTABLE_KEYS,
    }
}

/// Splits `KEY=VALUE`.
fn parse_assignment(text: &str) -> Result<(String, Value), SettingsError> {
    let (key, value) = text
        .split_once('=')
        .ok_or_else(|| SettingsError::NotAnAssignment(truncate_for_message(text)))?;
    Ok((key.to_owned(), value.into()))
}
