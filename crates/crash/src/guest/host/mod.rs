//! Checks crash images on the host, which is much faster than under emulation.
//!
//! A guest mounts each distinct state of the file system's metadata once, and lists the files'
//! extents. Every crash image with the same metadata is then extracted without a guest.

mod layout;
mod mounts;
mod pool_header;
mod sandbox;
mod seccomp;

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::checker::GuestChecker;
use super::lock;
use super::timeout::AdaptiveTimeout;
use crate::check::FailureKind;
use crate::{CheckResult, CrashImage, Error};
use layout::{FileSystemLayout, digest_changed_pages};
use sandbox::CheckDirectory;
pub(super) use sandbox::Sandbox;

const MAX_CACHED_LAYOUTS: usize = 256;
const MAX_CLEANUP_DEPTH: u32 = 64;

pub(super) struct HostChecker {
    sandbox: Sandbox,
    script: OsString,
    timeout: Mutex<AdaptiveTimeout>,
    /// The most recent layouts, oldest first.
    layouts: Mutex<Vec<Arc<FileSystemLayout>>>,
    /// Unless this is empty, only crash images with one of these directory trees are checked.
    allowed_trees: Vec<Arc<FileSystemLayout>>,
}

impl HostChecker {
    pub(super) fn new(sandbox: Sandbox, script: OsString, timeout: AdaptiveTimeout) -> Self {
        Self {
            sandbox,
            script,
            timeout: timeout.into(),
            layouts: Mutex::default(),
            allowed_trees: Vec::new(),
        }
    }

    /// Clears the layout cache for another recording, and restricts the host to crash images with
    /// the same directory tree as one of `references`, which `guest` lists. Empty `references`
    /// allow every tree. Returns false if there are references and none is extractable.
    pub(super) fn reset(
        &mut self,
        references: &[&CrashImage],
        guest: &Mutex<GuestChecker>,
    ) -> Result<bool, Error> {
        lock(&self.layouts).clear();
        self.allowed_trees.clear();
        for image in references {
            let layout = self.get_layout(image, guest)?;
            self.allowed_trees.extend(layout);
        }
        Ok(references.is_empty() || !self.allowed_trees.is_empty())
    }

    /// Runs the checker on `image` in the sandbox, using `guest` to list its files if no cached
    /// layout matches. Returns `None` if `image` must be checked in a guest: it is not extractable,
    /// its directory tree is not allowed, or an I/O error occurred.
    pub(super) fn check_image(
        &self,
        image: &CrashImage,
        guest: &Mutex<GuestChecker>,
    ) -> Result<Option<CheckResult>, Error> {
        let trees = &self.allowed_trees;
        let is_allowed = |layout: &Arc<FileSystemLayout>| {
            trees.is_empty() || trees.iter().any(|tree| layout.has_same_tree(tree))
        };
        let Some(layout) = self.get_layout(image, guest)?.filter(is_allowed) else {
            return Ok(None);
        };
        let result = self.run_in_sandbox(&layout, image);
        Ok(result
            .inspect_err(|error| log::info!("an image goes to the guest: {error}"))
            .ok())
    }

    /// Returns the layout of `image` from the cache or `guest`, or `None` if it is not extractable.
    fn get_layout(
        &self,
        image: &CrashImage,
        guest: &Mutex<GuestChecker>,
    ) -> Result<Option<Arc<FileSystemLayout>>, Error> {
        let changes = digest_changed_pages(image);
        let find_cached = || {
            lock(&self.layouts)
                .iter()
                .rfind(|layout| layout.matches_metadata(&changes))
                .cloned()
        };
        if let Some(layout) = find_cached() {
            return Ok(Some(layout));
        }
        let mut guest = lock(guest);
        // The thread that held the guest may have just cached the same layout.
        if let Some(layout) = find_cached() {
            return Ok(Some(layout));
        }
        let entries = guest.list_files(image)?;
        let layout = entries
            .and_then(|entries| FileSystemLayout::new(entries, &changes))
            .map(Arc::new);
        let mut layouts = lock(&self.layouts);
        layouts.extend(layout.clone());
        if layouts.len() > MAX_CACHED_LAYOUTS {
            layouts.remove(0);
        }
        Ok(layout)
    }

    /// Extracts the files of `image`, which must match `layout`, to a temporary directory, and runs
    /// the checker on them. A timeout or an interrupt is reported as `FailureKind::Hung`.
    fn run_in_sandbox(
        &self,
        layout: &FileSystemLayout,
        image: &CrashImage,
    ) -> io::Result<CheckResult> {
        let directory = CheckDirectory::new(image.progress())?;
        let files = directory.get_files_path();
        layout.extract_files(image, &files)?;

        let start = Instant::now();
        let timeout = lock(&self.timeout).current_timeout();
        let (status, output) = self.sandbox.run_script(&self.script, &directory, timeout)?;
        if fs::remove_dir_all(&files).is_err() {
            restore_permissions(&files, 0);
        }
        let Some(status) = status else {
            return Ok(CheckResult::from_failure(FailureKind::Hung, &output));
        };
        lock(&self.timeout).record_duration(start.elapsed());
        Ok(CheckResult::from_exit_status(status, &output))
    }
}

/// Makes `directory` and its subdirectories removable after a checker has restricted them. `depth`
/// is the current recursion depth, limited to `MAX_CLEANUP_DEPTH`. Errors are ignored.
fn restore_permissions(directory: &Path, depth: u32) {
    let _ = fs::set_permissions(directory, Permissions::from_mode(0o700));
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if depth < MAX_CLEANUP_DEPTH && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            restore_permissions(&entry.path(), depth + 1);
        }
    }
}
