//! The `image.*` settings.

use pcmdimm_units::Size;
use serde::{Deserialize, Serialize};

use super::error::SettingsError;
use crate::image::MAX_JOURNAL_SIZE;

const MIN_SIZE: Size = Size::kib(16);
const MAX_CACHE_SIZE: Size = Size::gib(1024);

/// How the image file is managed on the host. None of these affects the modelled module.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ImageSettings {
    /// Whether a flush of the block region waits for the host's disk.
    pub sync_on_flush: bool,
    /// The journal's capacity, which is how much is written between two checkpoints.
    pub journal_size: Size,
    /// How much of the image is cached in the process's memory.
    pub cache_size: Size,
}

impl Default for ImageSettings {
    fn default() -> Self {
        Self {
            sync_on_flush: true,
            journal_size: Size::mib(32),
            cache_size: Size::mib(512),
        }
    }
}

impl ImageSettings {
    pub(super) fn validate(&self) -> Result<(), SettingsError> {
        check_size("image.journal_size", self.journal_size, MAX_JOURNAL_SIZE)?;
        check_size("image.cache_size", self.cache_size, MAX_CACHE_SIZE)
    }
}

/// Fails, naming the setting `key`, unless `size` is from `MIN_SIZE` to `max_size`.
fn check_size(key: &str, size: Size, max_size: Size) -> Result<(), SettingsError> {
    if (MIN_SIZE..=max_size).contains(&size) {
        return Ok(());
    }
    let allowed = format!("{MIN_SIZE} to {max_size}");
    let error = SettingsError::out_of_range(key.into(), size.to_string(), &allowed);
    Err(error)
}
