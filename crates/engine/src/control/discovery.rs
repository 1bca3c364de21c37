//! Discovery of running modules by their abstract socket names.
//!
//! A name has the form `pcmdimm/UID/PID/IMAGE_ID/NONCE`, so a client can select a module without
//! connecting to any.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// A running module that belongs to the current user.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunningModule {
    pid: u32,
    image_id: String,
    pub(crate) socket_name: String,
}

impl RunningModule {
    /// The ID of the module's process.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Whether `path` is the module's image file.
    pub fn has_image(&self, path: &Path) -> bool {
        get_file_id(path).is_some_and(|file_id| file_id == self.image_id)
    }
}

/// Lists the current user's running modules from `/proc/net/unix`, sorted by process ID.
pub fn discover_modules() -> io::Result<Vec<RunningModule>> {
    let table = std::fs::read("/proc/net/unix")?;
    Ok(parse_socket_table(
        &String::from_utf8_lossy(&table),
        &get_name_prefix(),
    ))
}

/// Generates a unique name for this process's module, whose image file is `image`.
pub(crate) fn generate_socket_name(image: Option<&Path>) -> String {
    let image = image.and_then(get_file_id).unwrap_or_default();
    // The nonce keeps another process from binding the name first.
    let nonce = RandomState::new().hash_one(());
    format!(
        "{}{}/{image}/{nonce:x}",
        get_name_prefix(),
        std::process::id()
    )
}

/// The start of the socket name of each of the current user's modules: `pcmdimm/UID/`.
fn get_name_prefix() -> String {
    format!("pcmdimm/{}/", rustix::process::geteuid().as_raw())
}

/// Returns the device and inode numbers of the file at `path`, in hexadecimal.
fn get_file_id(path: &Path) -> Option<String> {
    let metadata = path.metadata().ok()?;
    Some(format!("{:x}.{:x}", metadata.dev(), metadata.ino()))
}

/// Extracts the modules whose names start with `prefix` from the text of `/proc/net/unix`.
fn parse_socket_table(table: &str, prefix: &str) -> Vec<RunningModule> {
    let parse_line = |line: &str| {
        let name = line.split_whitespace().nth(7)?.strip_prefix('@')?;
        let mut parts = name.strip_prefix(prefix)?.split('/');
        Some(RunningModule {
            pid: parts.next()?.parse().ok()?,
            image_id: parts.next()?.to_owned(),
            socket_name: name.to_owned(),
        })
    };
    let mut modules: Vec<_> = table.lines().filter_map(parse_line).collect();
    // Each open connection repeats its listener's name.
    modules.sort();
    modules.dedup();
    modules
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn socket_table_lists_each_module_of_the_user_once() {
        let table = "Num RefCount Protocol Flags Type St Inode Path
            0: 2 0 10000 1 01 11 @pcmdimm/1000/42//aa
            0: 3 0 00000 1 03 12 @pcmdimm/1000/42//aa
            0: 2 0 10000 1 01 13 @pcmdimm/10001/43//bb
            0: 2 0 10000 1 01 14 /run/other.sock
            0: 3 0 00000 1 03 15";
        let pids: Vec<_> = parse_socket_table(table, "pcmdimm/1000/")
            .iter()
            .map(RunningModule::pid)
            .collect();
        assert_eq!(pids, [42]);
    }
}
