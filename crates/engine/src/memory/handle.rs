//! The owner's side of the memory interface.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use pcmdimm_cpu::stream::FarMemoryRole;
use pcmdimm_device::{Device, Request, Status};
use pcmdimm_units::{LINE_LEN, Size};

use super::hotspots::HotspotCounters;
use super::state::{MemoryState, lock};
use super::{CallTree, CpuView, GuestEvent, MemoryError, MemoryFault, ViewSnapshot};
use crate::memfd::{create_memfd, get_proc_path};

/// Provides QEMU's arguments for a [`MemoryInterface`](super::MemoryInterface), and its results.
///
/// The paths that it returns are valid until it is dropped.
pub struct MemoryHandle {
    state: Arc<MemoryState>,
    plugin_file: OnceLock<File>,
}

impl MemoryHandle {
    pub(crate) fn new(state: Arc<MemoryState>) -> Self {
        Self {
            state,
            plugin_file: OnceLock::new(),
        }
    }

    /// Far memory as the guest sees it. It must be the first pluggable module of a q35 board.
    pub fn view(&self) -> &CpuView {
        &self.state.view
    }

    /// Returns a function that zeroes the poisoned line at an address, in the module and in the
    /// view. The function returns whether the line is readable again.
    pub fn create_poison_clearer(
        &self,
    ) -> impl Fn(&mut Device, u64) -> bool + Clone + Send + use<> {
        let state = Arc::clone(&self.state);
        move |device, line| {
            let zeros = [0; LINE_LEN];
            state.view.write(line, &zeros).is_ok()
                && device.write_untimed(line, &zeros) == Ok(Status::Ok)
        }
    }

    /// Builds the value of QEMU's `-plugin` option. Attach the interface before QEMU starts.
    ///
    /// `library` is the plugin's shared library. `ram_path` is the file that backs all of the
    /// guest's RAM, mapped with `share=on`; the plugin reads page tables from it.
    pub fn build_plugin_argument(
        &self,
        library: &[u8],
        ram_path: &Path,
        ram_size: Size,
    ) -> Result<String, MemoryError> {
        let argument = self.build_memfd_plugin_argument(library, ram_size)?;
        // QEMU's option syntax escapes a comma by doubling it.
        let ram_path = ram_path.to_string_lossy().replace(',', ",,");
        Ok(format!("{argument},ram={ram_path}"))
    }

    /// Like [`build_plugin_argument`](Self::build_plugin_argument), for a guest whose RAM is one
    /// `memory-backend-memfd`, which the plugin finds itself.
    pub fn build_memfd_plugin_argument(
        &self,
        library: &[u8],
        ram_size: Size,
    ) -> Result<String, MemoryError> {
        let file = create_memfd("pcmdimm-plugin", library)?;
        Ok(format!(
            "file={},stream={},wake={},view={},ram_size={}",
            get_proc_path(self.plugin_file.get_or_init(|| file)).display(),
            self.state.stream.path().display(),
            get_proc_path(&self.state.wake_writer).display(),
            self.view().path().display(),
            ram_size.bytes()
        ))
    }

    /// The fault that has stopped the simulation, if any. The guest then hangs, and must be killed.
    pub fn fault(&self) -> Option<MemoryFault> {
        self.state.fault.get().cloned()
    }

    /// Returns the CPU's counts since the last start marker or statistics reset.
    pub fn get_cpu_statistics(&self) -> pcmdimm_cpu::Statistics {
        lock(&self.state.cpu_counters).get_total_counts()
    }

    /// Whether the simulation waits for the guest to end its fast-forward.
    pub fn is_fast_forwarding(&self) -> bool {
        self.state.is_fast_forwarding()
    }

    /// Takes the costs by instruction and page. Returns `None` unless hotspots are enabled.
    pub fn take_hotspot_counters(&self) -> Option<HotspotCounters> {
        let take_counters = || std::mem::take(&mut *lock(&self.state.hotspot_counters));
        self.state.options.hotspots.then(take_counters)
    }

    /// Adds the `cpu` sections and their warnings to a module's `statistics`.
    pub fn add_statistics(&self, statistics: &mut pcmdimm_device::Statistics) {
        self.state.add_statistics(statistics);
    }

    /// Registers the calling thread as the one that serves the guest's standard streams, so that
    /// waiting for it takes no modelled time.
    pub fn register_stream_thread(&self) {
        let thread_id = rustix::thread::gettid().as_raw_pid() as u64;
        let control = self.state.stream.control();
        control.host_thread_id.store(thread_id, Relaxed);
    }

    /// Takes the events recorded so far. They are complete once the guest has passed the end
    /// marker.
    pub fn take_recording(&self) -> Vec<GuestEvent> {
        std::mem::take(&mut lock(&self.state.recorder).events)
    }

    /// Returns the call stacks that recorded events and hotspots refer to.
    pub fn get_call_tree(&self) -> CallTree {
        CallTree {
            frames: lock(&self.state.recorder).frames.clone(),
            objects: self.state.stream.list_objects(),
        }
    }

    /// Takes the view as it was at the start marker, to which the recording's events apply.
    pub fn take_initial_snapshot(&self) -> Option<ViewSnapshot> {
        lock(&self.state.recorder).initial_snapshot.take()
    }

    /// Copies the stores that were not simulated from the view into `device`. QEMU must have
    /// exited.
    ///
    /// It does nothing after a fault. With the `power_cut` option it copies only durable stores.
    pub fn merge_view(&self, device: &mut Device) -> Result<(), MemoryError> {
        if self.state.options.power_cut {
            self.merge_view_after_power_cut(device)
        } else if self.is_intact_storage() {
            self.view().merge_into(device)
        } else {
            Ok(())
        }
    }

    /// Makes every store durable if `cpu.eadr` is set, or if the guest was not simulated and its
    /// flushes are therefore unknown. Otherwise the module keeps only the lines written back. It
    /// does nothing after a fault, or if far memory is not persistent storage. QEMU must have
    /// exited.
    pub fn merge_view_after_power_cut(&self, device: &mut Device) -> Result<(), MemoryError> {
        let is_simulated = self.state.options.instrumented && !self.is_fast_forwarding();
        let has_eadr = device.settings().cpu.eadr;
        if !self.is_intact_storage() || is_simulated && !has_eadr {
            return Ok(());
        }
        if is_simulated {
            device.run_until_idle();
            while device.take_completion().is_some() {}
            device.execute(Request::flush_range(0, self.view().size()))?;
        }
        self.view().merge_into(device)
    }

    /// Whether far memory is persistent storage, and the simulation has had no fault.
    fn is_intact_storage(&self) -> bool {
        self.state.options.role == FarMemoryRole::Storage && self.state.fault.get().is_none()
    }
}
