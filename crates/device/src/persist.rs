//! The stored form of a module's settings, which is the metadata of each checkpoint.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::image::{ImageDamage, ImageError, UnsupportedFeature};
use crate::settings::{Settings, SettingsError};

/// The part of a checkpoint that is needed before the model can start. `T` is the form of the
/// settings: typed, borrowed or plain JSON.
///
/// Every key is stored, so that a later change to a profile does not affect existing images.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CheckpointSettings<T = Settings> {
    /// The settings that the module has unless an option overrides them.
    pub settings: T,
    /// The settings of the process that was running the module. If they are present when the image
    /// is opened, that process did not shut it down.
    #[serde(rename = "powered_with")]
    pub running_settings: Option<T>,
}

impl CheckpointSettings<&Settings> {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("all keys of the settings are strings")
    }
}

impl CheckpointSettings {
    /// Parses a checkpoint's JSON metadata. Malformed JSON is reported as damage, and an unknown or
    /// invalid setting as `ImageError::Newer`.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, ImageError> {
        let trees: CheckpointSettings<Value> = serde_json::from_slice(bytes)
            .map_err(|cause| ImageDamage::UnreadableSettings(cause.into()))?;
        Ok(Self {
            settings: parse_settings(trees.settings)?,
            running_settings: trees.running_settings.map(parse_settings).transpose()?,
        })
    }
}

/// Parses stored settings. They passed their checksum, so invalid ones are from a newer release.
fn parse_settings(tree: Value) -> Result<Settings, ImageError> {
    Settings::from_stored(tree).map_err(|error| {
        ImageError::Newer(match error {
            SettingsError::UnknownKey { key, .. } => UnsupportedFeature::SettingKey(key),
            error => UnsupportedFeature::SettingValue(error.to_string()),
        })
    })
}
