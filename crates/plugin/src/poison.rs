//! Determines at the time of an access whether its line of far memory is poisoned.
//!
//! The completion of a read comes too late for a machine check, so a module with poisoned lines is
//! probed for each page beforehand. A line that fails after the probe still has its correct bytes
//! in the view. A load may return those, as if the error had occurred slightly later.

use pcmdimm_cpu::stream::PluginRequest;
use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};

use crate::vcpu::Vcpu;

impl Vcpu {
    /// Whether the line at `far_offset` was poisoned at the latest probe of its page. If no probe
    /// is cached, it asks the engine and waits, unless the module has no poisoned lines.
    #[inline]
    pub(crate) fn may_be_poisoned(&mut self, far_offset: u64) -> bool {
        self.refresh_poison_generation();
        if self.poison_generation == 0 {
            return false;
        }
        match self.poisoned_lines.get(far_offset) {
            Some(line_mask) => contains_line(line_mask, far_offset),
            None => self.probe_line(far_offset),
        }
    }

    /// Asks the engine whether the line at `far_offset` is poisoned, after the events simulated so
    /// far.
    pub(crate) fn probe_line(&mut self, far_offset: u64) -> bool {
        let line_mask = self.send_request(PluginRequest::ProbePoison(
            far_offset - far_offset % PAGE_SIZE,
        ));
        self.poisoned_lines.insert(far_offset, line_mask);
        contains_line(line_mask, far_offset)
    }
}

/// Whether `line_mask`, which has a bit for each line of a page, has that of the line at
/// `far_offset` set.
fn contains_line(line_mask: u64, far_offset: u64) -> bool {
    line_mask >> (far_offset % PAGE_SIZE / LINE_SIZE) & 1 != 0
}
