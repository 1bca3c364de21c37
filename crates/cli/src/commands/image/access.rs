//! Opens an image for an offline command, and shuts its module down cleanly afterwards.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use pcmdimm_device::{Device, DeviceOptions, OpenMode, Region};

use crate::files::is_same_file;
use crate::signals::{INTERRUPTED_STATUS, register_interrupt_flag};

#[derive(clap::ValueEnum, Clone, Copy)]
pub(super) enum RegionArg {
    Far,
    Block,
    Bios,
    Tpm,
}

impl From<RegionArg> for Region {
    fn from(region: RegionArg) -> Self {
        match region {
            RegionArg::Far => Self::Far,
            RegionArg::Block => Self::Block,
            RegionArg::Bios => Self::Bios,
            RegionArg::Tpm => Self::Tpm,
        }
    }
}

pub(crate) fn open_read_only(image: &Path) -> anyhow::Result<Device> {
    Ok(Device::open(
        &DeviceOptions::new()
            .image(image)
            .open_mode(OpenMode::ReadOnly),
    )?)
}

/// Powers on the module in `image`, calls `operation`, and shuts the module down. The first
/// termination signal is ignored from then on, so `operation` must be short.
pub(crate) fn modify_image<T>(
    image: &Path,
    operation: impl FnOnce(&mut Device) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    defer_signals()?;
    with_powered_device(image, operation)
}

/// Powers on the module in `image`, calls `operation`, and shuts the module down even if that
/// fails.
pub(super) fn with_powered_device<T>(
    image: &Path,
    operation: impl FnOnce(&mut Device) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let options = DeviceOptions::new().image(image).open_mode(OpenMode::Open);
    let (device, result) = Device::open(&options)?.try_or_shut_down(operation)?;
    device.shut_down()?;
    Ok(result)
}

/// Powers a module on and off, which creates or reconfigures its image as `options` specify.
pub(super) fn power_cycle(options: &DeviceOptions) -> anyhow::Result<()> {
    defer_signals()?;
    Device::open(options)?.shut_down()?;
    Ok(())
}

/// Calls `operation` with a flag that a termination signal sets. If it fails after such a signal,
/// prints its error and returns [`INTERRUPTED_STATUS`].
pub(super) fn run_interruptible(
    operation: impl FnOnce(&AtomicBool) -> anyhow::Result<()>,
) -> anyhow::Result<ExitCode> {
    let is_interrupted = defer_signals()?;
    match operation(&is_interrupted) {
        Err(error) if is_interrupted.load(Ordering::Relaxed) => {
            errln!("pcmdimm: {error:#}");
            Ok(INTERRUPTED_STATUS.into())
        }
        result => result.map(|()| ExitCode::SUCCESS),
    }
}

/// Makes a termination signal set the returned flag instead of killing the process, which the
/// image would record as a power cut.
fn defer_signals() -> anyhow::Result<Arc<AtomicBool>> {
    register_interrupt_flag().context("cannot install signal handlers")
}

/// Returns whether `path` and `image` name the same existing file.
pub(super) fn is_image_itself(image: &Path, path: &Path) -> bool {
    image
        .metadata()
        .is_ok_and(|image| is_same_file(path, &image))
}
