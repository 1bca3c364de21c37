//! The settings of a module: a built-in profile, overridden by a file and by single assignments.
//!
//! `docs/settings.md` describes every key.

mod assignments;
mod assumed;
mod custom_policies;
mod error;
mod file;
mod image;
mod ineffective;
mod keys;
mod lenient;
mod profiles;
mod resolve;
mod stored;
mod trace;
mod tree;

use pcmdimm_controller::Config;

pub use assumed::AssumedSettings;
pub use custom_policies::CustomPolicySettings;
pub use error::SettingsError;
pub(crate) use error::truncate_for_message;
pub use image::ImageSettings;
pub use profiles::Profile;
pub use resolve::SettingsSources;
pub use trace::{ClockPeriod, ClockPeriodError, TraceSettings};

/// All settings of a module. The controller's keys are at the top level, as in `media.read_latency`.
///
/// The default has no profile. To start from one, use [`Profile::to_settings`] or
/// [`DeviceOptions::resolve_settings`](crate::DeviceOptions::resolve_settings).
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Settings {
    profile: String,
    /// The model of the module itself.
    #[serde(flatten)]
    pub controller: Config,
    /// The processor in front of the module.
    pub cpu: pcmdimm_cpu::Config,
    /// How traces are replayed.
    pub trace: TraceSettings,
    /// How the image file is managed.
    pub image: ImageSettings,
    /// The names of the custom policies to use.
    pub own: CustomPolicySettings,
    /// Which metrics are computed from assumed parameters.
    pub assumed: AssumedSettings,
}

impl Settings {
    /// Returns the name of the profile that the settings started from.
    pub fn profile(&self) -> &str {
        &self.profile
    }

    /// Returns the seed of all random choices.
    pub fn seed(&self) -> u64 {
        self.controller.seed
    }

    /// Checks that the values are in range and consistent. The error names the first that is not.
    pub fn validate(&self) -> Result<(), SettingsError> {
        self.controller.validate()?;
        self.cpu.validate()?;
        self.image.validate()
    }

    /// Returns the canonical spelling of `key`, which may differ in letter case, use `-` for `_`,
    /// or be the data-sheet name of a timing, such as `tRCD`.
    pub fn normalize_key(key: &str) -> String {
        keys::normalize_key(key)
    }

    /// Returns each key that differs from the profile but can have no effect, with a warning that
    /// gives the reason.
    pub fn find_ineffective_keys(&self) -> Vec<(String, String)> {
        let profile = Profile::from_name(&self.profile).and_then(|profile| profile.to_settings());
        let Ok(profile_settings) = profile else {
            return Vec::new();
        };
        let changes = self.list_changes_from(&profile_settings).into_iter();
        changes
            .filter_map(|change| {
                let reason = ineffective::find_reason(&self.controller, &change.key)?;
                let warning = format!("{} = {} has no effect: {reason}", change.key, change.new);
                Some((change.key, warning))
            })
            .collect()
    }
}
