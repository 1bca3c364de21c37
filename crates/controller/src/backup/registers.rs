//! The sticky registers, which are saved and restored with each image.

use serde::{Deserialize, Serialize};

/// A 32-bit register that survives power loss whenever a save does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StickyRegister {
    /// Bit 0 disarms the module: while it is set, power loss starts no save.
    Control,
    /// For debug and workaround settings, which then need not be applied again.
    Debug,
    /// For the host's use, such as a firmware version.
    Scratchpad0,
    /// A second register for the host's use.
    Scratchpad1,
    /// For the results of training the DRAM's interface.
    Training,
}

impl StickyRegister {
    /// Every register.
    pub const ALL: &[Self] = &[
        Self::Control,
        Self::Debug,
        Self::Scratchpad0,
        Self::Scratchpad1,
        Self::Training,
    ];
}

/// The registers' values, indexed by [`StickyRegister`]. The rest are reserved.
pub(super) type RegisterFile = [u32; 16];

/// The bit of [`StickyRegister::Control`] that disarms the module.
pub(super) const DISARM_BIT: u32 = 1;
