//! The view file: far memory as the CPU sees it, in a file beside the image.
//!
//! A guest's stores go to the view, and reach the module only when the plugin writes them back. While
//! the view holds durable data that the module lacks, it must outlive this process. So the image
//! records the file's name, and the next start merges a file that is still recorded.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pcmdimm_controller::Region;
use pcmdimm_media::{Space, Storage};

use super::copy::{copy_far_memory_to, merge_far_memory_from};
use super::journaled::JournaledController;
use crate::error::{Error, ViewFileError};
use crate::image::FileAccess;

/// Holds the file's name, padded with zeros. An empty name means that there is no view file.
const SPACE: Space = Space(130);
const NAME_CAPACITY: usize = 256;
/// The plugin finds the view's mappings by this suffix of their path.
const SUFFIX: &str = ".pcmdimm-far";

/// Copies far memory to a new view file, and records its name in the image with a checkpoint. Does
/// nothing without an image.
pub(super) fn create_view_file(module: &mut JournaledController) -> Result<(), Error> {
    let Some(image_path) = resolve_image_path(module)? else {
        return Ok(());
    };
    let path = write_copy(module, &image_path)
        .map_err(|cause| ViewFileError::Create(cause.into()).with_image_path(&image_path))?;
    // Only a complete copy may be recorded.
    store_name(module, path.file_name());
    module.write_checkpoint()
}

/// Copies far memory to a file with a unique name beside `image_path`, and returns its path.
fn write_copy(module: &mut JournaledController, image_path: &Path) -> io::Result<PathBuf> {
    let mut prefix = image_path.file_name().unwrap_or_default().to_owned();
    prefix.push(".");
    let temporary = tempfile::Builder::new()
        .prefix(&prefix)
        .suffix(SUFFIX)
        .tempfile_in(image_path.parent().unwrap_or(image_path))?;
    temporary.as_file().set_len(get_far_size(module))?;
    copy_far_memory_to(module, temporary.as_file(), 0)?;
    Ok(temporary.into_temp_path().keep()?)
}

/// Removes the record of the view file with a checkpoint, and then the file, if there is one.
pub(super) fn remove_view_file(module: &mut JournaledController) -> Result<(), Error> {
    let Some(path) = find_view_file(module)? else {
        return Ok(());
    };
    store_name(module, None);
    module.write_checkpoint()?;
    // The image no longer refers to the file, so a failure only wastes space.
    let _ = fs::remove_file(path);
    Ok(())
}

/// Merges the view file that a killed process left, if any, into far memory, and then deletes it.
/// With read-only `access`, the file is kept.
pub(super) fn recover_view_file(
    module: &mut JournaledController,
    access: FileAccess,
) -> Result<(), Error> {
    let Some(path) = find_view_file(module)? else {
        return Ok(());
    };
    // The merge needs no journal: after a crash, the file is merged again.
    if let Err(cause) = module.run_without_journal(|module| merge_file(module, &path)) {
        let image_path = module.image_path().expect("a view file has an image");
        let cause = cause.into();
        return Err(ViewFileError::Merge { path, cause }.with_image_path(image_path));
    }
    if access == FileAccess::ReadOnly {
        store_name(module, None);
        return Ok(());
    }
    remove_view_file(module)
}

/// Merges the file at `path` into far memory, and fails if its length differs from far memory's. An
/// empty file is the user's way to discard its data, and merges nothing.
fn merge_file(module: &mut JournaledController, path: &Path) -> io::Result<()> {
    let file_len = fs::metadata(path)?.len();
    let far_size = get_far_size(module);
    if file_len == 0 {
        return Ok(());
    }
    if file_len != far_size {
        let message = format!("it has {file_len} bytes, expected {far_size}");
        return Err(io::Error::other(message));
    }
    merge_far_memory_from(module, &File::open(path)?, 0)
}

/// Returns the path of the view file that the image records, if any. Fails if the recorded name
/// contains `/` or lacks `SUFFIX`. Does not check that the file exists.
pub(super) fn find_view_file(module: &mut JournaledController) -> Result<Option<PathBuf>, Error> {
    let mut record = [0; NAME_CAPACITY];
    module.storage_mut().read(SPACE, 0, &mut record);
    let name_bytes = record.split(|&byte| byte == 0).next().unwrap_or_default();
    if name_bytes.is_empty() {
        return Ok(None);
    }
    let Some(image_path) = resolve_image_path(module)? else {
        return Ok(None);
    };
    let name = OsStr::from_bytes(name_bytes);
    if name_bytes.contains(&b'/') || !name_bytes.ends_with(SUFFIX.as_bytes()) {
        return Err(ViewFileError::InvalidName(name.into()).with_image_path(&image_path));
    }
    Ok(Some(image_path.with_file_name(name)))
}

/// Records the view file's name in the module's storage. `None` erases it.
fn store_name(module: &mut JournaledController, name: Option<&OsStr>) {
    let mut record = name.unwrap_or_default().as_bytes().to_vec();
    record.resize(NAME_CAPACITY, 0);
    module.storage_mut().write(SPACE, 0, &record);
}

fn get_far_size(module: &JournaledController) -> u64 {
    module.controller.region_range(Region::Far).end
}

/// Returns the canonical path of the image, unless the module is temporary.
fn resolve_image_path(module: &JournaledController) -> Result<Option<PathBuf>, Error> {
    let Some(path) = module.image_path() else {
        return Ok(None);
    };
    fs::canonicalize(path)
        .map(Some)
        .map_err(|cause| ViewFileError::Locate(cause.into()).with_image_path(path))
}
