//! The host's futexes and threads.

mod threads;

use std::sync::atomic::AtomicU32;
use std::time::Duration;

pub(crate) use threads::{SleepingThreads, spawn_thread};

/// Sleeps while `word`, which another process may share, holds 1. It may return before `timeout`.
pub(crate) fn wait_on_futex(word: &AtomicU32, timeout: Duration) {
    let timeout = libc::timespec {
        tv_sec: timeout.as_secs() as _,
        tv_nsec: timeout.subsec_nanos().into(),
    };
    // SAFETY: the word is live and aligned. The caller checks its condition again after any error.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAIT,
            1,
            &timeout,
        )
    };
}
