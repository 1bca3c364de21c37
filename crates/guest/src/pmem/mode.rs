//! The ways in which a guest can see far memory.

use std::fmt;

/// The granularity, in bytes, in which Linux onlines system memory.
pub(super) const MEMORY_BLOCK_SIZE: u64 = 128 << 20;

/// How the guest sees far memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PmemMode {
    /// A block device whose files map directly to the memory.
    Fsdax,
    /// A character device that maps directly to the memory.
    Devdax,
    /// A block device that spans all the memory, without DAX.
    Raw,
    /// A block device with atomic sectors. Only `ndctl` in a guest creates it.
    Sector,
    /// A region with no namespace yet, for `ndctl create-namespace`.
    Empty,
    /// System memory on NUMA node 1, with RAM on node 0.
    Numa,
    /// All of the guest's memory.
    Main,
}

impl PmemMode {
    /// The path of the device or NUMA node in the guest.
    pub fn device_path(self) -> &'static str {
        match self {
            Self::Fsdax | Self::Raw => "/dev/pmem0",
            Self::Devdax => "/dev/dax0.0",
            Self::Sector => "/dev/pmem0s",
            Self::Empty => "/dev/ndctl0",
            Self::Numa => "/sys/devices/system/node/node1",
            Self::Main => "/sys/devices/system/node/node0",
        }
    }

    /// Returns whether far memory is ordinary memory, whose contents are lost when the guest exits.
    pub fn is_system_memory(self) -> bool {
        matches!(self, Self::Numa | Self::Main)
    }

    /// The number of bytes before far memory in the NVDIMM. A NUMA node needs an info block, and
    /// Linux does not online the memory block that contains it.
    pub fn prefix_size(self) -> u64 {
        if self == Self::Numa {
            MEMORY_BLOCK_SIZE
        } else {
            0
        }
    }
}

impl fmt::Display for PmemMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
