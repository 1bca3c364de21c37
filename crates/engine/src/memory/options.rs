//! The options of the memory interface.

use pcmdimm_cpu::stream::FarMemoryRole;

/// The options of [`MemoryInterface::new`](super::MemoryInterface::new).
///
/// The default is one vCPU that is simulated between the start and end [markers](super::Marker),
/// and an orderly shutdown.
#[derive(Clone, Debug)]
#[must_use]
pub struct MemoryOptions {
    pub(crate) vcpu_count: u32,
    pub(crate) power_cut: bool,
    pub(crate) instrumented: bool,
    pub(crate) starts_at_boot: bool,
    pub(crate) recording_limit: Option<usize>,
    pub(crate) machine_checks: bool,
    pub(crate) role: FarMemoryRole,
    pub(crate) hotspots: bool,
    pub(crate) fast_forward: bool,
}

impl Default for MemoryOptions {
    fn default() -> Self {
        Self {
            vcpu_count: 1,
            power_cut: false,
            instrumented: true,
            starts_at_boot: false,
            recording_limit: None,
            machine_checks: false,
            role: FarMemoryRole::Storage,
            hotspots: false,
            fast_forward: false,
        }
    }
}

impl MemoryOptions {
    /// Returns the default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// The maximum number of vCPUs in the guest.
    pub fn vcpu_count(self, vcpu_count: u32) -> Self {
        Self { vcpu_count, ..self }
    }

    /// Whether the dirty lines in the CPU's caches are discarded at the end.
    pub fn power_cut(self, power_cut: bool) -> Self {
        Self { power_cut, ..self }
    }

    /// Whether QEMU runs with the plugin. Without it, no access is timed and no store is lost.
    pub fn instrumented(self, instrumented: bool) -> Self {
        Self {
            instrumented,
            ..self
        }
    }

    /// Whether to simulate the guest from its first instruction, for a guest that runs no markers.
    pub fn starts_at_boot(self, starts_at_boot: bool) -> Self {
        Self {
            starts_at_boot,
            ..self
        }
    }

    /// Whether a load of a poisoned line raises a machine check in the guest, instead of a fault.
    pub fn machine_checks(self, machine_checks: bool) -> Self {
        Self {
            machine_checks,
            ..self
        }
    }

    /// How the guest uses far memory.
    pub fn role(self, role: FarMemoryRole) -> Self {
        Self { role, ..self }
    }

    /// Whether costs are attributed to instructions.
    pub fn hotspots(self, hotspots: bool) -> Self {
        Self { hotspots, ..self }
    }

    /// Whether the simulation starts when the guest resets the statistics, instead of at the start
    /// marker.
    pub fn fast_forward(self, fast_forward: bool) -> Self {
        Self {
            fast_forward,
            ..self
        }
    }

    /// Records stores, flushes and fences for
    /// [`MemoryHandle::take_recording`](super::MemoryHandle::take_recording). It is a fault if more
    /// than `limit` events accumulate.
    pub fn recording_limit(self, limit: usize) -> Self {
        Self {
            recording_limit: Some(limit),
            ..self
        }
    }
}
