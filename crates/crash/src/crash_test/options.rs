//! The parameters of a crash test.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use pcmdimm_device::DeviceOptions;
use pcmdimm_guest::MachineFactory;
use pcmdimm_guest::pmem::PmemMode;

use crate::guest::CheckLocation;

/// The options of `pcmdimm crash-test`. Scripts are run by `sh`.
pub struct CrashTestOptions {
    /// Prepares far memory.
    pub setup_script: Option<OsString>,
    /// The workload, unless there is a `recording_path`.
    pub workload_script: Option<OsString>,
    /// The checker. Without it, the stores are only audited.
    pub check_script: Option<OsString>,
    /// The recovery that a second power cut interrupts. The default is `check_script`.
    pub recovery_script: Option<OsString>,

    /// Where the checker runs.
    pub check_location: CheckLocation,
    /// The number of parallel checks. The default is all cores on the host, and one guest.
    pub job_count: Option<usize>,
    /// The timeout of each check. The default adapts to the longest check so far.
    pub timeout: Option<Duration>,
    /// The number of recoveries to crash-test.
    pub recovery_count: usize,
    /// The maximum number of crash images to check. With 0, the recording is only saved.
    pub max_images: usize,
    /// The seed for selecting crash images.
    pub seed: u64,
    /// Whether to stop at the first failure.
    pub fail_fast: bool,
    /// Whether ext4's metadata blocks may tear.
    pub torn_blocks: bool,

    /// The directory for recordings and shards' results.
    pub output_directory: PathBuf,
    /// A saved recording to use.
    pub recording_path: Option<PathBuf>,
    /// The name of the only state to check.
    pub only_state: Option<String>,
    /// Where to save that state as a module.
    pub saved_image_path: Option<PathBuf>,

    /// Bytes that are equal for all shards of a campaign and its merge. Their hash names the files.
    pub campaign_id: Vec<u8>,
    /// The part of the campaign to run.
    pub shard: Option<ShardSelection>,
    /// Whether to merge the shards' results instead of checking crash images.
    pub merge: bool,

    /// Creates each guest.
    pub machine_factory: MachineFactory,
    /// The mode of far memory that `machine_factory` requests.
    pub pmem_mode: Option<PmemMode>,
    /// The module that the workload starts from.
    pub device: DeviceOptions,
    /// The module's image file that `device` names.
    pub image_path: Option<PathBuf>,
}

/// The part of a campaign that one shard runs.
pub struct ShardSelection {
    /// The shard's 1-based number.
    pub number: u64,
    /// The number of shards.
    pub count: u64,
    /// Returns whether the crash image at a 0-based index of the plan belongs to this shard.
    pub contains: Box<dyn Fn(usize) -> bool>,
}

impl CrashTestOptions {
    /// Returns whether this shard checks the crash image at `image_index` of the plan. Always true
    /// in an unsharded run.
    pub(super) fn is_in_shard(&self, image_index: usize) -> bool {
        self.shard
            .as_ref()
            .is_none_or(|shard| (shard.contains)(image_index))
    }
}
