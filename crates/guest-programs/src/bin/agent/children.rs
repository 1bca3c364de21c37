//! Reaps and kills the guest's other processes. As init, the agent inherits every orphan.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use rustix::process::{Pid, Signal, WaitOptions, kill_process_group, wait};

/// Reaps children until the process `pid` exits, and returns its status.
pub(crate) fn reap_until(pid: i32) -> io::Result<ExitStatus> {
    loop {
        if let Some((reaped, status)) = wait(WaitOptions::empty())?
            && reaped.as_raw_nonzero().get() == pid
        {
            return Ok(ExitStatus::from_raw(status.as_raw()));
        }
    }
}

/// Kills every other process of the guest, and reaps them all.
pub(crate) fn kill_other_processes() {
    // This is `kill(-1, SIGKILL)`, which signals every process but the caller.
    let _ = kill_process_group(Pid::INIT, Signal::KILL);
    while wait(WaitOptions::empty()).is_ok() {}
}
