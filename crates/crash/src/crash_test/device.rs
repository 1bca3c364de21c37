//! Opens the module that a recording starts from, and saves a crash image as a module.

use std::path::Path;

use pcmdimm_device::statistics::result_file::{ResultFile, ResultFormat};
use pcmdimm_device::{Device, DeviceOptions, OpenMode, Region};

use super::error::CrashTestError;
use super::observer::{CrashTestEvent, CrashTestObserver};
use super::options::CrashTestOptions;
use crate::image::CrashImage;
use crate::recording::Recording;

/// A progress file has no signature, so an existing file with other contents is never replaced.
const PROGRESS_FORMAT: ResultFormat = ResultFormat {
    name: "this image's progress",
    matches_header: |_| false,
};

/// Opens the module without write access to its image. A missing image is first created blank.
pub(super) fn open_read_only(
    options: &CrashTestOptions,
    observer: &mut dyn CrashTestObserver,
) -> Result<Device, CrashTestError> {
    if let Some(path) = options.image_path.as_ref().filter(|path| !path.exists()) {
        Device::open(&options.device)?.shut_down()?;
        observer.on_event(CrashTestEvent::ImageCreated(path));
    }
    Ok(Device::open(
        &options.device.clone().open_mode(OpenMode::ReadOnly),
    )?)
}

/// Opens a temporary module with the size and eADR setting of `recording`, holding `image`.
pub(super) fn open_with_image(
    recording: &Recording,
    image: &CrashImage,
) -> Result<Device, CrashTestError> {
    let options = DeviceOptions::new()
        .profile("simple")
        .set(format!("far.size={}B", recording.size()));
    let mut device = Device::open(&options.set(format!("cpu.eadr={}", recording.has_eadr())))?;
    for (address, page) in image.iter_pages() {
        device.write_untimed(address, page)?;
    }
    Ok(device)
}

/// Creates a module at `path` whose `size` bytes of far memory hold `image`, and writes the
/// image's progress to `PATH.progress`. Does nothing if `path` exists.
pub(super) fn save_image(
    options: &DeviceOptions,
    path: &Path,
    size: u64,
    image: &CrashImage,
    observer: &mut dyn CrashTestObserver,
) -> Result<(), CrashTestError> {
    if path.symlink_metadata().is_ok() {
        observer.on_event(CrashTestEvent::ImageExists(path));
        return Ok(());
    }
    let mut progress_path = path.as_os_str().to_owned();
    progress_path.push(".progress");
    let directory = path
        .parent()
        .filter(|directory| !directory.as_os_str().is_empty())
        .unwrap_or(".".as_ref());

    // The rename comes last, so that an incomplete image never appears at `path`.
    let create_image = || {
        std::fs::create_dir_all(directory)?;
        let scratch = tempfile::Builder::new()
            .prefix(".pcmdimm-")
            .tempdir_in(directory)?;
        let temporary_path = scratch.path().join("image");
        let mut device = Device::open(
            &options
                .clone()
                .set(format!("far.size={size}B"))
                .image(&temporary_path),
        )?;
        let start = device.region_range(Region::Far).start;
        for (address, page) in image.iter_pages() {
            device.write_untimed(start + address, page)?;
        }
        device.shut_down()?;
        Ok(std::fs::rename(temporary_path, path)?)
    };
    create_image().map_err(|source| CrashTestError::SaveImage {
        path: path.into(),
        source: Box::new(source),
    })?;
    if std::fs::read(&progress_path).ok().as_deref() != Some(image.progress()) {
        ResultFile::prepare(progress_path.as_ref(), PROGRESS_FORMAT)?
            .with_private_mode()
            .write(image.progress())?;
    }
    observer.on_event(CrashTestEvent::ImageSaved(path));
    Ok(())
}
