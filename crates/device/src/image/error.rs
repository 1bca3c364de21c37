//! The errors of an image file.

use std::io;
use std::sync::Arc;

pub(super) type Result<T> = std::result::Result<T, ImageError>;

/// Why an image cannot be used. Each message continues a sentence that starts with the path.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum ImageError {
    #[error("does not exist; create it with `pcmdimm image create`")]
    Missing,
    #[error("exists already, and is left untouched; remove it or choose another name")]
    Exists,
    #[error("is not a pcmdimm image, and is left untouched; name an image or a new file")]
    NotAnImage,
    #[error("is from a newer pcmdimm ({0}), and is left untouched; upgrade pcmdimm to open it")]
    Newer(UnsupportedFeature),
    #[error("is truncated: it has {actual} of its {expected} bytes; copy it again from its source")]
    Truncated { actual: u64, expected: u64 },
    #[error("is damaged: {0}; restore it from a copy, or see `pcmdimm image repair --help`")]
    Damaged(ImageDamage),
    #[error("is in use by another process; stop that process, or use a copy of the image")]
    Locked,
    /// The host's file system is full, or a quota or file size limit is reached.
    #[error(
        "cannot grow: {0}; every acknowledged write is kept, so free some space and open it again"
    )]
    Full(Arc<io::Error>),
    #[error("cannot grow beyond the format's limit of 16 TiB; every acknowledged write is kept")]
    SizeLimit,
    /// `action` is a past participle, such as "read".
    #[error("cannot be {action}: {cause}")]
    Io {
        action: &'static str,
        cause: Arc<io::Error>,
    },
}

/// The part of an image that is damaged. Offsets are in bytes from the start of the file.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum ImageDamage {
    #[error("a superblock fails its checksum")]
    InvalidSuperblock,
    #[error("one of its two superblocks fails its checksum")]
    InvalidSuperblockCopy,
    #[error("its catalog is malformed")]
    MalformedCatalog,
    #[error("its settings are unreadable: {0}")]
    UnreadableSettings(Arc<serde_json::Error>),
    #[error("the page at byte {offset} fails its checksum")]
    PageChecksum { offset: u64 },
    #[error("the page at byte {offset} is linked twice, listed as free, or out of range")]
    MisplacedPage { offset: u64 },
    #[error("the journal's record at byte {offset} fails its checksum")]
    JournalChecksum { offset: u64 },
    #[error("the journal's record at byte {offset} links to a block that is damaged or truncated")]
    JournalLink { offset: u64 },
    #[error("its journal holds an invalid request for {len} bytes at address {address:#x}")]
    InvalidJournalRequest { address: u64, len: u64 },
}

/// A feature of an image that this release does not support.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum UnsupportedFeature {
    #[error("format version {version}; this release reads up to {max_version}")]
    FormatVersion { version: u32, max_version: u32 },
    #[error("its catalog has a section with the tag {0}")]
    CatalogSection(u32),
    #[error("it has the setting {0:?}")]
    SettingKey(String),
    /// Holds the message with which the value of a known setting was rejected.
    #[error("{0}")]
    SettingValue(String),
}

impl ImageError {
    /// Returns a function for `map_err` that converts the host's error from `action`.
    pub(super) fn from_io(action: &'static str) -> impl Fn(io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        move |cause| match cause.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::Full(Arc::new(cause)),
            _ => Self::Io {
                action,
                cause: Arc::new(cause),
            },
        }
    }
}

impl From<ImageDamage> for ImageError {
    fn from(damage: ImageDamage) -> Self {
        Self::Damaged(damage)
    }
}
