//! The errors of reading and validating settings.

use std::path::PathBuf;

/// User input is truncated to this many characters in a message.
const MAX_QUOTED_CHARS: usize = 80;

/// Why settings were rejected. Each `hint` tells the user what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum SettingsError {
    #[error("there is no profile {name:?}; {hint}")]
    UnknownProfile { name: String, hint: String },
    #[error("there is no setting {key:?}; {hint}")]
    UnknownKey { key: String, hint: String },
    /// A value has the wrong type, or is out of range.
    #[error("{key} = {value} is not allowed: {reason}")]
    InvalidValue {
        key: String,
        value: String,
        reason: String,
    },
    #[error("{0:?} is not of the form KEY=VALUE, as in media.write_latency=2us")]
    NotAnAssignment(String),
    /// Holds the message of the I/O error.
    #[error("cannot be read: {0}")]
    UnreadableFile(String),
    #[error("is longer than 1 MiB, so it is not a configuration file")]
    FileTooLarge,
    /// A file is not valid TOML. `line_number` starts at 1.
    #[error("line {line_number}: {line:?}: {message}; {hint}")]
    Syntax {
        line_number: usize,
        line: String,
        message: String,
        hint: &'static str,
    },
    /// One of the other errors, in the configuration file at `path`.
    #[error("{}: {cause}", path.display())]
    InFile {
        path: PathBuf,
        cause: Box<SettingsError>,
    },
    /// The options change a setting that determines what an existing image's bytes mean.
    #[error(
        "the image was made with {key} = {stored}, which cannot become {requested}. \
         Leave the option out, or make a new image and move the data with `pcmdimm image export` \
         and `pcmdimm image import`.\n\
         Any setting can be changed with --set, except the profile and {}.",
        immutable_keys.join(", ")
    )]
    Immutable {
        key: String,
        stored: String,
        requested: String,
        immutable_keys: &'static [&'static str],
    },
}

impl SettingsError {
    /// Creates the error for a `value` of `key` that is outside the `allowed` range.
    pub(super) fn out_of_range(key: String, value: String, allowed: &str) -> Self {
        let reason = format!("expected {allowed}");
        Self::InvalidValue { key, value, reason }
    }
}

impl From<pcmdimm_controller::ConfigError> for SettingsError {
    fn from(error: pcmdimm_controller::ConfigError) -> Self {
        Self::out_of_range(error.key, error.value, &error.allowed)
    }
}

impl From<pcmdimm_cpu::ConfigError> for SettingsError {
    fn from(error: pcmdimm_cpu::ConfigError) -> Self {
        Self::out_of_range(error.key, error.value, &error.allowed)
    }
}

/// Shortens user input to a length that a message can quote.
pub(crate) fn truncate_for_message(text: &str) -> String {
    text.chars().take(MAX_QUOTED_CHARS).collect()
}
