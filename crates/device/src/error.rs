//! The errors of a device.

use std::convert::Infallible;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pcmdimm_controller::{ConfigError, OpenError, RecordError};
use pcmdimm_params::StoreError;

use crate::image::ImageError;
use crate::settings::SettingsError;

/// Why an operation on a [`Device`](crate::Device) failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum Error {
    /// The settings are invalid, or contradict the image.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error("{} {cause}", path.display())]
    Image { path: PathBuf, cause: ImageError },
    #[error(
        "the image is damaged, and is left untouched: {0}; restore it from a copy, or see \
         `pcmdimm image repair --help`"
    )]
    Record(UnreadableRecord),
    #[error("{0}")]
    ParameterStore(StoreError<Infallible>),
    #[error("parameter {id} is reserved for the module; use {first_user_id} to 255")]
    ReservedParameter { id: u8, first_user_id: u8 },
    /// The file of a [`Recorder`](crate::Recorder) failed. The module itself is not affected.
    #[error("cannot write {}: {cause}", path.display())]
    Recording {
        path: PathBuf,
        cause: Arc<io::Error>,
    },
    #[error("{}: {cause}", image_path.display())]
    ViewFile {
        image_path: PathBuf,
        cause: ViewFileError,
    },
    #[error("{key:?} cannot be changed while the module runs; these can: {}", allowed.join(", "))]
    NotChangeableAtRunTime {
        key: String,
        allowed: &'static [&'static str],
    },
    #[error("cannot mark the phase: its name must be 1 to {max_len} bytes of plain text")]
    InvalidPhaseName { max_len: usize },
    #[error(
        "cannot mark the phase: a run has at most {max_count} phases, so this one counts as \
         [other]; reuse an earlier name"
    )]
    TooManyPhases { max_count: usize },
}

/// A record of the module's state that is present in the image, but does not parse.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum UnreadableRecord {
    #[error(transparent)]
    Controller(RecordError),
    /// A health counter, which is the parameter `id` of the parameter store.
    #[error("the stored counter {name} is unreadable")]
    Counter { id: u8, name: &'static str },
}

/// Why the view file, which holds a guest's far memory beside the image, cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum ViewFileError {
    #[error("cannot locate the file beside it that holds the guest's far memory: {0}")]
    Locate(Arc<io::Error>),
    #[error("cannot create the file beside it that holds the guest's far memory: {0}")]
    Create(Arc<io::Error>),
    #[error("its view file has the invalid name {0:?}")]
    InvalidName(OsString),
    #[error(
        "it was not shut down, and its latest data is in {}, which cannot be read: {cause}. \
         Restore that file, or replace it with an empty one to discard that data",
        path.display()
    )]
    Merge {
        path: PathBuf,
        cause: Arc<io::Error>,
    },
}

impl Error {
    /// Returns a function for `map_err` that adds the image's `path` to an error.
    pub(crate) fn in_image(path: &Path) -> impl Fn(ImageError) -> Self {
        move |cause| Self::Image {
            path: path.to_owned(),
            cause,
        }
    }
}

impl ViewFileError {
    /// Adds the path of the image that the view file belongs to.
    pub(crate) fn with_image_path(self, image_path: &Path) -> Error {
        Error::ViewFile {
            image_path: image_path.to_owned(),
            cause: self,
        }
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::Settings(error.into())
    }
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Config(error) => error.into(),
            OpenError::Record(error) => Self::Record(UnreadableRecord::Controller(error)),
        }
    }
}
