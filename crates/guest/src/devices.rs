//! Brings up a guest's devices: the disk, far memory and the network.

use pcmdimm_guest_programs::protocol::FrameKind;

use crate::error::Error;
use crate::guest::Guest;
use crate::pmem::{Namespace, PmemMode};

const NETWORK_INTERFACE: &str = "eth0";
/// Reading this file blocks until the NVDIMM bus has probed its namespaces.
const NVDIMM_PROBE_PATH: &str = "/sys/bus/nd/devices/ndbus0/wait_probe";
const ONLINE_POLICY_PATH: &str = "/sys/devices/system/memory/auto_online_blocks";

impl Guest {
    /// Blocks until `path` exists in the guest. If the agent reports a failure, the guest is
    /// terminated.
    pub(crate) fn wait_for_device(&mut self, path: &str) -> Result<(), Error> {
        self.request_on_paths(FrameKind::WaitForPath, &[path])
    }

    /// Waits until `namespace` is usable in the guest, and mounts its file system if it has one.
    pub(crate) fn bring_up_far_memory(&mut self, namespace: Namespace) -> Result<(), Error> {
        match namespace.mode() {
            PmemMode::Main => {}
            PmemMode::Numa => self.online_numa_node()?,
            _ if namespace.needs_labels() => {
                self.request_on_paths(FrameKind::ReadFile, &[NVDIMM_PROBE_PATH])?;
            }
            mode => self.wait_for_device(mode.device_path())?,
        }
        if namespace.has_ext4() {
            self.mount_pmem()?;
        }
        Ok(())
    }

    /// Turns far memory's DAX device into system memory, like `daxctl reconfigure-device
    /// --mode=system-ram`. The memory is onlined as movable, so the kernel's own data stays in RAM.
    fn online_numa_node(&mut self) -> Result<(), Error> {
        self.wait_for_device(PmemMode::Devdax.device_path())?;
        self.write_file(ONLINE_POLICY_PATH, b"online_movable")?;
        self.write_file("/sys/bus/dax/drivers/device_dax/unbind", b"dax0.0")?;
        self.write_file("/sys/bus/dax/drivers/kmem/new_id", b"dax0.0")?;
        self.write_file(ONLINE_POLICY_PATH, b"offline")?;
        let meminfo_path = format!("{}/meminfo", PmemMode::Numa.device_path());
        self.request_on_paths(FrameKind::ReadFile, &[&meminfo_path])
    }

    /// Configures the network interface. Its absence is only a warning, because the user's QEMU
    /// arguments may add any kind of adapter.
    pub(crate) fn bring_up_network(&mut self) -> Result<(), Error> {
        // IPv6 router discovery runs in the background, and would count as the command's work.
        let sysctl_path = format!("/proc/sys/net/ipv6/conf/{NETWORK_INTERFACE}/disable_ipv6");
        let _ = self.try_request(FrameKind::WriteFile, &[sysctl_path.as_bytes(), b"1"])?;
        let fields = [NETWORK_INTERFACE.as_bytes()];
        if let Err(reason) = self.try_request(FrameKind::ConfigureNetwork, &fields)? {
            log::warn!(
                "the guest cannot set up {NETWORK_INTERFACE}, which must be virtio's: {reason}"
            );
        }
        Ok(())
    }
}
