//! Prints the out-of-memory error and exits.

use std::fmt::Arguments;
use std::io::{self, Cursor, Write};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use pcmdimm_emulator::host_memory::{self, MemoryShortage};

const REDUCE_USAGE_HINT: &str = "or use less: a smaller far.size, near.size or image.cache_size, \
    a workload that touches fewer addresses, or fewer --jobs";

static EXIT_STATUS: AtomicU8 = AtomicU8::new(2);

/// Sets the status with which the process exits if it runs out of memory.
pub(crate) fn set_exit_status(status: u8) {
    EXIT_STATUS.store(status, Ordering::Relaxed);
}

/// Spawns a thread that exits with an error shortly before the process would exhaust the memory
/// of its cgroup or of the host.
pub(crate) fn spawn_monitor() {
    host_memory::spawn_monitor(exit_on_shortage);
}

fn exit_on_shortage(shortage: MemoryShortage) {
    let used_mib = shortage.used_bytes >> 20;
    let available_mib = shortage.available_bytes >> 20;
    match shortage.cgroup_limit.map(|limit| limit >> 20) {
        Some(limit_mib) => exit_out_of_memory(
            format_args!(
                "this process uses {used_mib} MiB, and its cgroup has {available_mib} MiB left of \
                 {limit_mib} MiB"
            ),
            "raise the container's or the job's limit",
        ),
        None => exit_out_of_memory(
            format_args!(
                "this process uses {used_mib} MiB, and the host has {available_mib} MiB left"
            ),
            "free some memory",
        ),
    }
}

/// Prints `cause` and `remedy`, and exits. It neither allocates nor locks, because the allocator
/// calls it.
#[cold]
pub(super) fn exit_out_of_memory(cause: Arguments<'_>, remedy: &str) -> ! {
    static IS_EXITING: AtomicBool = AtomicBool::new(false);
    // Several threads can fail at once. All but the first block, so that its message is complete.
    while IS_EXITING.swap(true, Ordering::Relaxed) {
        std::thread::sleep(Duration::from_secs(1));
    }
    let mut line = Cursor::new([0; 512]);
    let _ = writeln!(
        line,
        "pcmdimm: error: out of memory: {cause}; {remedy}, {REDUCE_USAGE_HINT}"
    );
    let _ = rustix::io::write(io::stderr(), &line.get_ref()[..line.position() as usize]);
    signal_hook::low_level::exit(EXIT_STATUS.load(Ordering::Relaxed).into())
}
