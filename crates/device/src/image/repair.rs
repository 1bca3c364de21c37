//! Verifying an image's checksums, and dropping the parts that fail them.

use std::path::Path;

use super::error::{ImageError, Result};
use super::file::{FileAccess, ImageFile};
use super::journal::Journal;
use super::storage::Image;
use super::store::PageStore;
use super::superblock::{SUPERBLOCK_COUNT, Superblock};

/// The changes that [`repair_image`](crate::repair_image) made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RepairReport {
    /// Whether a superblock was rewritten from its other copy, which loses no data.
    pub superblock_rewritten: bool,
    /// Whether writes since the last checkpoint were discarded.
    pub journal_truncated: bool,
    /// The number of 4 KiB data pages that now read as zeros.
    pub pages_dropped: u64,
    /// The number of index pages that were dropped. Each mapped up to 2 MiB, which now read as zeros.
    pub index_pages_dropped: u64,
}

/// Verifies the journal and every page of the image at `path`, without changing it.
pub(crate) fn verify_checksums(path: &Path) -> Result<()> {
    let (mut image, _) = Image::open(path, FileAccess::ReadOnly)?;
    image.parse_journal(&image.read_journal()?)?;
    image.verify_pages()
}

/// Repairs the image at `path` in place: rewrites an unreadable superblock, truncates the journal
/// at its first damaged record, and drops unreadable index and data pages.
pub(crate) fn drop_damaged_pages(path: &Path) -> Result<RepairReport> {
    let file = ImageFile::open(path, FileAccess::ReadWrite)?;
    let superblock = Superblock::salvage(&file)?.ok_or(ImageError::Missing)?;
    let (mut store, metadata) = PageStore::open(file, superblock)?;
    let superblock_rewritten = Superblock::read(&store.file).is_err();
    if superblock_rewritten {
        for copy in 0..SUPERBLOCK_COUNT {
            superblock.write_copy(&store.file, copy)?;
        }
    }
    let journal_truncated = Journal::for_checkpoint(&store).truncate_at_damage(&mut store)?;
    let index_pages_dropped = store.drop_unreadable_leaves();
    let pages_dropped = store.drop_unreadable_data()?;
    if pages_dropped + index_pages_dropped > 0 {
        // The new checkpoint keeps its generation, so that the journal still applies to it.
        store.superblock.generation -= 1;
        store.commit_checkpoint(&metadata)?;
    }
    store.file.sync_data()?;
    Ok(RepairReport {
        superblock_rewritten,
        journal_truncated,
        pages_dropped,
        index_pages_dropped,
    })
}
