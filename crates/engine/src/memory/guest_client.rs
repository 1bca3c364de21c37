//! Sends a control command to the module from inside its guest.

use pcmdimm_cpu::stream::exchange::{
    COMMAND_INSTRUCTION, MAX_COMMAND_LEN, MAX_REPLY_LEN, REPLY_FLAG,
};
use zerocopy::IntoBytes;

use crate::control::{ControlCommand, ControlError, ControlReply};

/// The displacement of the NOP that the plugin intercepts: the instruction's last four bytes.
const NOP_DISPLACEMENT: u32 = u32::from_le_bytes(*COMMAND_INSTRUCTION.last_chunk().unwrap());

/// Sends `command` through the QEMU plugin. Returns `None` unless this process runs in a guest of
/// `pcmdimm run`.
pub fn send_command_from_guest(
    command: &ControlCommand,
) -> Option<Result<ControlReply, ControlError>> {
    let json = serde_json::to_vec(command).ok()?;
    let max_reply_len = match command {
        ControlCommand::Statistics | ControlCommand::Status => MAX_REPLY_LEN,
        _ => MAX_COMMAND_LEN,
    };
    // A nonzero fill makes the kernel map every page, since the plugin cannot fault them in.
    let mut buffer = vec![u64::MAX; 1 + json.len().max(max_reply_len).div_ceil(8)];
    buffer[0] = json.len() as u64;
    buffer[1..].as_mut_bytes()[..json.len()].copy_from_slice(&json);
    // SAFETY: the instruction is a NOP, at which the plugin writes only within `buffer`.
    unsafe {
        std::arch::asm!(
            "nopl {displacement}(%rax)",
            displacement = const NOP_DISPLACEMENT,
            in("rdi") buffer.as_mut_ptr(),
            in("rsi") size_of_val(&buffer[..]),
            options(att_syntax, nostack, preserves_flags),
        );
    }
    let reply_len = buffer[0].checked_sub(REPLY_FLAG)? as usize;
    let reply = buffer[1..].as_bytes();
    Some(ControlReply::decode(&reply[..reply_len.min(reply.len())]))
}
