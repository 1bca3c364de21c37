//! Starts QEMU, and initializes the guest through its agent.

use std::os::fd::OwnedFd;
use std::process::Command;

use super::Machine;
use super::command_line::{build_hardware_arguments, build_kernel_command_line};
use super::config::{Accelerator, MachineConfig};
use crate::error::{Error, IoContext};
use crate::guest::Guest;
use crate::initramfs::build_initramfs;
use crate::kernel::{Kernel, extract_vmlinux};
use crate::process::QemuProcess;
use crate::tools::{create_memory_file, get_descriptor_path};

const KVM_HINT: &str =
    "KVM needs access to /dev/kvm, and may not work inside a virtual machine; TCG always does";

impl Machine {
    /// Starts QEMU, and waits until the guest's file systems and devices are ready.
    pub fn boot(self) -> Result<Guest, Error> {
        let config = &self.config;
        self.ram
            .set_len(self.ram_size())
            .context("allocate the guest's RAM")?;
        let initramfs = build_initramfs(&self.kernel, &config.list_drivers())
            .and_then(|archive| create_memory_file("initramfs", &archive))?;
        let kernel_path = self.kernel.path();
        let vmlinux = extract_vmlinux(kernel_path)
            .context(format!("read {}", kernel_path.display()))?
            .map(|vmlinux| create_memory_file("vmlinux", &vmlinux))
            .transpose()?;
        let image_path = vmlinux
            .as_ref()
            .map_or_else(|| kernel_path.into(), get_descriptor_path);

        let mut command = Command::new(self.qemu.path());
        command.args(build_hardware_arguments(config, &self.ram_path()));
        command.arg("-kernel").arg(image_path);
        command.arg("-initrd").arg(get_descriptor_path(&initramfs));
        command
            .arg("-append")
            .arg(build_kernel_command_line(config));
        command.args(&config.qemu_args);
        log::debug!("{command:?}");
        command.stdin(OwnedFd::from(self.qemu_port));

        let mut guest = Guest {
            process: QemuProcess::spawn(command)?,
            handle: self.handle,
            exports: config.shares.list_exports(),
            dilation: config.dilation.get(),
            _memory_files: [self.ram, initramfs].into_iter().chain(vmlinux).collect(),
        };
        guest.set_reply_timeout(Some(self.boot_timeout))?;
        initialize_guest(&mut guest, config, &self.kernel)?;
        guest.set_reply_timeout(None)?;
        log::debug!("the guest is ready");
        Ok(guest)
    }
}

/// Waits for the agent's first frame, then mounts the file systems and brings up the devices.
fn initialize_guest(
    guest: &mut Guest,
    config: &MachineConfig,
    kernel: &Kernel,
) -> Result<(), Error> {
    if let Err(mut error) = guest.receive_reply() {
        if let Error::GuestFailed { reason, .. } = &mut error
            && config.accelerator == Accelerator::Kvm
        {
            *reason = format!("{reason}. {KVM_HINT}");
        }
        return Err(error);
    }
    log::debug!("the agent has started");
    guest.mount_file_systems(kernel)?;
    if config.has_disk {
        guest.wait_for_device("/dev/vda")?;
    }
    if let Some(far_memory) = &config.far_memory {
        guest.bring_up_far_memory(far_memory.namespace)?;
    }
    if config.has_network() {
        guest.bring_up_network()?;
    }
    Ok(())
}
