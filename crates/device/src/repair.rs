//! Checking and repairing an image that is not open.

use std::path::Path;

use crate::device::{Device, erase_counter};
use crate::error::{Error, UnreadableRecord};
use crate::image::{self, ImageError, RepairReport};
use crate::options::{DeviceOptions, OpenMode};

/// Verifies every checksum of the image at `path`, whatever its size, without changing it.
pub fn verify_image(path: &Path) -> Result<(), Error> {
    image::verify_checksums(path).map_err(Error::in_image(path))
}

/// Makes the image at `path` usable again. Drops each part that fails its checksum, and resets each
/// record of the module's state that does not parse.
///
/// # Errors
///
/// If the file is not an image, is in use, is truncated, or has lost both superblocks or its catalog.
pub fn repair_image(path: &Path) -> Result<RepairReport, Error> {
    let report = image::drop_damaged_pages(path).map_err(Error::in_image(path))?;
    for record in erase_unreadable_records(path)? {
        log::warn!("{record}; it is reset to that of a new module");
    }
    Ok(report)
}

/// Erases the unreadable records of the image at `path`, and returns them. An image without any is
/// not changed.
///
/// Starting a device reports only the first such record, so this retries until the start succeeds.
fn erase_unreadable_records(path: &Path) -> Result<Vec<UnreadableRecord>, Error> {
    let mut erased = Vec::new();
    let mut open_mode = OpenMode::ReadOnly;
    loop {
        let options = DeviceOptions::new().open_mode(open_mode);
        let (mut image, checkpoint) = options
            .open_existing_image(path, open_mode.file_access())?
            .ok_or_else(|| Error::in_image(path)(ImageError::Missing))?;
        for record in &erased {
            match record {
                UnreadableRecord::Controller(error) => error.erase_record(&mut image),
                UnreadableRecord::Counter { id, .. } => erase_counter(&mut image, *id),
            }
        }
        match Device::from_image(path, image, checkpoint, &options) {
            Err(Error::Record(record)) if !erased.contains(&record) => erased.push(record),
            Err(error) => return Err(error),
            Ok(_) if erased.is_empty() => return Ok(erased),
            Ok(device) => return device.shut_down().map(|_| erased),
        }
        open_mode = OpenMode::Open;
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use pcmdimm_controller::Request;
    use pcmdimm_media::{Space, Storage};
    use tempfile::NamedTempFile;

    use super::*;
    use crate::image::{FileAccess, Image, PowerState};

    const BACKUP_RECORD_OFFSET: u64 = (8 << 20) + 8;

    /// Returns a copy of a fixture with four bytes overwritten at `offset`, and valid checksums.
    fn create_corrupt_image(space: Space, offset: u64) -> NamedTempFile {
        let fixture = &include_bytes!("../tests/fixtures/138cfbd/hot-cold.img.gz")[..];
        let mut file = NamedTempFile::new().unwrap();
        std::io::copy(&mut flate2::read::GzDecoder::new(fixture), &mut file).unwrap();
        let (mut image, metadata) = Image::open(file.path(), FileAccess::ReadWrite).unwrap();
        image.write(space, offset, b"????");
        image.commit_checkpoint(&metadata, PowerState::Off);
        file
    }

    fn open_device(file: &NamedTempFile, mode: OpenMode) -> Result<Device, Error> {
        Device::open(&DeviceOptions::new().image(file.path()).open_mode(mode))
    }

    #[test]
    fn unreadable_record_is_reported_once_and_leaves_the_image_unchanged() {
        let power_cycles_frame = 4 * 64;
        for (space, offset, expected) in [
            (Space::REGISTERS, 8, "wear totals"),
            (Space::REGISTERS, BACKUP_RECORD_OFFSET, "backup state"),
            (Space::REGISTERS, (16 << 20) + 8, "address mapping"),
            (Space(128), power_cycles_frame, "power_cycles"),
        ] {
            let file = create_corrupt_image(space, offset);
            let original = fs::read(&file).unwrap();
            for mode in [OpenMode::Open, OpenMode::ReadOnly] {
                let error = anyhow::Error::new(open_device(&file, mode).unwrap_err());
                let message = format!("{error:#}");
                assert_eq!(message.matches(expected).count(), 1, "{message}");
                assert!(message.contains("image repair"), "{message}");
            }
            assert!(fs::read(&file).unwrap() == original, "{expected}");
        }
    }

    #[test]
    fn repair_erases_only_the_unreadable_record() {
        let file = create_corrupt_image(Space::REGISTERS, BACKUP_RECORD_OFFSET);
        repair_image(file.path()).unwrap();
        let mut device = open_device(&file, OpenMode::Open).unwrap();
        assert_eq!(device.statistics().model().wear.max_writes, 3293);
        let expected = Vec::from_iter((0..1024).flat_map(|line| [(line % 251 + 1) as u8; 64]));
        assert!(device.execute(Request::read(0, 64 << 10)).unwrap().data == expected);
    }
}
