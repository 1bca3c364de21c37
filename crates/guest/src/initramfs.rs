//! The guest's initramfs: the agent and kernel modules, in an uncompressed cpio archive.

use rustix::fs::{Dev, major, makedev, minor};

use crate::compression::decompress;
use crate::error::{Error, IoContext};
use crate::kernel::{Driver, Kernel, ModuleIndex};

const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));

const DIRECTORY_MODE: u32 = 0o040_755;
const EXECUTABLE_MODE: u32 = 0o100_755;
const CHARACTER_DEVICE_MODE: u32 = 0o020_600;

/// Builds a cpio archive with the agent as `init` and the decompressed modules of `kernel` for
/// `drivers`, named so that they sort in load order. Fails if `kernel` lacks one of those modules.
pub(crate) fn build_initramfs(kernel: &Kernel, drivers: &[Driver]) -> Result<Vec<u8>, Error> {
    let mut archive = CpioArchive::default();
    for directory in ["dev", "sys", "modules"] {
        archive.add_entry(directory, DIRECTORY_MODE, 0, &[]);
    }
    archive.add_entry("dev/console", CHARACTER_DEVICE_MODE, makedev(5, 1), &[]);
    archive.add_entry("init", EXECUTABLE_MODE, 0, AGENT);

    if let Some(directory) = kernel.modules_directory() {
        let index = ModuleIndex::read(directory);
        let missing = index.list_missing_modules(drivers);
        if !missing.is_empty() {
            return Err(Error::MissingDrivers {
                path: kernel.path().into(),
                drivers: missing,
            });
        }
        for (position, path) in index.resolve_load_order(drivers).iter().enumerate() {
            let module = std::fs::read(path)
                .and_then(|stored| Ok(decompress(&stored)?.unwrap_or(stored)))
                .context(format!("read {}", path.display()))?;
            let file_name = path.file_name().unwrap_or_default().display();
            let name = format!("modules/{position:03}-{file_name}");
            archive.add_entry(&name, EXECUTABLE_MODE, 0, &module);
        }
    }
    archive.add_entry("TRAILER!!!", 0, 0, &[]);
    Ok(archive.bytes)
}

/// The "newc" format of the kernel's Documentation/driver-api/early-userspace/buffer-format.rst.
#[derive(Default)]
struct CpioArchive {
    bytes: Vec<u8>,
}

impl CpioArchive {
    /// Appends the entry `name` with `contents`. `mode` includes the file type, and `device` is the
    /// device number of a device node, or 0 for any other entry.
    fn add_entry(&mut self, name: &str, mode: u32, device: Dev, contents: &[u8]) {
        let size = contents.len() as u32;
        let name_size = name.len() as u32 + 1;
        let (major, minor) = (major(device), minor(device));
        // ino, mode, uid, gid, nlink, mtime, filesize, maj, min, rmaj, rmin, namesize, chksum.
        let fields = [0, mode, 0, 0, 1, 0, size, 0, 0, major, minor, name_size, 0];
        let header = fields.map(|field| format!("{field:08x}")).concat();
        for part in [format!("070701{header}{name}\0").as_bytes(), contents] {
            self.bytes.extend_from_slice(part);
            self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        }
    }
}
