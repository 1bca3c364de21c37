//! Starts the plugin's threads, and detects when the threads that serve the guest's devices are
//! idle.

use std::fs;
use std::io;
use std::sync::Mutex;

use crate::sync::lock;

/// The threads of the vCPUs and of the plugin.
static EXCLUDED_THREAD_IDS: Mutex<Vec<u64>> = Mutex::new(Vec::new());

/// Runs `body` on a thread that blocks all signals, since QEMU receives those through a `signalfd`.
pub(crate) fn spawn_thread(body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    // SAFETY: a signal set is plain data, and the calling thread's mask is restored.
    unsafe {
        let mut all_signals = std::mem::zeroed();
        let mut previous_mask = std::mem::zeroed();
        libc::sigfillset(&mut all_signals);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all_signals, &mut previous_mask);
        let result = std::thread::Builder::new()
            .name("pcmdimm".into())
            .spawn(|| {
                SleepingThreads::exclude_current_thread();
                body();
            });
        libc::pthread_sigmask(libc::SIG_SETMASK, &previous_mask, std::ptr::null_mut());
        result.map(drop)
    }
}

/// A snapshot of threads that all sleep. If two snapshots are equal, no thread ran between them.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct SleepingThreads {
    /// Each thread's ID, and how often it has gone to sleep.
    sleep_counts: Vec<(u64, u64)>,
}

impl SleepingThreads {
    /// Leaves the calling thread out of all later snapshots.
    pub(crate) fn exclude_current_thread() {
        // SAFETY: `gettid` takes no arguments, and cannot fail.
        let thread_id = unsafe { libc::gettid() };
        lock(&EXCLUDED_THREAD_IDS).push(thread_id as u64);
    }

    /// Records how often each of QEMU's worker threads has gone to sleep, and likewise the thread
    /// `extra_thread_id` of any process unless that is 0. Returns `None` if one of them is runnable
    /// or waits for a disk.
    pub(crate) fn take_snapshot(extra_thread_id: u64) -> Option<Self> {
        let entries = fs::read_dir("/proc/self/task")
            .into_iter()
            .flatten()
            .flatten();
        let mut thread_ids: Vec<u64> = entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect();
        let main_loop_id = u64::from(std::process::id());
        let excluded_ids = lock(&EXCLUDED_THREAD_IDS);
        thread_ids.retain(|id| !excluded_ids.contains(id) && *id != main_loop_id);
        drop(excluded_ids);
        if extra_thread_id != 0 {
            thread_ids.push(extra_thread_id);
        }
        let read_sleep_count = |id| {
            // A thread that has exited counts as sleeping.
            let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
            Some((id, parse_sleep_count(&status)?))
        };
        let sleep_counts = thread_ids
            .into_iter()
            .map(read_sleep_count)
            .collect::<Option<_>>()?;
        Some(Self { sleep_counts })
    }
}

/// Reads from a thread's `status` file how often it has gone to sleep. Returns `None` if it is
/// runnable or waits for a disk.
fn parse_sleep_count(status: &str) -> Option<u64> {
    let get_field = |name| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .map(str::trim)
    };
    if get_field("State:").is_some_and(|state| state.starts_with(['R', 'D'])) {
        return None;
    }
    let count = get_field("voluntary_ctxt_switches:").and_then(|count| count.parse().ok());
    Some(count.unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_interruptible_sleep_has_a_sleep_count() {
        for (state, expected) in [
            ("S (sleeping)", Some(7)),
            ("R (running)", None),
            ("D (disk sleep)", None),
        ] {
            let status = format!("Name:\tR\nState:\t{state}\nvoluntary_ctxt_switches:\t7\n");
            assert_eq!(parse_sleep_count(&status), expected);
        }
    }
}
