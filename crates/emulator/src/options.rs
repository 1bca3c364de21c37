//! The options of a run.

use std::num::NonZeroU32;

use pcmdimm_guest::pmem::PmemMode;

/// The factor by which a guest on the host's clock runs slower than real time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dilation {
    /// This factor.
    Fixed(NonZeroU32),
    /// The smallest factor at which the emulator meets far memory's minimum latency.
    Latency,
    /// The smallest factor at which it also sustains far memory's peak bandwidth.
    Bandwidth,
}

/// The options of a run. The default is a guest on the model's clock, and an orderly shutdown.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) timed: bool,
    pub(crate) host_clock: bool,
    pub(crate) dilation: Option<Dilation>,
    pub(crate) power_cut: bool,
    pub(crate) pmem: Option<PmemMode>,
    pub(crate) hotspots: bool,
    pub(crate) fast_forward: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timed: true,
            host_clock: false,
            dilation: None,
            power_cut: false,
            pmem: None,
            hotspots: false,
            fast_forward: false,
        }
    }
}

impl Options {
    /// Returns the default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// If false, accesses take no time. Data, persistence, wear and counts are still modelled.
    pub fn timed(self, timed: bool) -> Self {
        Self { timed, ..self }
    }

    /// If true, the guest reads the host's dilated clock, and only the disk is timed.
    pub fn host_clock(self, host_clock: bool) -> Self {
        Self { host_clock, ..self }
    }

    /// Sets the dilation of the host's clock. It has no effect on the model's clock.
    pub fn dilation(self, dilation: Dilation) -> Self {
        Self {
            dilation: Some(dilation),
            ..self
        }
    }

    /// If true, the power is cut when the guest's work ends: nothing is synced, and the CPU's
    /// caches are discarded.
    pub fn power_cut(self, power_cut: bool) -> Self {
        Self { power_cut, ..self }
    }

    /// If true, the statistics attribute costs to functions, source lines and files.
    pub fn hotspots(self, hotspots: bool) -> Self {
        Self { hotspots, ..self }
    }

    /// If true, nothing is timed or counted until the guest resets the statistics.
    pub fn fast_forward(self, fast_forward: bool) -> Self {
        Self {
            fast_forward,
            ..self
        }
    }

    /// Sets how far memory appears to the guest. The default is its existing format, or else fsdax.
    pub fn pmem(self, mode: PmemMode) -> Self {
        Self {
            pmem: Some(mode),
            ..self
        }
    }

    /// Returns whether the guest is timed by the host's clock. Always false with timing off.
    pub(crate) fn uses_host_clock(&self) -> bool {
        self.timed && self.host_clock
    }
}
