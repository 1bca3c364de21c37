//! Tests of the streams, arguments and terminal that `run` passes to the guest's command.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::common::{CommandOutput, PCMDIMM, Sandbox};

/// The user and group ID of `nobody`.
const NOBODY: u32 = 65534;

/// Copies its input to both outputs, records its arguments and environment, and attempts forbidden
/// writes.
const SCRIPT: &str = r#"
    tee /dev/stderr
    printf '%s\0' "$@" "$PWD" "$GREETING" "$(cat /sys/class/dmi/id/product_name)" >seen
    grep -o 'mine=1' /proc/cmdline >"$1/shared"
    echo scratch >../private/through-the-root
    mkdir /run/again && mount -t 9p -o trans=virtio,rw host /run/again
    mount -o remount,rw /
    echo x >"/$PWD/../private/after-remount"; echo x >"/run/again/$PWD/../private/again"
    touch /usr/from-the-guest && exit 1
    grep -q 127.0.0.1 /proc/net/fib_trie || exit 2
    exit 42
"#;

#[test]
fn unprivileged_user_passes_bytes_arguments_and_paths_unchanged() {
    let sandbox = Sandbox::new();
    let [working_directory, share, private] =
        ["a b,c'd\"é", "x,,y=z", "private"].map(|name| sandbox.join(name));
    for directory in [sandbox.directory(), &working_directory, &share, &private] {
        fs::create_dir_all(directory).unwrap();
        fs::set_permissions(directory, PermissionsExt::from_mode(0o777)).unwrap();
    }
    let input: Vec<u8> = (0..1_000_003u32)
        .map(|index| (index.wrapping_mul(0x9e37_79b9) >> 24) as u8)
        .collect();
    sandbox.write("input", &input);
    let arguments: [&[u8]; 5] = [
        share.as_os_str().as_bytes(),
        b"",
        b"$HOME *; \\'\"",
        b"--\n\xff",
        "ü, 漢".as_bytes(),
    ];

    // The copy is outside the checkout, which another user may be unable to read. `cp` writes it
    // because a writable descriptor that a child of this process inherits would cause ETXTBSY.
    let binary = sandbox.join("pcmdimm");
    CommandOutput::capture(Command::new("cp").arg(PCMDIMM).arg(&binary), 0);
    let mut command = Command::new(binary);
    if rustix::process::geteuid().is_root() {
        command
            .uid(NOBODY)
            .gid(NOBODY)
            .env("HOME", sandbox.directory())
            .env("PATH", "/usr/bin:/bin");
    }
    let output = command
        .current_dir(&working_directory)
        .env("GREETING", "a=b c")
        .args([
            "run",
            "--timing",
            "off",
            "--image",
            "m,1 é",
            "--kernel-arg",
            "mine=1",
            "--share",
        ])
        .arg(&share)
        .args([
            "--qemu-arg",
            "-smbios",
            "--qemu-arg",
            "type=1,product=my box",
        ])
        .args(["--", "sh", "-c", SCRIPT, "sh"])
        .args(arguments.map(OsStr::from_bytes))
        .stdin(File::open(sandbox.join("input")).unwrap())
        .output()
        .unwrap();

    let stderr_tail =
        String::from_utf8_lossy(&output.stderr[output.stderr.len().saturating_sub(3000)..]);
    assert_eq!(output.status.code(), Some(42), "{stderr_tail}");
    assert!(
        output.stdout == input && output.stderr.starts_with(&input),
        "{stderr_tail}"
    );
    let rest: [&[u8]; 4] = [
        working_directory.as_os_str().as_bytes(),
        b"a=b c",
        b"my box",
        b"",
    ];
    assert_eq!(
        fs::read(working_directory.join("seen")).unwrap(),
        [&arguments[..], &rest].concat().join(&0)
    );
    assert_eq!(fs::read(share.join("shared")).unwrap(), b"mine=1\n");
    assert_ne!(
        fs::metadata(working_directory.join("seen")).unwrap().uid(),
        0
    );
    assert_eq!(fs::read_dir(private).unwrap().count(), 0);
}

#[test]
fn closed_stdout_ends_the_command_with_sigpipe() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.build_command("run --timing off -- yes");
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    child
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut [0; 10])
        .unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(128 + 13));
}

#[test]
fn default_command_is_an_interactive_shell_and_the_terminal_is_restored() {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut master = File::from(openpt(flags).unwrap());
    unlockpt(&master).unwrap();
    tcsetwinsize(
        &master,
        Winsize {
            ws_row: 31,
            ws_col: 97,
            ws_xpixel: 0,
            ws_ypixel: 0,
        },
    )
    .unwrap();
    let open_slave = || ioctl_tiocgptpeer(&master, flags).unwrap();
    let sandbox = Sandbox::new();
    let mut child = sandbox
        .build_command("run --timing off")
        .env("SHELL", "/bin/sh")
        .env("PS1", "prompt> ")
        .stdin(open_slave())
        .stdout(open_slave())
        .stderr(open_slave())
        .spawn()
        .unwrap();

    let mut screen = String::new();
    for (expected, keys) in [
        ("prompt> ", "stty size\r"),
        ("31 97", "sh -c 'echo $((6*7)); exec cat'\r"),
        ("42\r\n", "\x03"),
        ("prompt> ", "exit 3\r"),
    ] {
        let start = screen.len();
        while !screen[start..].contains(expected) {
            let mut byte = [0];
            master
                .read_exact(&mut byte)
                .unwrap_or_else(|_| panic!("no {expected:?} in {screen}"));
            screen.push(byte[0].into());
        }
        master.write_all(keys.as_bytes()).unwrap();
    }
    // Reading fails once the other side is closed.
    let _ = master.read_to_end(&mut Vec::new());
    assert_eq!(child.wait().unwrap().code(), Some(3));
    assert!(
        tcgetattr(&master)
            .unwrap()
            .local_modes
            .contains(LocalModes::ICANON | LocalModes::ECHO)
    );
}
