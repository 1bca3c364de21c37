//! A guest's commands to the module, and their replies. One is in progress at a time.
//!
//! The guest runs [`COMMAND_INSTRUCTION`] with the address of an aligned buffer in `rdi`, and its
//! size in `rsi`. The buffer's first word is the length of the command that follows. The plugin
//! replaces both with the reply, and sets [`REPLY_FLAG`] in that word. A reply that does not fit is
//! truncated.

/// The machine code, `nopl 0x504d4304(%rax)`.
pub const COMMAND_INSTRUCTION: [u8; 7] = [0x0f, 0x1f, 0x80, 0x04, 0x43, 0x4d, 0x50];
/// Marks a reply in the guest's buffer.
pub const REPLY_FLAG: u64 = 1 << 63;
/// The maximum length in bytes of a command.
pub const MAX_COMMAND_LEN: usize = 4096;
/// The maximum length in bytes of a reply.
pub const MAX_REPLY_LEN: usize = 256 << 10;
