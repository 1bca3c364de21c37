//! The registers that the plugin reads.

use std::ffi::CStr;

/// An index into [`REGISTER_NAMES`]. The first sixteen are the numbers that instructions use.
pub(crate) type Register = u8;

pub(crate) const RAX: Register = 0;
pub(crate) const RCX: Register = 1;
pub(crate) const RDX: Register = 2;
pub(crate) const RSP: Register = 4;
pub(crate) const RBP: Register = 5;
pub(crate) const RSI: Register = 6;
pub(crate) const RDI: Register = 7;
pub(crate) const RIP: Register = 16;
pub(crate) const FS_BASE: Register = 17;
pub(crate) const GS_BASE: Register = 18;
pub(crate) const CR3: Register = 19;
pub(crate) const CR4: Register = 20;
pub(crate) const CS: Register = 21;

pub(crate) const REGISTER_NAMES: [&CStr; 22] = [
    c"rax", c"rcx", c"rdx", c"rbx", c"rsp", c"rbp", c"rsi", c"rdi", c"r8", c"r9", c"r10", c"r11",
    c"r12", c"r13", c"r14", c"r15", c"rip", c"fs_base", c"gs_base", c"cr3", c"cr4", c"cs",
];
