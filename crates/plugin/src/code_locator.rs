//! Finds the file that a page of a program's code came from, without the guest's help.
//!
//! The guest runs the host's files, and QEMU keeps each open for as long as it is mapped. So the
//! page is searched for, by a hash of its contents, in the files that this process has open.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io::{BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pcmdimm_cpu::stream::CodeLocation;
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};

use crate::link::EngineLink;

/// A file's device, inode, size and modification time.
type FileIdentity = [u64; 5];

/// Only this many bytes of a file are searched.
const MAX_SEARCH_SIZE: u64 = 1 << 30;
/// The caches are cleared at this size.
const MAX_CACHED_PAGE_COUNT: usize = 1 << 20;

/// An executable or a shared library.
struct ObjectFile {
    /// Its path under `/proc/self/fd` at the latest scan that found it.
    descriptor_path: PathBuf,
    identity: FileIdentity,
    /// The offsets of its pages, by their hashes.
    page_offsets: HashMap<u64, u64>,
    /// Its index in the shared object list, once it has been added there.
    index: Option<usize>,
}

#[derive(Default)]
pub(crate) struct CodeLocator {
    objects: Vec<ObjectFile>,
    /// The length of the shared object list.
    listed_count: usize,
    /// Keyed by a page's host address and its hash.
    located_pages: HashMap<(usize, u64), CodeLocation>,
    /// Pages that are in no file, keyed by their host and guest addresses. The key has no hash,
    /// since a JIT compiler keeps changing its pages.
    anonymous_pages: HashSet<(usize, u64)>,
}

impl CodeLocator {
    /// Returns the object file and offset of a `page` of code, which QEMU maps at `host_address`
    /// and the guest at `guest_address`. It searches this process's open ELF files by the page's
    /// hash, and returns `guest_address` as the location if none has the page.
    pub(crate) fn locate_page(
        &mut self,
        link: &EngineLink,
        page: &[u8; PAGE_LEN],
        host_address: usize,
        guest_address: u64,
    ) -> CodeLocation {
        let hash = hash_code(page);
        if let Some(&location) = self.located_pages.get(&(host_address, hash)) {
            return location;
        }
        if self.located_pages.len() + self.anonymous_pages.len() >= MAX_CACHED_PAGE_COUNT {
            self.located_pages = HashMap::new();
            self.anonymous_pages = HashSet::new();
        }
        let mut location = self.find_by_hash(link, hash);
        if location.is_none()
            && !self
                .anonymous_pages
                .contains(&(host_address, guest_address))
        {
            self.scan_open_files();
            location = self.find_by_hash(link, hash);
        }
        if let Some(location) = location {
            self.located_pages.insert((host_address, hash), location);
            return location;
        }
        self.anonymous_pages.insert((host_address, guest_address));
        CodeLocation(guest_address)
    }

    /// Returns the location of the page with `hash` in a file that is still open, and adds that
    /// file to the engine's list of object files. Returns `None` if no such file has the page, or
    /// the file cannot be listed.
    fn find_by_hash(&mut self, link: &EngineLink, hash: u64) -> Option<CodeLocation> {
        let object = self.objects.iter_mut().rfind(|object| {
            object.page_offsets.contains_key(&hash)
                && read_file_identity(&object.descriptor_path) == Some(object.identity)
        })?;
        if object.index.is_none() && self.listed_count < CodeLocation::MAX_OBJECT_COUNT {
            link.append_object(&fs::read_link(&object.descriptor_path).ok()?)?;
            object.index = Some(self.listed_count);
            self.listed_count += 1;
        }
        Some(CodeLocation::in_object(
            object.index?,
            object.page_offsets[&hash],
        ))
    }

    /// Hashes the ELF files that this process has opened since the previous scan.
    fn scan_open_files(&mut self) {
        for entry in fs::read_dir("/proc/self/fd")
            .into_iter()
            .flatten()
            .flatten()
        {
            let descriptor_path = entry.path();
            let Some(identity) = read_file_identity(&descriptor_path) else {
                continue;
            };
            if let Some(object) = self
                .objects
                .iter_mut()
                .find(|object| object.identity == identity)
            {
                object.descriptor_path = descriptor_path;
            } else if fs::read_link(&descriptor_path).is_ok_and(|path| path.exists())
                && let Some(page_offsets) = hash_elf_pages(&descriptor_path)
            {
                self.objects.push(ObjectFile {
                    descriptor_path,
                    identity,
                    page_offsets,
                    index: None,
                });
            }
        }
    }
}

/// Hashes the whole words of `code`. The result is the same in every run.
pub(crate) fn hash_code(code: &[u8]) -> u64 {
    let (words, _) = code.as_chunks();
    words.iter().fold(0, |hash: u64, &word| {
        (hash.rotate_left(29) ^ u64::from_le_bytes(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

/// Returns the device, inode, size and modification time of `path`, or `None` unless it is a
/// regular file.
fn read_file_identity(path: &Path) -> Option<FileIdentity> {
    let metadata = fs::metadata(path).ok().filter(Metadata::is_file)?;
    Some([
        metadata.dev(),
        metadata.ino(),
        metadata.len(),
        metadata.mtime() as u64,
        metadata.mtime_nsec() as u64,
    ])
}

/// Returns the offset of each page by its hash, or `None` unless `path` is a readable ELF file.
fn hash_elf_pages(path: &Path) -> Option<HashMap<u64, u64>> {
    let mut file = BufReader::new(File::open(path).ok()?.take(MAX_SEARCH_SIZE));
    let mut page_offsets = HashMap::new();
    for offset in (0..).step_by(PAGE_LEN) {
        let mut page = Vec::with_capacity(PAGE_LEN);
        if file.by_ref().take(PAGE_SIZE).read_to_end(&mut page).ok()? == 0 {
            break;
        }
        if offset == 0 && !page.starts_with(b"\x7fELF") {
            return None;
        }
        page.resize(PAGE_LEN, 0);
        page_offsets.entry(hash_code(&page)).or_insert(offset);
    }
    Some(page_offsets)
}
