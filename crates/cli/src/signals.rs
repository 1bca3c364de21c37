//! Handling of termination signals.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

/// The exit status of an interrupted subcommand: 128 + SIGINT, as a shell reports it.
pub(crate) const INTERRUPTED_STATUS: u8 = 130;

/// Returns a flag that the first termination signal sets. A second signal kills the process.
pub(crate) fn register_interrupt_flag() -> io::Result<Arc<AtomicBool>> {
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in list_termination_signals() {
        signal_hook::flag::register_conditional_default(signal, Arc::clone(&is_interrupted))?;
        signal_hook::flag::register(signal, Arc::clone(&is_interrupted))?;
    }
    Ok(is_interrupted)
}

/// Returns the signals that request a clean shutdown. SIGHUP is omitted if the process inherited
/// it as ignored, as under `nohup`.
pub(crate) fn list_termination_signals() -> impl Iterator<Item = i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored_mask = status
        .lines()
        .find_map(|line| line.strip_prefix("SigIgn:"))
        .and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .unwrap_or(0);
    let handles_sighup = ignored_mask & (1 << (SIGHUP - 1)) == 0;
    [SIGINT, SIGTERM, SIGQUIT]
        .into_iter()
        .chain(handles_sighup.then_some(SIGHUP))
}
