//! The `assumed.*` settings.

use serde::{Deserialize, Serialize};

/// Marks metrics as computed from assumed parameters. It changes no result, only how results are labelled.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AssumedSettings {
    /// Whether the energy parameters are assumptions, and not data of the modelled device.
    pub energy: bool,
    /// Whether `media.endurance` is an assumption, and so is any lifetime.
    pub lifetime: bool,
}
