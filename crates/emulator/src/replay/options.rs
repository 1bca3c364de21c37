//! The options of a replay, which determine how its module is opened and switched off.

use std::path::PathBuf;

use pcmdimm_device::{Device, DeviceOptions, Error, Statistics};
use pcmdimm_trace::Replay;

/// The options of a replay.
#[derive(Clone)]
pub struct ReplayOptions {
    /// The module's settings and image.
    pub device: DeviceOptions,
    /// The image that `device` names.
    pub image: Option<PathBuf>,
    /// Whether the user has set `block.size`. If not, it grows to fit a block trace.
    pub is_block_size_explicit: bool,
    /// The number of initial requests that are excluded from the statistics.
    pub warmup_count: u64,
    /// Whether the power is cut as soon as the last request has been issued.
    pub power_cut: bool,
}

impl ReplayOptions {
    pub(super) fn has_existing_image(&self) -> bool {
        self.image
            .as_ref()
            .is_some_and(|image| image.metadata().is_ok_and(|file| file.len() > 0))
    }

    /// Returns whether `block.size` must not grow to fit a trace: the user set it, or the image
    /// exists.
    pub(super) fn is_block_size_fixed(&self) -> bool {
        self.is_block_size_explicit || self.has_existing_image()
    }

    /// Opens the module. Unless `stores_data` is set, it does not retain the bytes that are
    /// written.
    pub(super) fn open_device(&self, stores_data: bool) -> Result<Device, Error> {
        if stores_data {
            Device::open(&self.device)
        } else {
            Device::open_without_data(&self.device)
        }
    }

    pub(super) fn configure_replay(&self, replay: Replay, device: &Device) -> Replay {
        let settings = device.settings();
        replay
            .settings(&settings.trace)
            .cpu(&settings.cpu)
            .warmup(self.warmup_count)
            .stop_at_last_issue(self.power_cut)
    }

    /// Cuts the power if that is requested and the replay `is_complete`. Otherwise it shuts down in
    /// order, so that an image keeps the writes that preceded an error.
    pub(super) fn power_off(&self, device: Device, is_complete: bool) -> Result<Statistics, Error> {
        if self.power_cut && is_complete {
            device.power_cut()
        } else {
            device.shut_down()
        }
    }
}
