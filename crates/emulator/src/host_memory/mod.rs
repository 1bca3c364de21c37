//! Detects that the process is about to exceed the memory of its cgroup or of the host. No
//! allocation fails in that case: the kernel kills the process without a message.

mod limits;

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use limits::MemoryLimits;

/// A growing process is stopped when less memory than this is available.
const RESERVED_BYTES: u64 = 24 << 20;
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);
const INITIAL_DELAY: Duration = Duration::from_millis(50);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The memory usage, in bytes, at which the process must stop.
#[derive(Clone, Copy, Debug)]
pub struct MemoryShortage {
    /// The anonymous memory of the process.
    pub used_bytes: u64,
    /// The memory that is still available.
    pub available_bytes: u64,
    /// The limit of the cgroup that causes the shortage, or `None` if the host's memory does.
    pub cgroup_limit: Option<u64>,
}

/// Starts a thread that monitors available memory, and calls `on_shortage` if the process must
/// stop.
pub fn spawn_monitor(on_shortage: fn(MemoryShortage)) {
    // Without the thread or /proc, only the diagnostic before an OOM kill is lost.
    let _ = thread::Builder::new()
        .name("memory".into())
        .stack_size(128 << 10)
        .spawn(move || wait_for_shortage().map(on_shortage));
}

/// Polls until there is a shortage. Returns `None` if memory usage cannot be read.
fn wait_for_shortage() -> Option<MemoryShortage> {
    let mut previous_used_bytes = 0;
    let mut previous_time = Instant::now();
    thread::sleep(INITIAL_DELAY);
    let limits = MemoryLimits::discover(Path::new("/"));
    loop {
        let available = limits.read_available()?;
        let used_bytes = limits.read_used_bytes()?;
        let growth_bytes = used_bytes.saturating_sub(previous_used_bytes);
        let Some(interval) = compute_poll_interval(
            available.bytes,
            used_bytes,
            growth_bytes,
            previous_time.elapsed(),
        ) else {
            return Some(MemoryShortage {
                used_bytes,
                available_bytes: available.bytes,
                cgroup_limit: available.cgroup_limit,
            });
        };
        previous_used_bytes = used_bytes;
        previous_time = Instant::now();
        thread::sleep(interval);
    }
}

/// Returns the delay until the next poll: half the time until only `RESERVED_BYTES` are available,
/// at a growth of `growth_bytes` per `elapsed`, clamped to the interval limits. Returns `None` if
/// less is available already, unless the process is not growing or itself uses less than that.
fn compute_poll_interval(
    available_bytes: u64,
    used_bytes: u64,
    growth_bytes: u64,
    elapsed: Duration,
) -> Option<Duration> {
    if growth_bytes == 0 || available_bytes < RESERVED_BYTES && used_bytes < RESERVED_BYTES {
        return Some(MAX_POLL_INTERVAL);
    }
    let spare_bytes = available_bytes.checked_sub(RESERVED_BYTES)?;
    let seconds = elapsed.as_secs_f64() * spare_bytes as f64 / growth_bytes as f64 / 2.0;
    Some(
        Duration::from_secs_f64(seconds.min(MAX_POLL_INTERVAL.as_secs_f64()))
            .max(MIN_POLL_INTERVAL),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compute_interval_for_mib(available: u64, used: u64, growth: u64) -> Option<Duration> {
        compute_poll_interval(available << 20, used << 20, growth << 20, MAX_POLL_INTERVAL)
    }

    #[test]
    fn only_a_large_growing_process_is_stopped() {
        assert_eq!(compute_interval_for_mib(10, 500, 1), None);
        assert_eq!(
            [
                compute_interval_for_mib(10, 500, 0),
                compute_interval_for_mib(10, 5, 1)
            ],
            [Some(MAX_POLL_INTERVAL); 2]
        );
    }

    #[test]
    fn poll_interval_shrinks_only_near_the_limit() {
        assert_eq!(
            [
                compute_interval_for_mib(4000, 500, 100),
                compute_interval_for_mib(50, 500, 1)
            ],
            [Some(MAX_POLL_INTERVAL); 2]
        );
        assert_eq!(
            compute_interval_for_mib(124, 500, 100),
            Some(MAX_POLL_INTERVAL / 2)
        );
    }
}
