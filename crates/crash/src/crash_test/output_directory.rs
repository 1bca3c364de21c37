//! The `--out` directory and its recordings. Files are written atomically, with mode 0600.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use pcmdimm_device::statistics::result_file::{ResultFile, ResultFormat};
use serde::{Deserialize, Serialize};

use super::error::CrashTestError;
use crate::Recording;

/// File names contain a hash, so any existing file with the same name may be replaced.
const OUTPUT_FORMAT: ResultFormat = ResultFormat {
    name: "a file of a crash test",
    matches_header: |_| true,
};

pub(super) struct OutputDirectory {
    path: PathBuf,
}

/// A recording on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedRecording {
    /// Its checksum, as eight hexadecimal digits.
    pub id: String,
    /// Its file.
    #[serde(skip)]
    pub path: PathBuf,
}

impl OutputDirectory {
    pub(super) fn new(path: &Path) -> Self {
        Self { path: path.into() }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Creates the directory if it does not exist.
    pub(super) fn create(&self) -> Result<(), CrashTestError> {
        fs::create_dir_all(&self.path).map_err(|error| CrashTestError::CreateOutputDirectory {
            path: self.path.clone(),
            error,
        })
    }

    /// Atomically writes `bytes` to `path` with mode 0600, creating the output directory first.
    /// `path` is used as given, not joined to the directory.
    pub(super) fn write_file(&self, path: &Path, bytes: &[u8]) -> Result<(), CrashTestError> {
        self.create()?;
        let file = ResultFile::prepare(path, OUTPUT_FORMAT)?.with_private_mode();
        Ok(file.write(bytes)?)
    }

    pub(super) fn get_recording_path(&self, id: &str) -> PathBuf {
        self.path.join(format!("{id}.recording"))
    }

    /// Saves `recording` under its checksum, so that it never replaces a different recording.
    pub(super) fn save_recording(
        &self,
        recording: &Recording,
    ) -> Result<SavedRecording, CrashTestError> {
        let bytes = recording.to_bytes();
        let id = get_recording_id(&bytes);
        let path = self.get_recording_path(&id);
        self.write_file(&path, &bytes)?;
        Ok(SavedRecording { id, path })
    }

    /// Saves `recording`. On an error it logs a warning and returns `None`, so that the failed
    /// crash image is still reported.
    pub(super) fn save_recording_or_warn(&self, recording: &Recording) -> Option<SavedRecording> {
        self.save_recording(recording)
            .inspect_err(|error| log::warn!("failures cannot be reproduced: {error}"))
            .ok()
    }
}

/// Reads and validates the recording at `path`. Returns its ID and path, and its contents.
pub(super) fn load_recording(path: &Path) -> Result<(SavedRecording, Recording), CrashTestError> {
    let load = || {
        let mut file = File::open(path)?;
        let mut bytes = Vec::new();
        // A file of another type may be huge or endless, so the signature is tested first.
        (&mut file).take(64).read_to_end(&mut bytes)?;
        if Recording::has_signature(&bytes) {
            file.read_to_end(&mut bytes)?;
        }
        let saved = SavedRecording {
            id: get_recording_id(&bytes),
            path: path.into(),
        };
        Ok((saved, Recording::from_bytes(&bytes)?))
    };
    load().map_err(|source| CrashTestError::LoadRecording {
        path: path.into(),
        source: Box::new(source),
    })
}

/// Formats the checksum at the end of the encoded recording `bytes`.
fn get_recording_id(bytes: &[u8]) -> String {
    let checksum = bytes.last_chunk().copied().unwrap_or_default();
    format!("{:08x}", u32::from_le_bytes(checksum))
}
