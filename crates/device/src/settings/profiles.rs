//! The built-in profiles, which are the TOML files in `profiles/`.

use pcmdimm_units::parse::is_same_name;

use super::Settings;
use super::assignments::{Assignments, format_value};
use super::error::{SettingsError, truncate_for_message};
use super::file::parse_assignments;
use super::keys::{find_similar_name, normalize_key};

macro_rules! include_profiles {
    ($($name:literal),* $(,)?) => {
        &[$(Profile {
            name: $name,
            source: include_str!(concat!("../../profiles/", $name, ".toml")),
        }),*]
    };
}

/// A named, built-in set of settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    name: &'static str,
    /// The TOML text, whose first line is a comment with the description.
    source: &'static str,
}

impl Profile {
    /// Every profile. The first is the default.
    pub const ALL: &[Self] = include_profiles![
        "hybrid",
        "plain-dram",
        "simple",
        "dram",
        "pcm-ddr",
        "pcm-buffered",
        "pram",
        "bibim",
        "nvdimm-n",
        "optane",
    ];

    pub(super) const DEFAULT: Self = Self::ALL[0];

    /// Returns the profile `name`, ignoring letter case, hyphens and underscores.
    pub fn from_name(name: &str) -> Result<Self, SettingsError> {
        let mut profiles = Self::ALL.iter();
        if let Some(&profile) = profiles.find(|profile| is_same_name(profile.name, name)) {
            return Ok(profile);
        }
        let names: Vec<_> = Self::ALL.iter().map(Self::name).collect();
        let normalized = name.trim().to_lowercase().replace('_', "-");
        let suggestion = match find_similar_name(&normalized, names.iter().copied()) {
            _ if normalized.ends_with(".toml") => "give a file with --config; ".to_owned(),
            Some(similar) => format!("did you mean {similar}? "),
            None => String::new(),
        };
        Err(SettingsError::UnknownProfile {
            name: truncate_for_message(name),
            hint: format!("{suggestion}the profiles are {}", names.join(", ")),
        })
    }

    /// Returns the profile's name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Returns a one-line description.
    pub fn description(&self) -> &'static str {
        let first_line = self.source.lines().next().unwrap_or_default();
        first_line.trim_start_matches(['#', ' '])
    }

    /// Returns the profile's settings, including those that it inherits from its base profile.
    pub fn to_settings(&self) -> Result<Settings, SettingsError> {
        let mut assignments = parse_assignments(self.source)?;
        let base = match take_base_profile(&mut assignments)? {
            Some(base) => base.to_settings()?,
            None => Settings::default(),
        };
        Ok(Settings {
            profile: self.name.to_owned(),
            ..base.with_assignments(&assignments)?
        })
    }

    /// Returns the profile's commented TOML, as a configuration file that is based on the profile.
    pub fn to_toml(&self) -> String {
        let mut lines: Vec<_> = self.source.lines().collect();
        let header_len = lines
            .iter()
            .take_while(|line| line.starts_with('#'))
            .count();
        let name = self.name;
        let base_line = format!("profile = \"{name}\"   # supplies whatever is not set below");
        lines.retain(|line| !line.starts_with("profile"));
        lines.insert(header_len, &base_line);
        lines.join("\n") + "\n"
    }
}

/// Removes the key `profile` from `assignments`, and returns the profile that its last occurrence
/// names, or `None` if it is absent. Fails for an unknown profile.
pub(super) fn take_base_profile(
    assignments: &mut Assignments,
) -> Result<Option<Profile>, SettingsError> {
    assignments
        .extract_if(.., |(key, _)| normalize_key(key) == "profile")
        .last()
        .map(|(_, name)| Profile::from_name(&format_value(&name)))
        .transpose()
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_file_in_the_directory_is_a_profile() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/profiles")).unwrap();
        assert_eq!(files.count(), super::Profile::ALL.len());
    }
}
