//! Lists the regular files under directories.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pcmdimm_guest_programs::protocol::{Frame, FrameKind, MAX_LISTED_FILES};

use crate::host_port::HostPort;

/// Replies to a `ListFiles` `request` with the number of regular files under its directories and
/// the first `MAX_LISTED_FILES` paths in sorted order. Skips the directory in the first field,
/// unreadable directories and other file systems.
pub(crate) fn send_file_list(request: &Frame, host: &HostPort) {
    let mut paths = request
        .fields
        .iter()
        .map(|field| Path::new(OsStr::from_bytes(field)));
    let skipped_directory = paths.next();
    let mut pending: Vec<(PathBuf, u64)> = paths
        .filter_map(|root| Some((root.into(), root.metadata().ok()?.dev())))
        .collect();
    let mut file_count = 0_u64;
    let mut first_paths = BTreeSet::new();
    while let Some((directory, device)) = pending.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            let path = entry.path();
            let Ok(file_type) = entry.file_type() else {
                continue;
            };
            if file_type.is_file() {
                file_count += 1;
                first_paths.insert(path);
                if first_paths.len() > MAX_LISTED_FILES {
                    first_paths.pop_last();
                }
            } else if file_type.is_dir()
                && Some(&*path) != skipped_directory
                && entry
                    .metadata()
                    .is_ok_and(|metadata| metadata.dev() == device)
            {
                pending.push((path, device));
            }
        }
    }
    let file_count = file_count.to_string();
    let mut fields = vec![file_count.as_bytes()];
    fields.extend(first_paths.iter().map(|path| path.as_os_str().as_bytes()));
    host.send_frame(FrameKind::Done, &fields);
}
