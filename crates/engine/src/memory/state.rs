//! The state that the simulation shares with the owner's [`MemoryHandle`](super::MemoryHandle).

use std::io::PipeWriter;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use pcmdimm_cpu::stream::PluginSetup;
use pcmdimm_device::Statistics;

use super::cpu_counters::CpuCounters;
use super::hotspots::HotspotCounters;
use super::recording::EventRecorder;
use super::stream_memory::StreamMemory;
use super::{CpuView, MemoryFault, MemoryOptions};

pub(crate) struct MemoryState {
    pub options: MemoryOptions,
    pub setup: PluginSetup,
    pub stream: StreamMemory,
    pub view: CpuView,
    /// The first fault, after which the simulation does nothing.
    pub fault: OnceLock<MemoryFault>,
    pub recorder: Mutex<EventRecorder>,
    pub cpu_counters: Mutex<CpuCounters>,
    /// Also held by the device's wear observer.
    pub hotspot_counters: Arc<Mutex<HotspotCounters>>,
    /// Whether the plugin has started logging at least once.
    pub has_started: AtomicBool,
    /// The pipe that wakes the engine. The plugin reopens this end through `/proc`.
    pub wake_writer: PipeWriter,
}

/// Locks `mutex` even if it is poisoned, so that the owner can read counters after a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl MemoryState {
    pub(crate) fn is_fast_forwarding(&self) -> bool {
        self.options.fast_forward && !self.has_started.load(Relaxed)
    }

    /// Adds the `cpu` sections and their warnings, if the guest runs with the plugin.
    pub(crate) fn add_statistics(&self, statistics: &mut Statistics) {
        if !self.options.instrumented {
            return;
        }
        let counters = lock(&self.cpu_counters);
        let total = counters.get_total_counts();
        let document = statistics.document_mut();
        document.cpu = Some(total.into());
        for (index, phase) in (0..=u8::MAX).zip(&mut document.phases) {
            phase.cpu = Some(counters.get_phase_counts(index).into());
        }
        if self.is_fast_forwarding() {
            statistics.add_warning(
                "the fast-forward has not ended, so nothing is measured; end it in the guest with \
                 `pcmdimm ctl reset-stats`, or pcmdimm_reset_stats()",
            );
        } else if total.lost_lines != 0 && total.unmapped_flushes != 0 {
            statistics.add_warning(format!(
                "{} flushes were of pages not mapped in, which QEMU ignores; if they hold stores \
                 made through another mapping, read each page before flushing it",
                total.unmapped_flushes
            ));
        }
    }
}
