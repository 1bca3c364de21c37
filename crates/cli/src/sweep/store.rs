//! The cache of finished runs: one statistics file per run, named by its cache key.
//!
//! Files are written atomically, so a sweep may be killed at any time, and shards may share a
//! directory without a lock.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use pcmdimm_device::Statistics;
use pcmdimm_device::statistics::result_file::{ResultFile, ResultFormat};
use pcmdimm_report::Run;

use super::error::SweepError;
use super::job::SweepJob;

const RUNS_DIRECTORY: &str = "runs";

/// Only a sweep writes files with these names, so even a corrupt one may be replaced.
const RUN_FORMAT: ResultFormat = ResultFormat {
    name: "a run of a sweep",
    matches_header: |_| true,
};

/// An empty file beside the statistics of a guest run, without which they are not reused.
///
/// A guest can read any file on the host, so no cache key covers its inputs. Its result is valid
/// only for the sweep that produced it, and the marker exists only until that sweep ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReuseMarker {
    /// The process that stored the run has not finished its other runs.
    Unfinished,
    /// That process has finished all its runs, but results.csv has not been written from them.
    Unmerged,
}

impl ReuseMarker {
    const ALL: [Self; 2] = [Self::Unfinished, Self::Unmerged];

    /// Returns the path of this marker for `job` in the output directory `directory`.
    fn get_path(self, directory: &Path, job: &SweepJob) -> PathBuf {
        let extension = match self {
            Self::Unfinished => "unfinished",
            Self::Unmerged => "unmerged",
        };
        directory
            .join(format_relative_path(job))
            .with_extension(extension)
    }
}

/// A sweep's output directory, and those of the other shards that it imports from.
pub(crate) struct RunStore {
    directory: PathBuf,
    shard_directories: Vec<PathBuf>,
}

impl RunStore {
    /// Opens or creates `directory`. Each of `shard_directories` must be a sweep's output
    /// directory.
    pub(crate) fn open(
        directory: &Path,
        shard_directories: &[PathBuf],
    ) -> Result<Self, SweepError> {
        for shard_directory in shard_directories {
            if !shard_directory.join(RUNS_DIRECTORY).is_dir() {
                return Err(SweepError::NotAnOutputDirectory(shard_directory.clone()));
            }
        }
        fs::create_dir_all(directory.join(RUNS_DIRECTORY)).map_err(|source| {
            SweepError::CreateDirectory {
                path: directory.into(),
                source,
            }
        })?;
        Ok(Self {
            directory: directory.into(),
            shard_directories: shard_directories.into(),
        })
    }

    /// Returns the stored result of `job`, if there is a reusable one.
    pub(super) fn load_run(&self, job: &SweepJob) -> Option<Run> {
        read_reusable_run(&self.directory, job).map(|(run, _)| run)
    }

    pub(super) fn get_run_path(&self, job: &SweepJob) -> PathBuf {
        self.directory.join(format_relative_path(job))
    }

    pub(super) fn save_run(
        &self,
        job: &SweepJob,
        statistics: &Statistics,
    ) -> Result<(), SweepError> {
        self.write_run_file(job, &serde_json::to_vec(statistics)?)
    }

    /// Copies the result of `job` from another shard's directory, unless this one has it already.
    pub(super) fn import_run(&self, job: &SweepJob) -> Result<(), SweepError> {
        let found = self
            .shard_directories
            .iter()
            .find_map(|directory| read_reusable_run(directory, job));
        match found {
            Some((_, json)) if self.load_run(job).is_none() => self.write_run_file(job, &json),
            _ => Ok(()),
        }
    }

    pub(super) fn has_marker(&self, job: &SweepJob, marker: ReuseMarker) -> bool {
        marker.get_path(&self.directory, job).exists()
    }

    /// Replaces the marker of a guest run, or removes it if `marker` is `None`. Replays have none.
    pub(super) fn set_marker(
        &self,
        job: &SweepJob,
        marker: Option<ReuseMarker>,
    ) -> Result<(), SweepError> {
        if !job.input.is_guest() {
            return Ok(());
        }
        replace_markers(&self.directory, job, marker).map_err(|error| {
            SweepError::with_context(self.get_run_path(job).display().to_string(), error)
        })
    }

    /// Prevents any further reuse of a guest run, from this directory or from another shard's.
    pub(super) fn expire_run(&self, job: &SweepJob) -> Result<(), SweepError> {
        if job.input.is_guest() {
            for directory in &self.shard_directories {
                // The directory may be a read-only copy, which must not fail a finished sweep.
                let _ = replace_markers(directory, job, None);
            }
        }
        self.set_marker(job, None)
    }

    /// Atomically writes `json` as the statistics of `job`, and marks a guest run as `Unfinished`.
    fn write_run_file(&self, job: &SweepJob, json: &[u8]) -> Result<(), SweepError> {
        ResultFile::prepare(&self.get_run_path(job), RUN_FORMAT)?
            .with_private_mode()
            .write(json)?;
        self.set_marker(job, Some(ReuseMarker::Unfinished))
    }
}

/// Returns the path of the statistics file of `job`, relative to an output directory.
fn format_relative_path(job: &SweepJob) -> String {
    format!("{RUNS_DIRECTORY}/{:016x}.json", job.cache_key)
}

/// Creates `new_marker`, if any, and then removes the other markers of `job` from `directory`.
fn replace_markers(
    directory: &Path,
    job: &SweepJob,
    new_marker: Option<ReuseMarker>,
) -> io::Result<()> {
    if let Some(marker) = new_marker {
        File::create(marker.get_path(directory, job))?;
    }
    for marker in ReuseMarker::ALL {
        if Some(marker) != new_marker
            && let Err(error) = fs::remove_file(marker.get_path(directory, job))
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(error);
        }
    }
    Ok(())
}

/// Returns the result of `job` in `directory` and its JSON, unless it is missing, corrupt,
/// incomplete or expired.
fn read_reusable_run(directory: &Path, job: &SweepJob) -> Option<(Run, Vec<u8>)> {
    let exists = |marker: &ReuseMarker| marker.get_path(directory, job).exists();
    if job.input.is_guest() && !ReuseMarker::ALL.iter().any(exists) {
        return None;
    }
    let relative_path = format_relative_path(job);
    let json = fs::read(directory.join(&relative_path)).ok()?;
    let run = Run::from_json(&relative_path, &json).ok()?;
    run.is_complete().then_some((run, json))
}
