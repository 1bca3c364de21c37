//! Records a workload in one guest, and checks its crash images in another guest or on the host.
//!
//! The second guest shares only far memory and the host's files with the first, as after a real
//! power cut. It keeps running, and far memory is rewritten while nothing is mounted.

mod checker;
mod host;
mod pool;
mod recorder;
mod recording_builder;
mod symbols;
mod timeout;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pcmdimm_guest::pmem::{Namespace, PmemMode};
use pcmdimm_guest::{GuestCommand, TailBuffer};
use rustix::fs::{FallocateFlags, fallocate};

use crate::check::FailureKind;
use crate::{CheckFailure, CrashImage, Error};
pub use pool::CheckLocation;
pub(crate) use pool::{CheckerConfig, CheckerPool};
pub(crate) use recorder::{FailedRecovery, Recorder};

/// The file in which a checker finds the workload's output. `PROGRESS_VARIABLE` names it.
const PROGRESS_PATH: &str = "/run/pcmdimm/progress";
const PROGRESS_VARIABLE: &str = "PCMDIMM_PROGRESS";

/// The end of one of a command's output streams.
type OutputTail = TailBuffer<4096>;

/// Locks `mutex`, ignoring poisoning.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Builds `WRAPPER... /bin/sh -c SCRIPT`, to run in `directory` with this process's environment.
fn build_shell_command(wrapper: &[&str], script: &OsStr, directory: &Path) -> GuestCommand {
    let words = [wrapper, &["/bin/sh", "-c"]].concat();
    GuestCommand::new(words[0])
        .args(&words[1..])
        .arg(script)
        .inherit_env()
        .current_dir(directory)
}

/// Writes `image` to the file `far_memory` of `size` bytes, and deallocates all other pages.
fn load_image(far_memory: &File, size: u64, image: &CrashImage) -> io::Result<()> {
    let mut end = 0;
    for (address, page) in image.iter_pages().chain([(size, &[][..])]) {
        if address > end {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            fallocate(far_memory, flags, end, address - end)?;
        }
        far_memory.write_all_at(page, address)?;
        end = address + page.len() as u64;
    }
    Ok(())
}

/// Returns the namespace that `far_memory` already contains. Blank memory is reported as raw, and
/// is not formatted.
fn detect_namespace(far_memory: &mut File) -> Result<Namespace, Error> {
    let raw = Namespace::prepare(far_memory, Some(PmemMode::Raw));
    Ok(raw.or_else(|_| Namespace::prepare(far_memory, None))?)
}

/// Describes a guest that failed for `reason`, with the lines of its `console` that name the
/// cause. It omits timestamps, stack traces and registers.
fn describe_guest_failure(reason: String, console: &str) -> CheckFailure {
    const KEYWORDS: [&str; 7] = [
        "panic",
        "BUG",
        "Oops",
        "RIP: 0010",
        "EXT4-fs",
        "JBD2",
        "qemu",
    ];
    let lines: Vec<_> = console
        .lines()
        .map(|line| match line.split_once("] ") {
            Some((_timestamp, text)) if line.starts_with('[') => text,
            _ => line,
        })
        .filter(|line| !line.starts_with(' ') && KEYWORDS.iter().any(|word| line.contains(word)))
        .collect();
    CheckFailure::new(
        FailureKind::GuestFailed(reason),
        lines.join("\n").as_bytes(),
    )
}
