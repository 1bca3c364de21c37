//! Detects guest RAM that is not shared.
//!
//! QEMU sends the RAM's file even if it maps the file privately. The server would then read zeros
//! in place of the rings, and the guest would hang without an error.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use rustix::process::Pid;

/// Returns the peer's process ID, or `None` if the peer is in an invisible PID namespace. rustix's
/// `socket_peercred` cannot represent that case.
#[allow(unsafe_code)]
pub(crate) fn get_peer_pid(stream: &UnixStream) -> Option<Pid> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut len = size_of::<libc::ucred>() as _;
    let fd = stream.as_raw_fd();
    let value = (&raw mut peer).cast();
    // SAFETY: `value` points to `len` writable bytes of integers. On failure they stay zero.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, value, &raw mut len) };
    Pid::from_raw(peer.pid)
}

pub(super) fn create_not_shared_error() -> io::Error {
    io::Error::other(
        "the guest's RAM is not shared; give QEMU `-object \
         memory-backend-memfd,id=ram,size=SIZE,share=on -machine memory-backend=ram`",
    )
}

/// Whether `process` maps the file `inode` privately at `address`. Returns false if its mappings
/// are unreadable, as another user's are.
pub(super) fn is_mapped_privately(process: Pid, address: u64, inode: u64) -> bool {
    let maps =
        std::fs::read(format!("/proc/{}/maps", process.as_raw_nonzero())).unwrap_or_default();
    String::from_utf8_lossy(&maps)
        .lines()
        .filter_map(parse_private_mapping)
        .any(|(range, mapped_inode)| mapped_inode == inode && range.contains(&address))
}

/// Returns the address range and inode of a private mapping, from a line such as `7f00-7f80 rw-p
/// 00000000 00:01 2051 /memfd:ram`.
fn parse_private_mapping(line: &str) -> Option<(std::ops::Range<u64>, u64)> {
    let mut fields = line.split_whitespace();
    let (start, end) = fields.next()?.split_once('-')?;
    fields
        .next()
        .filter(|permissions| permissions.ends_with('p'))?;
    let parse_hex = |digits| u64::from_str_radix(digits, 16).ok();
    Some((
        parse_hex(start)?..parse_hex(end)?,
        fields.nth(2)?.parse().ok()?,
    ))
}
