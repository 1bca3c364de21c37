//! Exits a crash test promptly after a termination signal, and prints the counts so far.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Once, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use crate::output::TextStream;
use crate::signals::{INTERRUPTED_STATUS, register_interrupt_flag};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The time that checks on the host get to remove their temporary files.
const GRACE_PERIOD: Duration = Duration::from_secs(2);
/// Printing blocks if the output is a full pipe, so the process exits regardless after this time.
const PRINT_TIMEOUT: Duration = Duration::from_millis(500);

/// Counts of crash images, of both the workload and its recoveries.
#[derive(Clone, Copy, Default)]
pub(super) struct ImageCounts {
    pub(super) checked: usize,
    pub(super) failed: usize,
}

/// The state that the main thread shares with the thread that forces the exit.
pub(super) struct InterruptHandler {
    output: TextStream,
    interrupt_flag: OnceLock<Arc<AtomicBool>>,
    counts: Mutex<ImageCounts>,
    printed: Once,
}

impl InterruptHandler {
    pub(super) fn new(output: TextStream) -> Arc<Self> {
        Arc::new(Self {
            output,
            interrupt_flag: OnceLock::new(),
            counts: Mutex::default(),
            printed: Once::new(),
        })
    }

    /// Installs the signal handlers, and returns the flag that they set.
    ///
    /// A boot, a recording and a check in a guest do not poll the flag, so a thread exits the
    /// process [`GRACE_PERIOD`] after the signal. QEMU and bubblewrap terminate with their parent.
    pub(super) fn install(self: &Arc<Self>) -> io::Result<Arc<AtomicBool>> {
        let flag = register_interrupt_flag()?;
        self.interrupt_flag.get_or_init(|| Arc::clone(&flag));
        let handler = Arc::clone(self);
        thread::Builder::new().spawn(move || {
            while !handler.is_interrupted() {
                thread::sleep(POLL_INTERVAL);
            }
            thread::sleep(GRACE_PERIOD);
            let _ = thread::Builder::new().spawn(move || handler.print_counts_once());
            thread::sleep(PRINT_TIMEOUT);
            signal_hook::low_level::exit(INTERRUPTED_STATUS.into());
        })?;
        Ok(flag)
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt_flag
            .get()
            .is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    pub(super) fn counts(&self) -> ImageCounts {
        *self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn set_counts(&self, counts: ImageCounts) {
        *self.counts.lock().unwrap_or_else(PoisonError::into_inner) = counts;
    }

    /// Prints the `INTERRUPTED` line with the current image counts. Later calls print nothing.
    pub(super) fn print_counts_once(&self) {
        self.printed.call_once(|| {
            let ImageCounts { checked, failed } = self.counts();
            let _ = self
                .output
                .write(format!("INTERRUPTED: {checked} checked, {failed} failed\n"));
        });
    }
}
