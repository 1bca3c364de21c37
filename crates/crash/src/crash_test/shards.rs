//! The files through which a campaign's shards share one recording and pass results to the merge.
//!
//! No two runs of a workload are identical, so the first shard records for all, under a lock. A
//! campaign's files are `KEY-of-N.lock`, which contains the recording's ID, and `KEY-I-of-N.json`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash64;

use super::error::CrashTestError;
use super::observer::{CrashTestEvent, CrashTestObserver};
use super::options::ShardSelection;
use super::output_directory::{OutputDirectory, SavedRecording, load_recording};
use super::recovery::RecoveryFindings;
use crate::{Findings, Recording};

const RECORDING_ID_LEN: u64 = 8;

pub(super) struct ShardFiles<'a> {
    pub directory: &'a OutputDirectory,
    key: String,
    /// The recording that the command line names.
    explicit_recording: Option<SavedRecording>,
}

/// The results of one shard, or of all shards after a merge.
#[derive(Serialize, Deserialize)]
pub(super) struct ShardResult {
    pub recording: SavedRecording,
    pub findings: Findings,
    #[serde(default)]
    pub recoveries: RecoveryFindings,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ShardId {
    number: u64,
    count: u64,
}

impl<'a> ShardFiles<'a> {
    /// Names the campaign's files in `directory` by a hash of `campaign_id` and the ID of
    /// `explicit_recording`, the recording that the command line names.
    pub(super) fn new(
        directory: &'a OutputDirectory,
        campaign_id: &[u8],
        explicit_recording: Option<&SavedRecording>,
    ) -> Self {
        let recording_id = explicit_recording.map_or("", |saved| &saved.id);
        let hash = XxHash64::oneshot(0, &[campaign_id, recording_id.as_bytes()].concat());
        Self {
            directory,
            key: format!("{hash:016x}"),
            explicit_recording: explicit_recording.cloned(),
        }
    }

    fn get_result_path(&self, number: u64, count: u64) -> PathBuf {
        let name = format!("{}-{number}-of-{count}.json", self.key);
        self.directory.path().join(name)
    }

    /// Returns the result file of each shard of this campaign that has one.
    fn list_finished_shards(&self) -> BTreeMap<ShardId, PathBuf> {
        let entries = fs::read_dir(self.directory.path())
            .into_iter()
            .flatten()
            .flatten();
        let shards = entries.filter_map(|entry| {
            let name = entry.file_name().into_string().ok()?;
            let numbers = name.strip_prefix(&self.key)?.strip_prefix('-')?;
            let (number, count) = numbers.strip_suffix(".json")?.split_once("-of-")?;
            let id = ShardId {
                number: number.parse().ok()?,
                count: count.parse().ok()?,
            };
            Some((id, entry.path()))
        });
        shards.collect()
    }

    /// Returns the campaign's recording. It calls `record` and discards all shards' results if
    /// there is no recording, if `shard` has finished before, or if a recorded program has changed.
    /// Blocks while another shard holds the campaign's lock file.
    pub(super) fn load_or_record(
        &self,
        shard: &ShardSelection,
        observer: &mut dyn CrashTestObserver,
        record: impl FnOnce(&mut dyn CrashTestObserver) -> Result<Recording, CrashTestError>,
    ) -> Result<(SavedRecording, Recording), CrashTestError> {
        self.directory.create()?;
        let name = format!("{}-of-{}.lock", self.key, shard.count);
        let path = self.directory.path().join(name);
        let lock_error = |error| CrashTestError::Lock {
            path: path.clone(),
            error,
        };
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let lock_file = options.open(&path).map_err(lock_error)?;
        if lock_file.try_lock().is_err() {
            observer.on_event(CrashTestEvent::WaitingForRecording);
            lock_file.lock().map_err(lock_error)?;
        }

        if let Ok(id) = io::read_to_string((&lock_file).take(RECORDING_ID_LEN))
            && !self.get_result_path(shard.number, shard.count).exists()
            && let Ok((saved, recording)) = load_recording(&self.directory.get_recording_path(&id))
            && recording.find_changed_program().is_none()
        {
            return Ok((saved, recording));
        }
        let recording = record(observer)?;
        let saved = self.directory.save_recording(&recording)?;
        for (id, path) in self.list_finished_shards() {
            if id.count == shard.count {
                fs::remove_file(&path).map_err(|error| CrashTestError::Remove { path, error })?;
            }
        }
        lock_file
            .write_all_at(saved.id.as_bytes(), 0)
            .map_err(lock_error)?;
        Ok((saved, recording))
    }

    /// Removes the result of an earlier run of `shard`, so that a merge cannot mistake it for that
    /// of a run that does not finish.
    pub(super) fn discard_result(&self, shard: &ShardSelection) -> Result<(), CrashTestError> {
        let path = self.get_result_path(shard.number, shard.count);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(CrashTestError::Remove { path, error })
            }
            _ => Ok(()),
        }
    }

    pub(super) fn save_result(
        &self,
        shard: &ShardSelection,
        result: &ShardResult,
    ) -> Result<(), CrashTestError> {
        let path = self.get_result_path(shard.number, shard.count);
        self.directory
            .write_file(&path, &serde_json::to_vec(result)?)
    }

    fn read_result(&self, number: u64, count: u64) -> Result<ShardResult, CrashTestError> {
        let path = self.get_result_path(number, count);
        let read = || Ok(serde_json::from_slice(&fs::read(&path)?)?);
        read().map_err(|source| CrashTestError::ReadShard {
            path,
            number,
            count,
            directory: self.directory.path().into(),
            source: Box::new(source),
        })
    }

    /// Merges all shards' results. The most recent result file determines the number of shards.
    pub(super) fn merge_results(&self) -> Result<ShardResult, CrashTestError> {
        let shards = self.list_finished_shards().into_iter();
        let (newest, _) = shards
            .max_by_key(|(_, path)| path.metadata().ok()?.modified().ok())
            .ok_or_else(|| CrashTestError::NoShards(self.directory.path().into()))?;
        let mut merged = self.read_result(1, newest.count)?;
        for number in 2..=newest.count {
            let result = self.read_result(number, newest.count)?;
            if result.recording.id != merged.recording.id {
                return Err(CrashTestError::DifferentRecordings(number));
            }
            merged.findings.merge(result.findings);
        }
        // Result files store no paths.
        match &self.explicit_recording {
            Some(saved) => merged.recording = saved.clone(),
            None => merged.recording.path = self.directory.get_recording_path(&merged.recording.id),
        }
        if let Some(saved) = &mut merged.recoveries.recording {
            saved.path = self.directory.get_recording_path(&saved.id);
        }
        Ok(merged)
    }
}
