//! The mounts that show the host's files to a checker on the host.
//!
//! A read-only bind mount still lets a program open the host's named pipes. Under overlayfs a
//! special file is a separate inode, as it is in a guest, so the host's tree is shown through
//! overlays. The kernel rejects a layer that has mounts below it, so such a directory is rebuilt
//! from its entries.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use pcmdimm_guest::pmem::MOUNT_POINT;
use rustix::fs::{Access, access};

/// The sandbox has its own contents at these paths.
const PRIVATE_DIRECTORIES: [&str; 5] = ["/dev", "/proc", "/run", "/sys", MOUNT_POINT];
/// These show the host's files, and take writes that are discarded.
const SCRATCH_DIRECTORIES: [&str; 2] = ["/tmp", "/var/tmp"];
/// File system types that cannot be a layer. They appear empty.
const UNSUPPORTED_TYPES: [&str; 5] = ["autofs", "exfat", "msdos", "proc", "vfat"];

/// The host's directories that a guest mounts over its read-only root.
#[derive(Default)]
pub(crate) struct Shares {
    /// Each comes before its subdirectories.
    pub writable: Vec<PathBuf>,
    pub read_only: Option<PathBuf>,
}

/// Adds the arguments for one sandbox's mounts to a bubblewrap command.
pub(crate) struct MountBuilder<'a> {
    command: &'a mut Command,
    shares: &'a Shares,
    /// The second layer that a read-only overlay requires.
    empty_directory: &'a Path,
    /// The file system type at each of the host's mount points.
    host_mounts: BTreeMap<PathBuf, String>,
}

impl<'a> MountBuilder<'a> {
    pub(crate) fn new(
        command: &'a mut Command,
        shares: &'a Shares,
        empty_directory: &'a Path,
    ) -> io::Result<Self> {
        let table = fs::read("/proc/self/mounts")?;
        let host_mounts = parse_mount_table(&String::from_utf8_lossy(&table));
        Ok(Self {
            command,
            shares,
            empty_directory,
            host_mounts,
        })
    }

    /// Adds every mount but those of far memory and the progress file.
    pub(crate) fn add_all_mounts(mut self) {
        self.add_entries_of(Path::new("/"));
        self.command
            .args("--dev /dev --tmpfs /dev/shm --proc /proc".split(' '));
        self.command.args("--dir /sys --tmpfs /run".split(' '));
        for directory in SCRATCH_DIRECTORIES
            .map(Path::new)
            .into_iter()
            .filter(|path| path.is_dir())
        {
            if self.has_mount_below(directory) {
                self.command.arg("--tmpfs").arg(directory);
            } else {
                self.command
                    .arg("--overlay-src")
                    .arg(directory)
                    .arg("--tmp-overlay")
                    .arg(directory);
            }
        }
        let is_covered = |directory: &&Path| {
            SCRATCH_DIRECTORIES
                .iter()
                .chain(&PRIVATE_DIRECTORIES)
                .any(|root| directory.starts_with(root))
        };
        if let Some(directory) = self.shares.read_only.as_deref().filter(is_covered) {
            self.add_read_only_overlay(directory);
        }
        // A share of the root is bound entry by entry, so that it covers no private directory.
        for share in self
            .shares
            .writable
            .iter()
            .filter(|share| share.parent().is_some())
        {
            self.command.arg("--bind").args([share, share]);
        }
    }

    /// Recreates the entries of `directory` in the sandbox.
    /// Omits the entries of an unreadable `directory`, and named pipes, sockets and devices.
    fn add_entries_of(&mut self, directory: &Path) {
        let is_root_shared = self
            .shares
            .writable
            .iter()
            .any(|share| share.parent().is_none());
        for path in fs::read_dir(directory)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
        {
            let mut replaced = PRIVATE_DIRECTORIES.iter().chain(&SCRATCH_DIRECTORIES);
            let Ok(metadata) = path.symlink_metadata() else {
                continue;
            };
            if let Ok(target) = fs::read_link(&path) {
                self.command.arg("--symlink").args([target, path]);
            } else if replaced.any(|root| path == Path::new(root)) {
                continue;
            } else if metadata.is_file() {
                let option = if is_root_shared {
                    "--bind-try"
                } else {
                    "--ro-bind-try"
                };
                self.command.arg(option).args([&path, &path]);
            } else if !metadata.is_dir() {
                continue;
            } else if !self.can_be_layer(&path) {
                self.command.arg("--dir").arg(path);
            } else if self.has_mount_below(&path) || Path::new(MOUNT_POINT).starts_with(&path) {
                self.command.arg("--dir").arg(&path);
                self.add_entries_of(&path);
            } else if is_root_shared {
                self.command.arg("--bind").args([&path, &path]);
            } else {
                self.add_read_only_overlay(&path);
            }
        }
    }

    fn add_read_only_overlay(&mut self, directory: &Path) {
        self.command.arg("--overlay-src").arg(self.empty_directory);
        self.command
            .arg("--overlay-src")
            .arg(directory)
            .arg("--ro-overlay")
            .arg(directory);
    }

    fn has_mount_below(&self, directory: &Path) -> bool {
        self.host_mounts
            .keys()
            .any(|path| path != directory && path.starts_with(directory))
    }

    /// Returns whether overlayfs accepts `directory` as a lower layer.
    fn can_be_layer(&self, directory: &Path) -> bool {
        let file_system = self.host_mounts.get(directory).map(String::as_str);
        file_system.is_none_or(|name| !UNSUPPORTED_TYPES.contains(&name))
            && access(directory, Access::EXEC_OK).is_ok()
    }
}

/// Parses `/proc/self/mounts`. Of several mounts at one path, the last is the visible one.
fn parse_mount_table(table: &str) -> BTreeMap<PathBuf, String> {
    const ESCAPES: [(&str, &str); 4] = [
        ("\\040", " "),
        ("\\011", "\t"),
        ("\\012", "\n"),
        ("\\134", "\\"),
    ];
    let parse_line = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        let unescape = |path: String, (escape, character)| path.replace(escape, character);
        let path = ESCAPES
            .into_iter()
            .fold(fields.next()?.to_owned(), unescape);
        Some((path.into(), fields.next()?.to_owned()))
    };
    table.lines().filter_map(parse_line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_with_a_mount_below_it_is_rebuilt_without_its_named_pipes() {
        let temporary = tempfile::tempdir().unwrap();
        let root = temporary.path().to_str().unwrap();
        for directory in ["a b/disk", "a b/efi", "a b/plain"] {
            fs::create_dir_all(format!("{root}/{directory}")).unwrap();
        }
        fs::write(format!("{root}/a b/file"), "").unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, format!("{root}/a b/pipe"), 0o600.into()).unwrap();
        let table = format!("x {root}/a\\040b/disk ext4 rw\nx {root}/a\\040b/efi vfat rw\n");
        let (mut command, shares) = (Command::new("bwrap"), Shares::default());
        let mut builder = MountBuilder::new(&mut command, &shares, Path::new("empty")).unwrap();
        builder.host_mounts = parse_mount_table(&table);
        builder.add_entries_of(temporary.path());

        let arguments = Vec::from_iter(
            command
                .get_args()
                .map(|argument| argument.to_str().unwrap()),
        );
        let get_option = |name: &str| {
            let index = arguments
                .iter()
                .rposition(|argument| *argument == format!("{root}/{name}"))?;
            arguments[..index]
                .iter()
                .copied()
                .rfind(|argument| argument.starts_with("--"))
        };
        assert_eq!(
            ["a b", "a b/disk", "a b/plain", "a b/efi", "a b/file"].map(get_option),
            [
                "--dir",
                "--ro-overlay",
                "--ro-overlay",
                "--dir",
                "--ro-bind-try"
            ]
            .map(Some)
        );
        assert_eq!(get_option("a b/pipe"), None);
    }
}
