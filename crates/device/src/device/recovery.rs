//! Recovery of an image whose process did not shut it down.

use std::path::Path;

use pcmdimm_controller::{PersistenceDomain, Request};

use super::journaled::JournaledController;
use crate::backing::BackingStorage;
use crate::error::Error;
use crate::image::{Image, ImageDamage, ImageError, JournalOperation, JournalRecord};
use crate::settings::Settings;

/// Replays the journal of `image` on a module with the crashed process's `settings`, and then cuts
/// that module's power. Returns the resulting storage, which is not yet committed.
pub(super) fn recover_from_journal(
    path: &Path,
    mut image: Image,
    mut settings: Settings,
) -> Result<BackingStorage, Error> {
    // The journal lacks the reads that evicted rows from their buffers, and may have lost a final
    // flush. So every write that reaches the media's queue is treated as durable.
    settings.controller.persistence.domain = PersistenceDomain::Queue;
    let add_path = Error::in_image(path);
    let journal = image.read_journal().map_err(&add_path)?;
    let entries = image.parse_journal(&journal).map_err(&add_path)?;
    log::info!(
        "{} was not shut down; replaying {} requests from its journal",
        path.display(),
        entries.len()
    );
    let mut module = JournaledController::new(settings, BackingStorage::Image(Box::new(image)))?;
    let mut buffer = Vec::new();
    for entry in entries {
        let image = module.image_mut().expect("the storage is the image");
        let record = image.read_record(entry, &mut buffer).map_err(&add_path)?;
        redo_record(&mut module, record).map_err(&add_path)?;
    }
    module.cut_power();
    Ok(module.controller.into_storage())
}

/// Applies `record` directly to the controller, so that it is not journaled again. Counts a timed
/// write in the health counters. A rejected request is reported as image damage.
fn redo_record(
    module: &mut JournaledController,
    record: JournalRecord<'_>,
) -> Result<(), ImageError> {
    use JournalOperation::{Discard, Flush, PersistentWrite, UntimedWrite, Write};
    let JournalRecord {
        operation,
        address,
        len,
        data,
    } = record;
    let mut execute = |request: Request| module.controller.execute(request.privileged()).map(drop);
    let result = match operation {
        Write => execute(Request::write(address, data)),
        PersistentWrite => execute(Request::persistent_write(address, data)),
        Discard => execute(Request::discard(address, len)),
        Flush => execute(Request::flush_range(address, len)),
        UntimedWrite => module.controller.write_untimed(address, data).map(drop),
    };
    if matches!(operation, Write | PersistentWrite) {
        module.health.count_write(len);
    }
    result.map_err(|_| ImageDamage::InvalidJournalRequest { address, len }.into())
}
