//! The locations of a crash image's files, as a guest listed them, and their extraction to the
//! host.

use std::fs::{self, File, Permissions};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Component, Path};
use std::time::{Duration, SystemTime};

use pcmdimm_guest::pmem::MOUNT_POINT;
use pcmdimm_guest::symbols::relay::{FileEntry, FileExtent};
use pcmdimm_units::PAGE_SIZE;
use rustix::fs::FileType;

use super::pool_header::clear_shutdown_state;
use crate::CrashImage;

/// With more entries than this, a guest is faster.
const MAX_ENTRIES: usize = 10_000;

/// A page in which a crash image differs from the memory before the workload.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct PageDigest {
    address: u64,
    digest: u64,
}

/// Hashes each page in which `image` differs from the memory before the workload, in address order.
pub(super) fn digest_changed_pages(image: &CrashImage) -> Vec<PageDigest> {
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let pages = image.iter_changed_pages();
    pages
        .map(|(address, page)| PageDigest {
            address,
            digest: hasher.hash_one(page),
        })
        .collect()
}

/// One state of the file system's metadata, independent of the files' contents.
pub(super) struct FileSystemLayout {
    /// Sorted by path.
    entries: Vec<FileEntry>,
    /// The extents of regular files, sorted by address, each with the index of its entry.
    extents: Vec<(FileExtent, usize)>,
    /// The changed pages outside `extents`.
    metadata: Vec<PageDigest>,
}

fn get_file_type(entry: &FileEntry) -> FileType {
    FileType::from_raw_mode(entry.mode)
}

/// Returns the path of `entry` relative to the mount point, or `None` if it leads outside.
fn get_relative_path(entry: &FileEntry) -> Option<&Path> {
    let path = entry.path.strip_prefix(MOUNT_POINT).ok()?;
    path.components()
        .all(|component| matches!(component, Component::Normal(_)))
        .then_some(path)
}

/// Returns false for special files, hard links and paths outside the mount point.
fn is_extractable(entry: &FileEntry) -> bool {
    let is_supported = match get_file_type(entry) {
        FileType::RegularFile | FileType::Symlink => entry.link_count == 1,
        file_type => file_type == FileType::Directory,
    };
    is_supported && get_relative_path(entry).is_some()
}

impl FileSystemLayout {
    /// Builds the layout of a crash image from its file listing `entries` and its changed pages
    /// `changes`. Returns `None` if there are more than `MAX_ENTRIES` entries, or if the files
    /// cannot be reproduced exactly on the host.
    pub(super) fn new(mut entries: Vec<FileEntry>, changes: &[PageDigest]) -> Option<Self> {
        if entries.len() > MAX_ENTRIES || !entries.iter().all(is_extractable) {
            return None;
        }
        entries.sort_by(|left, right| left.path.cmp(&right.path));
        let mut extents = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            if get_file_type(entry) == FileType::RegularFile {
                extents.extend(entry.extents.iter().map(|&extent| (extent, index)));
            }
        }
        extents.sort_by_key(|(extent, _)| extent.address);
        // Extents must be page-aligned and disjoint, and must not overflow.
        let mut end = 0;
        for (extent, _) in &extents {
            if extent.address < end || !(extent.address | extent.len).is_multiple_of(PAGE_SIZE) {
                return None;
            }
            extent.offset.checked_add(extent.len)?;
            end = extent.address.checked_add(extent.len)?;
        }
        let mut layout = Self {
            entries,
            extents,
            metadata: Vec::new(),
        };
        layout.metadata = layout.filter_metadata_pages(changes).copied().collect();
        Some(layout)
    }

    /// Returns whether a crash image with `changes` differs from this layout only in file contents.
    pub(super) fn matches_metadata(&self, changes: &[PageDigest]) -> bool {
        self.filter_metadata_pages(changes).eq(&self.metadata)
    }

    /// Returns whether both have the same paths, modes, sizes and link targets.
    pub(super) fn has_same_tree(&self, other: &Self) -> bool {
        fn get_key(entry: &FileEntry) -> impl PartialEq {
            (&entry.path, entry.mode, entry.size, &entry.target)
        }
        self.entries
            .iter()
            .map(get_key)
            .eq(other.entries.iter().map(get_key))
    }

    /// Returns the `changes` that are outside every file's extents.
    fn filter_metadata_pages<'a>(
        &self,
        changes: &'a [PageDigest],
    ) -> impl Iterator<Item = &'a PageDigest> {
        changes
            .iter()
            .filter(|page| self.find_extent(page.address).is_none())
    }

    /// Returns the extent that contains `address`, and the index of its entry.
    fn find_extent(&self, address: u64) -> Option<&(FileExtent, usize)> {
        let index = self
            .extents
            .partition_point(|(extent, _)| extent.address + extent.len <= address);
        self.extents
            .get(index)
            .filter(|(extent, _)| extent.address <= address)
    }

    /// Creates the files of `image`, which must match this layout, in the empty directory `root`.
    pub(super) fn extract_files(&self, image: &CrashImage, root: &Path) -> io::Result<()> {
        let mut pages_by_entry = vec![Vec::new(); self.entries.len()];
        for (address, page) in image.iter_pages() {
            if let Some((extent, index)) = self.find_extent(address)
                && extent.is_written
            {
                pages_by_entry[*index].push((extent.offset + (address - extent.address), page));
            }
        }
        let mut links = Vec::new();
        for (entry, pages) in self.entries.iter().zip(pages_by_entry) {
            let path = root.join(get_relative_path(entry).expect("`new` validates the paths"));
            match get_file_type(entry) {
                FileType::Directory => fs::create_dir(&path)?,
                FileType::RegularFile => create_file(&path, entry, &pages)?,
                _ => {}
            }
            links.extend(entry.target.as_ref().map(|target| (target, path)));
        }
        // Links are created last, and every parent must exist before the first of them, so nothing
        // is created through a link.
        for parent in links.iter().filter_map(|(_, path)| path.parent()) {
            fs::symlink_metadata(parent)?;
        }
        links
            .into_iter()
            .try_for_each(|(target, path)| symlink(target, path))
    }
}

/// Creates the regular file `entry` at `path`, from `pages` and their file offsets. If it is a PMDK
/// pool, its header's shutdown state is cleared so that it opens on the host.
fn create_file(path: &Path, entry: &FileEntry, pages: &[(u64, &[u8])]) -> io::Result<()> {
    let file = File::create_new(path)?;
    for &(offset, page) in pages {
        match offset {
            0 => file.write_all_at(&clear_shutdown_state(page), 0)?,
            _ => file.write_all_at(page, offset)?,
        }
    }
    file.set_len(entry.size)?;
    // The modulus keeps a corrupt timestamp from overflowing `SystemTime`.
    file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(entry.modified % (1 << 40)))?;
    // In a guest the checker is root, which can read and write every file.
    file.set_permissions(Permissions::from_mode(entry.mode & 0o777 | 0o600))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Issuer, Recording, StoreHistory};

    fn create_entry(path: &str, address: u64, is_written: bool) -> FileEntry {
        let extents = vec![FileExtent {
            address,
            len: 4096,
            offset: 4096,
            is_written,
        }];
        FileEntry {
            path: path.into(),
            mode: 0o100_644,
            link_count: 1,
            size: 4099,
            extents,
            ..FileEntry::default()
        }
    }

    #[test]
    fn a_layout_matches_while_only_contents_change_and_extracts_written_extents() {
        let mut recording = Recording::new(1 << 20);
        for address in [4096, 8192, 0] {
            recording
                .record_store(Issuer::new(0), address, b"data")
                .unwrap();
        }
        let history = StoreHistory::new(&recording);
        let [blank, filled, changed] = ["1:0-2", "1:2", "1"]
            .map(|name| history.build_image(&history.parse_state(name).unwrap()));
        let entries = vec![
            create_entry("/mnt/pmem/a", 4096, true),
            create_entry("/mnt/pmem/b", 8192, false),
        ];
        let layout = FileSystemLayout::new(entries, &digest_changed_pages(&blank)).unwrap();
        assert_eq!(
            [&filled, &changed].map(|image| layout.matches_metadata(&digest_changed_pages(image))),
            [true, false]
        );
        let root = tempfile::tempdir().unwrap();
        layout.extract_files(&filled, root.path()).unwrap();
        let ends = ["a", "b"].map(|name| fs::read(root.path().join(name)).unwrap().split_off(4095));
        assert_eq!(ends, [b"\0dat", b"\0\0\0\0"]);
    }

    #[test]
    fn nothing_is_created_outside_the_directory() {
        for path in ["/etc/a", "/mnt/pmem/../a"] {
            assert!(FileSystemLayout::new(vec![create_entry(path, 0, true)], &[]).is_none());
        }
        let root = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        let create_link = |path: &str| FileEntry {
            mode: 0o120_777,
            target: Some(outside.path().into()),
            ..create_entry(path, 0, true)
        };
        for nested in [
            create_link("/mnt/pmem/l/a"),
            create_entry("/mnt/pmem/l/a", 0, true),
        ] {
            let layout =
                FileSystemLayout::new(vec![create_link("/mnt/pmem/l"), nested], &[]).unwrap();
            assert!(
                layout
                    .extract_files(&CrashImage::new(&Default::default(), &[]), root.path())
                    .is_err()
            );
            assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
        }
    }
}
