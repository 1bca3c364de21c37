//! QEMU's arguments for a block server.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

/// Builds the arguments that attach the disk at `socket` to a QEMU guest.
///
/// The guest's RAM must be a memory back end with `share=on`. The second argument holds the
/// socket's options, and callers may append more.
pub fn build_qemu_arguments(socket: impl AsRef<Path>) -> Vec<OsString> {
    let mut chardev = b"socket,id=pcmdimm-block,path=".to_vec();
    for &byte in socket.as_ref().as_os_str().as_bytes() {
        // QEMU's option syntax escapes a comma by doubling it.
        chardev.extend(std::iter::repeat_n(byte, if byte == b',' { 2 } else { 1 }));
    }
    let device = "vhost-user-blk-pci,chardev=pcmdimm-block";
    vec![
        "-chardev".into(),
        OsString::from_vec(chardev),
        "-device".into(),
        device.into(),
    ]
}

#[cfg(test)]
mod tests {
    #[test]
    fn comma_in_the_path_is_escaped() {
        let arguments = super::build_qemu_arguments("/a,server=on/é b");
        assert_eq!(
            arguments[1],
            "socket,id=pcmdimm-block,path=/a,,server=on/é b"
        );
    }
}
