//! The host directories that a guest can write.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};

use crate::error::Error;
use crate::pmem::MOUNT_POINT;

/// Overlays that show the host's files, and store changes in the guest's RAM.
pub(crate) const SCRATCH_DIRECTORIES: [&str; 2] = ["/tmp", "/var/tmp"];
/// Directories that are a tmpfs of the guest.
pub(crate) const TMPFS_DIRECTORIES: [&str; 2] = ["/dev/shm", "/run"];

/// A host directory with a 9p export of its own. QEMU enforces `is_writable`.
#[derive(Clone, Debug)]
pub(crate) struct Export {
    /// The 9p mount tag.
    pub tag: String,
    pub path: PathBuf,
    pub is_writable: bool,
}

/// The canonical paths of a machine's shared directories.
#[derive(Debug, Default)]
pub(crate) struct Shares {
    writable: BTreeSet<PathBuf>,
    /// The working directory, if it is too broad to share implicitly.
    protected_directory: Option<PathBuf>,
}

impl Shares {
    /// Makes `directory` writable for the guest. Fails unless it is a readable, unreserved
    /// directory.
    pub(crate) fn add_directory(&mut self, directory: &Path) -> Result<(), Error> {
        self.writable.insert(resolve_share(directory)?);
        Ok(())
    }

    /// Makes `directory` writable for the guest. If it is `/`, the home directory or one of its
    /// ancestors, it is recorded as read-only instead.
    pub(crate) fn add_working_directory(&mut self, directory: &Path) -> Result<(), Error> {
        let directory = resolve_share(directory)?;
        if is_protected(&directory, std::env::home_dir().as_deref()) {
            self.protected_directory = Some(directory);
        } else {
            self.writable.insert(directory);
        }
        Ok(())
    }

    pub(crate) fn iter_writable(&self) -> impl Iterator<Item = &Path> {
        self.writable.iter().map(PathBuf::as_path)
    }

    /// Returns the working directory if it is protected and no writable share contains it.
    pub(crate) fn get_read_only_working_directory(&self) -> Option<&Path> {
        let directory = self.protected_directory.as_deref()?;
        let is_shared = self
            .writable
            .iter()
            .any(|share| directory.starts_with(share));
        (!is_shared).then_some(directory)
    }

    /// Lists the exports other than the read-only root, each before those of its subdirectories.
    pub(crate) fn list_exports(&self) -> Vec<Export> {
        // Anywhere else, the root's export already shows the directory read-only.
        let read_only = self
            .get_read_only_working_directory()
            .filter(|path| is_volatile(path));
        let paths = read_only.into_iter().chain(self.iter_writable());
        paths
            .enumerate()
            .map(|(index, path)| Export {
                tag: format!("share{index}"),
                path: path.into(),
                is_writable: Some(path) != read_only,
            })
            .collect()
    }
}

/// Returns whether the guest's writes under `path` go to its RAM, unless an export covers `path`.
fn is_volatile(path: &Path) -> bool {
    let mut directories = SCRATCH_DIRECTORIES.iter().chain(&TMPFS_DIRECTORIES);
    directories.any(|directory| path.starts_with(directory))
}

/// Returns the canonical form of `path`, or the reason why it cannot be shared.
fn resolve_share(path: &Path) -> Result<PathBuf, Error> {
    let read_error = |error| Error::UnreadableShare {
        path: path.into(),
        error,
    };
    let canonical = path.canonicalize().map_err(read_error)?;
    if !canonical.is_dir() {
        return Err(Error::ShareNotDirectory(path.into()));
    }
    access(&canonical, Access::READ_OK).map_err(|errno| read_error(errno.into()))?;
    let reserved_trees = ["/proc", "/sys", MOUNT_POINT];
    if matches!(canonical.to_str(), Some("/dev" | "/run" | "/mnt"))
        || reserved_trees
            .iter()
            .any(|tree| canonical.starts_with(tree))
    {
        return Err(Error::ReservedShare(path.into()));
    }
    Ok(canonical)
}

/// Returns whether the canonical path `directory` is the root, `home` or an ancestor of `home`.
fn is_protected(directory: &Path, home: Option<&Path>) -> bool {
    // Every prefix of `home` is resolved: a writable parent of a symbolic link can redirect it.
    let mut prefixes = home
        .into_iter()
        .flat_map(Path::ancestors)
        .flat_map(Path::canonicalize);
    directory == Path::new("/") || prefixes.any(|prefix| prefix.starts_with(directory))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_the_home_directory_and_its_ancestors_are_protected() {
        let temporary = tempfile::tempdir().unwrap();
        let root = temporary.path().canonicalize().unwrap();
        for directory in ["disk/alice/project", "disk/alice2", "home"] {
            std::fs::create_dir_all(root.join(directory)).unwrap();
        }
        let home = root.join("home/alice");
        std::os::unix::fs::symlink(root.join("disk/alice"), &home).unwrap();
        for path in ["", "home", "disk", "disk/alice"] {
            assert!(is_protected(&root.join(path), Some(&home)), "{path}");
        }
        for path in ["disk/alice/project", "disk/alice2"] {
            assert!(!is_protected(&root.join(path), Some(&home)), "{path}");
        }
        assert!(is_protected(Path::new("/"), None));
        assert!(!is_protected(&root, None));
    }
}
