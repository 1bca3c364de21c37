//! The seccomp filter that denies a sandboxed checker the system calls that escape its namespaces.

use std::collections::BTreeMap;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen::Dword, SeccompCmpOp,
    SeccompCondition, SeccompFilter, SeccompRule, TargetArch,
};

/// Added to a system call's number in the x32 ABI.
const X32_SYSCALL_BIT: i64 = 0x4000_0000;
/// Set in the types of datagram and raw sockets, which can send to any address.
const CONNECTIONLESS_BIT: u64 = 2;

/// Returns the filter as BPF bytes. A read-only mount does not prevent connecting to a Unix socket
/// on it, so the filter allows only sockets of the sandbox's own network, and connected pairs.
pub(super) fn build_filter() -> Result<Vec<u8>, BackendError> {
    let mut is_other_family = Vec::new();
    for family in [libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK] {
        is_other_family.push(SeccompCondition::new(
            0,
            Dword,
            SeccompCmpOp::Ne,
            family as u64,
        )?);
    }
    let is_connectionless = SeccompCondition::new(
        1,
        Dword,
        SeccompCmpOp::MaskedEq(CONNECTIONLESS_BIT),
        CONNECTIONLESS_BIT,
    )?;
    // A call with no rules is always denied.
    let mut denied = BTreeMap::from([
        (libc::SYS_socket, vec![SeccompRule::new(is_other_family)?]),
        (
            libc::SYS_socketpair,
            vec![SeccompRule::new(vec![is_connectionless])?],
        ),
        (libc::SYS_io_uring_setup, Vec::new()),
        (libc::SYS_add_key, Vec::new()),
        (libc::SYS_keyctl, Vec::new()),
        (libc::SYS_request_key, Vec::new()),
    ]);
    for call in Vec::from_iter(denied.keys().copied()) {
        denied.insert(call + X32_SYSCALL_BIT, Vec::new());
    }
    let deny = SeccompAction::Errno(libc::EPERM as u32);
    let filter = SeccompFilter::new(denied, SeccompAction::Allow, deny, TargetArch::x86_64)?;
    let mut bytes = Vec::new();
    for instruction in BpfProgram::try_from(filter)? {
        bytes.extend(instruction.code.to_le_bytes());
        bytes.extend([instruction.jt, instruction.jf]);
        bytes.extend(instruction.k.to_le_bytes());
    }
    Ok(bytes)
}
