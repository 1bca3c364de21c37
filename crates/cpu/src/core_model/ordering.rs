//! The order of a core's accesses relative to those of other cores.

use pcmdimm_units::Time;

use super::Core;
use super::address::LineId;
use super::cpi_stack::StallCause;
use super::port::FarMemoryPort;
use super::time::CoreTime;

impl<M: FarMemoryPort> Core<'_, M> {
    /// Returns when all operations so far have retired and their stores are visible to other cores.
    /// Under x86's memory model, the next access appears to be performed no earlier than that. This
    /// waits for the module if one of those operations depends on a read of far memory.
    pub fn get_retirement_time(&mut self) -> Time {
        self.resolve_pending_results();
        let store_time = self.get_store_completion_time();
        let time = store_time
            .max(self.window.latest_result)
            .max(self.get_current_time());
        self.clock.to_module_time(time)
    }

    /// Delays the store at `slot` until all earlier operations have retired, if another core shares
    /// its `line`. Ownership that it requested earlier would be lost to the cores that poll the
    /// line.
    pub fn prepare_contended_store(&mut self, slot: u16, line: LineId) {
        if self.shared_cache.has_other_sharer(self.index, line) {
            self.execute_up_to(slot);
            self.drain_window();
        }
    }

    /// Executes the running block up to and including the store at `slot`, and keeps other cores
    /// from reading `line` until that store has retired.
    pub fn commit_store(&mut self, slot: u16, line: LineId) {
        self.execute_up_to(slot.saturating_add(1));
        let time = self.get_retirement_time();
        self.shared_cache.reserve_until(line, time);
    }

    /// Stalls dispatch until `time`, for a line that another core owns.
    pub fn stall_until(&mut self, time: Time) {
        self.stall_for_other_core(self.clock.to_core_time(time));
    }

    /// Applies the invalidations and downgrades that other cores have caused.
    #[inline]
    pub fn apply_invalidations(&mut self) {
        if self.has_snoops.get() {
            self.shared_cache.drain_snoops(self.index, |line, snoop| {
                self.caches.apply_snoop(line, snoop)
            });
        }
    }

    /// Stalls dispatch until `end`, and records that as a wait for the caches.
    #[inline]
    pub(super) fn stall_for_other_core(&mut self, end: CoreTime) {
        self.cpi_stack
            .record_wait(StallCause::Cache, self.window.dispatch_time, end);
        self.window.dispatch_time.advance_to(end);
    }
}
