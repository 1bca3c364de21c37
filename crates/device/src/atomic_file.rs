//! Atomic and durable replacement of a file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// The mode of a new file that holds a guest's data.
pub(crate) const PRIVATE_MODE: u32 = 0o600;

/// A temporary file that atomically replaces its destination on commit, and is removed on drop.
pub(crate) struct PendingFile {
    temporary: NamedTempFile,
    destination: PathBuf,
}

impl PendingFile {
    /// Creates the file in the directory of `destination`. It takes the mode of an existing
    /// `destination`, with its owner and group where permitted, or else `new_file_mode`.
    pub(crate) fn create(destination: &Path, new_file_mode: u32) -> io::Result<Self> {
        let directory = get_parent_directory(destination);
        if !directory.is_dir() {
            let message = format!("the directory {} does not exist", directory.display());
            return Err(io::Error::new(io::ErrorKind::NotFound, message));
        }
        let replaced = fs::metadata(destination).ok();
        let initial_mode = replaced.as_ref().map_or(new_file_mode, |_| PRIVATE_MODE);
        let temporary = tempfile::Builder::new()
            .prefix(".pcmdimm-")
            .permissions(fs::Permissions::from_mode(initial_mode))
            .tempfile_in(directory)
            // Drops the temporary file's random name from the message.
            .map_err(|error| io::Error::from(error.kind()))?;
        if let Some(replaced) = replaced {
            let file = temporary.as_file();
            // Only root may set the owner, and only a member of a group may set that group.
            let _ = fchown(file, None, Some(replaced.gid()));
            let _ = fchown(file, Some(replaced.uid()), None);
            file.set_permissions(replaced.permissions())?;
        }
        Ok(Self {
            temporary,
            destination: destination.into(),
        })
    }

    pub(crate) fn as_file(&self) -> &File {
        self.temporary.as_file()
    }

    /// Syncs the file, renames it to its destination, and syncs the directory.
    pub(crate) fn commit(self) -> io::Result<()> {
        self.as_file().sync_all()?;
        self.temporary.persist(&self.destination)?;
        sync_parent_directory(&self.destination);
        Ok(())
    }
}

/// Makes the directory entry of `path` durable. Errors are ignored, because some file systems
/// cannot sync a directory and do not need to.
pub(crate) fn sync_parent_directory(path: &Path) {
    let _ = File::open(get_parent_directory(path)).and_then(|directory| directory.sync_all());
}

/// Returns the directory of `path`, which is `.` for a bare file name.
fn get_parent_directory(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}
