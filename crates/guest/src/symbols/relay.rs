//! Runs the relay, a program of `pcmdimm-guest-programs`, in a guest, and parses its output.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::kernel::KernelSymbols;
use crate::pmem::{MOUNT_POINT, Namespace};
use crate::{Error, Guest, GuestCommand};

/// The relay's executable.
pub const PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/relay"));
/// The guest path to which the caller must write [`PROGRAM`] before it uses this module.
pub const PATH: &str = "/run/pcmdimm/relay";

/// A file, directory or symbolic link in far memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileEntry {
    /// The absolute path in the guest.
    pub path: PathBuf,
    /// The file type and permissions, as in `st_mode`.
    pub mode: u32,
    /// The number of hard links.
    pub link_count: u32,
    /// The size in bytes.
    pub size: u64,
    /// The modification time, in seconds since the Unix epoch.
    pub modified: u64,
    /// The extents of a file or directory.
    pub extents: Vec<FileExtent>,
    /// The target of a symbolic link.
    pub target: Option<PathBuf>,
}

/// A part of a file that is contiguous in far memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileExtent {
    /// The start address in far memory.
    pub address: u64,
    /// The length in bytes.
    pub len: u64,
    /// The start offset in the file.
    pub offset: u64,
    /// False if the extent is only allocated, and reads as zeros.
    pub is_written: bool,
}

/// Splits one NUL-delimited `record` of `relay files` into its three hexadecimal numbers and its
/// name. Returns `None` if it is malformed.
fn parse_record(record: &[u8]) -> Option<([u64; 3], &[u8])> {
    let mut fields = record.splitn(4, |&byte| byte == b' ');
    let mut parse_number = || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
    Some((
        [parse_number()?, parse_number()?, parse_number()?],
        fields.next()?,
    ))
}

/// Parses the output of `relay files`. `data_offset` is the device's offset in far memory. Returns
/// `None` if the output is malformed or truncated.
fn parse_file_list(output: &[u8], data_offset: u64) -> Option<Vec<FileEntry>> {
    let to_path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    let mut entries: Vec<FileEntry> = Vec::new();
    for record in output.split_inclusive(|&byte| byte == 0) {
        let record = record.strip_suffix(b"\0")?;
        if record.is_empty() {
            return Some(entries);
        }
        match parse_record(record)? {
            ([links_and_mode, size, modified], path @ [b'/', ..]) => entries.push(FileEntry {
                path: to_path(path),
                mode: links_and_mode as u32,
                link_count: (links_and_mode >> 32) as u32,
                size,
                modified,
                ..FileEntry::default()
            }),
            (_, [b'l', target @ ..]) => entries.last_mut()?.target = Some(to_path(target)),
            ([device_offset, len, offset], name) => entries.last_mut()?.extents.push(FileExtent {
                address: device_offset.checked_add(data_offset)?,
                len,
                offset,
                is_written: name == b"w",
            }),
        }
    }
    None
}

/// Returns the workload's part of the `output` of `relay run`, or `None` if the relay failed.
pub fn get_workload_output(output: &[u8]) -> Option<&[u8]> {
    output.strip_prefix(b"\0")
}

/// Lists everything under [`MOUNT_POINT`], each directory before its entries. Returns `None` if
/// the file system is unreadable or has too many entries.
pub fn list_files(
    guest: &mut Guest,
    namespace: Namespace,
) -> Result<Option<Vec<FileEntry>>, Error> {
    let output = guest.output(&GuestCommand::new(PATH).args(["files", MOUNT_POINT]))?;
    Ok(parse_file_list(&output.stdout, namespace.data_offset()).filter(|_| output.status == 0))
}

/// Reads the kernel's symbols up to `last_symbol`, or all of them if `last_symbol` is empty.
pub fn read_kernel_symbols(guest: &mut Guest, last_symbol: &str) -> Result<KernelSymbols, Error> {
    let output = guest.output(&GuestCommand::new(PATH).args(["symbols", last_symbol]))?;
    Ok(KernelSymbols::parse(&output.stdout))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_relay_contains_the_plugins_annotation_marker() {
        let marker = pcmdimm_cpu::stream::Marker::Note.machine_code();
        assert!(PROGRAM.windows(marker.len()).any(|bytes| bytes == marker));
    }

    #[test]
    fn a_path_may_contain_spaces_and_newlines() {
        let entries = parse_file_list(b"1000081a4 20 5 /a b\nc\x001000 20 0 w\0\0", 7);
        let extent = FileExtent {
            address: 0x1007,
            len: 0x20,
            offset: 0,
            is_written: true,
        };
        let expected = FileEntry {
            path: "/a b\nc".into(),
            mode: 0o100_644,
            link_count: 1,
            size: 0x20,
            modified: 5,
            extents: vec![extent],
            target: None,
        };
        assert_eq!(entries, Some(vec![expected]));
    }

    #[test]
    fn a_workloads_output_may_contain_nul_bytes() {
        assert_eq!(get_workload_output(b"\0out\0put"), Some(&b"out\0put"[..]));
    }

    #[test]
    fn truncated_output_is_rejected() {
        assert_eq!(parse_file_list(b"1000 20 5 /truncated", 0), None);
        assert_eq!(parse_file_list(b"1000 20 5 /no terminator\0", 0), None);
        assert_eq!(get_workload_output(b""), None);
    }
}
