//! Maps a guest's instruction addresses to functions and source lines, and addresses in far memory
//! to files. Crash tests and hotspots use it.
//!
//! This module is internal to pcmdimm, and may change in any release.

#![forbid(unsafe_code)]

mod kernel;
mod object_file;
pub mod relay;

use std::ffi::OsStr;
use std::path::Path;

pub use kernel::{KERNEL_TEXT_END, KernelSymbols};
pub use object_file::{InlineFrame, ObjectFile, SymbolInfo};

fn get_file_name(path: &Path) -> &str {
    path.file_name().and_then(OsStr::to_str).unwrap_or_default()
}

/// Returns whether `path` is a shared library of the system or of PMDK, and so not user code.
pub fn is_library(path: &Path) -> bool {
    let name = get_file_name(path);
    let is_shared_object = name.ends_with(".so") || name.contains(".so.");
    let system_roots = ["/usr", "/lib", "/lib64"];
    let is_system_file = system_roots.iter().any(|root| path.starts_with(root));
    is_shared_object && (is_system_file || name.starts_with("libpmem"))
}

/// Returns whether `path` is a PMDK library that stores its own logs and state in pools.
pub fn is_pmdk_pool_library(path: &Path) -> bool {
    let name = get_file_name(path);
    let libraries = [
        "libpmemobj.so",
        "libpmemblk.so",
        "libpmemlog.so",
        "libpmempool.so",
    ];
    libraries.iter().any(|library| name.starts_with(library))
}
