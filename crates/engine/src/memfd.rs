//! Anonymous in-memory files, which QEMU opens through `/proc`.
//!
//! The kernel frees such a file when its last descriptor closes, even after a crash.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

/// Creates a file of `len` zero bytes. Its size is sealed, so no mapping of it can raise `SIGBUS`.
pub(crate) fn create_zeroed_memfd(name: &str, len: u64) -> io::Result<File> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let file = File::from(memfd_create(name, flags)?);
    file.set_len(len)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW)?;
    Ok(file)
}

/// Creates a file of fixed size that holds `contents`.
pub fn create_memfd(name: &str, contents: &[u8]) -> io::Result<File> {
    let mut file = create_zeroed_memfd(name, contents.len() as u64)?;
    file.write_all(contents)?;
    Ok(file)
}

/// Returns the path at which another process of the same user can open `descriptor`.
pub fn get_proc_path(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), descriptor.as_raw_fd()).into()
}
