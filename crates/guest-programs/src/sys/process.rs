//! Sessions, signals, scheduling priority and exit statuses.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use rustix::process::{ioctl_tiocsctty, setsid};

/// Makes `command` a session leader. If `has_terminal`, its standard input becomes the session's
/// controlling terminal.
pub fn start_in_new_session(command: &mut Command, has_terminal: bool) {
    // SAFETY: between fork and exec, the closure only makes system calls. The child's standard
    // input is open by then.
    unsafe {
        command.pre_exec(move || {
            setsid()?;
            if has_terminal {
                ioctl_tiocsctty(BorrowedFd::borrow_raw(libc::STDIN_FILENO))?;
            }
            Ok(())
        });
    }
}

/// Sends the raw `signal` number to the process group of `leader_pid`, ignoring errors. It uses
/// libc because rustix accepts only named signals.
pub fn signal_process_group(leader_pid: i32, signal: i32) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::killpg(leader_pid, signal) };
}

/// Gives this process, but not its children, the highest real-time priority.
pub fn set_realtime_priority() -> io::Result<()> {
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    let parameters = libc::sched_param { sched_priority: 99 };
    // SAFETY: `parameters` outlives the call.
    match unsafe { libc::sched_setscheduler(0, policy, &parameters) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Returns the exit code of `status`, or 128 + N after signal N, as a shell does.
pub fn to_shell_status(status: ExitStatus) -> i32 {
    status
        .code()
        .unwrap_or_else(|| 128 + status.signal().unwrap_or(0))
}
