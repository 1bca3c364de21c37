//! The options that select a module's settings and image.

use std::path::{Path, PathBuf};

use crate::error::Error;
use crate::image::{FileAccess, Image, ImageError};
use crate::persist::CheckpointSettings;
use crate::settings::{Settings, SettingsSources};

/// How [`Device::open`](crate::Device::open) treats the image file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OpenMode {
    /// Opens the image, and creates it first if it does not exist.
    #[default]
    OpenOrCreate,
    /// Creates the image, and fails if it exists.
    Create,
    /// Opens the image, and fails if it does not exist.
    Open,
    /// Like [`Self::Open`], and permanently stores the settings that the options change.
    Reconfigure,
    /// Opens the image for reading, which several processes may do at once. Changes stay in memory.
    ReadOnly,
}

impl OpenMode {
    pub(crate) fn file_access(self) -> FileAccess {
        match self {
            Self::ReadOnly => FileAccess::ReadOnly,
            _ => FileAccess::ReadWrite,
        }
    }
}

/// Selects the module to open and its settings. The default is a temporary `hybrid` module.
#[derive(Clone, Debug, Default)]
pub struct DeviceOptions {
    pub(crate) sources: SettingsSources,
    pub(crate) image_path: Option<PathBuf>,
    pub(crate) open_mode: OpenMode,
}

impl DeviceOptions {
    /// Creates the options of a temporary module with the default profile.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts from the built-in profile `name`.
    #[must_use]
    pub fn profile(mut self, name: impl Into<String>) -> Self {
        self.sources.profile = Some(name.into());
        self
    }

    /// Reads settings from the TOML file at `path`.
    #[must_use]
    pub fn config(mut self, path: impl Into<PathBuf>) -> Self {
        self.sources.config = Some(path.into());
        self
    }

    /// Changes one setting, given as `KEY=VALUE`. A later assignment to the same key overrides it.
    #[must_use]
    pub fn set(mut self, assignment: impl Into<String>) -> Self {
        self.sources.assignments.push(assignment.into());
        self
    }

    /// Stores the module in the image file at `path`.
    #[must_use]
    pub fn image(mut self, path: impl Into<PathBuf>) -> Self {
        self.image_path = Some(path.into());
        self
    }

    /// Sets the seed of all random choices in the model.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.sources.seed = Some(seed);
        self
    }

    /// Sets whether the image is created, opened or only read.
    #[must_use]
    pub fn open_mode(mut self, open_mode: OpenMode) -> Self {
        self.open_mode = open_mode;
        self
    }

    /// Returns the settings that the module would have. An image is read, but not created or changed.
    pub fn resolve_settings(&self) -> Result<Settings, Error> {
        let existing = match &self.image_path {
            Some(path) => self.open_existing_image(path, FileAccess::ReadOnly)?,
            None => None,
        };
        let stored = existing.map(|(_, checkpoint)| checkpoint.settings);
        Ok(self.sources.resolve(stored.as_ref())?)
    }

    /// Opens the image at `path` and parses its settings. Returns `None` if it does not exist, and
    /// the open mode allows creating it.
    pub(crate) fn open_existing_image(
        &self,
        path: &Path,
        access: FileAccess,
    ) -> Result<Option<(Image, CheckpointSettings)>, Error> {
        let result = match (Image::open(path, access), self.open_mode) {
            (Err(ImageError::Missing), OpenMode::OpenOrCreate | OpenMode::Create) => Ok(None),
            (Err(error), _) => Err(error),
            (Ok(_), OpenMode::Create) => Err(ImageError::Exists),
            (Ok((image, metadata)), _) => CheckpointSettings::from_bytes(&metadata)
                .map(|checkpoint| Some((image, checkpoint))),
        };
        result.map_err(Error::in_image(path))
    }
}
