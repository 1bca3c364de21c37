//! A virtual machine's settings, and the sizes and drivers that follow from them.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;

use crate::kernel::Driver;
use crate::pmem::{Namespace, PmemMode};
use crate::shares::Shares;

/// The upper bound on RAM, in bytes: x86-64's physical address space with four-level paging.
const MAX_RAM_SIZE: u64 = 1 << 46;
const HUGE_PAGE_SIZE: u64 = 2 << 20;

/// How QEMU runs the guest's instructions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Accelerator {
    /// By binary translation, which lets a plugin observe each access.
    #[default]
    Tcg,
    /// On the host's CPU.
    Kvm,
}

/// The file that QEMU maps as far memory, and the namespace in it.
#[derive(Debug)]
pub(super) struct FarMemory {
    pub path: PathBuf,
    pub namespace: Namespace,
}

impl FarMemory {
    /// Returns the size in bytes of an NVDIMM that holds this memory.
    pub(super) fn get_nvdimm_size(&self) -> u64 {
        self.namespace.mode().prefix_size() + self.namespace.size()
    }
}

/// The values of [`Machine`](super::Machine)'s setters.
#[derive(Debug)]
pub(super) struct MachineConfig {
    pub accelerator: Accelerator,
    pub cpu_count: NonZeroU32,
    /// The requested bytes of RAM, without the overhead for far memory.
    pub memory_size: u64,
    pub dilation: NonZeroU32,
    /// The TSC frequency, if a plugin makes the guest's clock follow the model's.
    pub modeled_khz: Option<u32>,
    pub emulated_cpu: Option<&'static str>,
    pub far_memory: Option<FarMemory>,
    pub eadr: bool,
    pub has_disk: bool,
    pub shares: Shares,
    pub qemu_args: Vec<OsString>,
    pub kernel_args: Vec<OsString>,
}

impl Default for MachineConfig {
    fn default() -> Self {
        Self {
            accelerator: Accelerator::Tcg,
            cpu_count: NonZeroU32::MIN,
            memory_size: 1 << 30,
            dilation: NonZeroU32::MIN,
            modeled_khz: None,
            emulated_cpu: None,
            far_memory: None,
            eadr: false,
            has_disk: false,
            shares: Shares::default(),
            qemu_args: Vec::new(),
            kernel_args: Vec::new(),
        }
    }
}

impl MachineConfig {
    /// Returns far memory if it replaces RAM.
    pub(super) fn get_main_memory(&self) -> Option<&FarMemory> {
        self.far_memory
            .as_ref()
            .filter(|far| far.namespace.mode() == PmemMode::Main)
    }

    /// Returns far memory if it is attached as an NVDIMM.
    pub(super) fn get_nvdimm(&self) -> Option<&FarMemory> {
        self.far_memory
            .as_ref()
            .filter(|far| far.namespace.mode() != PmemMode::Main)
    }

    /// Returns the bytes of the guest's RAM: the size of far memory if that replaces RAM, or else
    /// `memory_size` plus the kernel's page descriptors for the NVDIMM, in whole huge pages.
    pub(super) fn get_ram_size(&self) -> u64 {
        if let Some(main_memory) = self.get_main_memory() {
            return main_memory.namespace.size();
        }
        // Linux initializes a 64-byte `struct page` for each 4 KiB of a namespace that it can map.
        let overhead = self.get_nvdimm().map_or(0, FarMemory::get_nvdimm_size) / 64;
        let size = self.memory_size.saturating_add(overhead);
        size.min(MAX_RAM_SIZE).next_multiple_of(HUGE_PAGE_SIZE)
    }

    /// Returns whether the extra QEMU arguments add a network.
    pub(super) fn has_network(&self) -> bool {
        let mut arguments = self.qemu_args.iter();
        arguments.any(|argument| matches!(argument.to_str(), Some("-nic" | "-netdev" | "-net")))
    }

    /// Returns the drivers for this machine's devices, in load order.
    pub(super) fn list_drivers(&self) -> Vec<Driver> {
        let namespace = self.get_nvdimm().map(|nvdimm| &nvdimm.namespace);
        let is_needed = |driver: &Driver| match driver {
            Driver::Base => true,
            Driver::Disk => self.has_disk,
            // The guest has no udev to load device DAX when `ndctl` creates such a device.
            Driver::Nvdimm | Driver::DeviceDax => namespace.is_some(),
            Driver::Ext4 => namespace.is_some_and(Namespace::has_ext4),
            Driver::SystemMemory => namespace.map(Namespace::mode) == Some(PmemMode::Numa),
            Driver::Network => self.has_network(),
        };
        let drivers = Driver::REQUIRED.into_iter().chain(Driver::OPTIONAL);
        drivers.filter(is_needed).collect()
    }
}
