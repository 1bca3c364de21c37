//! The builder for a virtual machine.

mod boot;
mod command_line;
mod config;

use std::ffi::OsString;
use std::fs::File;
use std::num::NonZeroU32;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, IoContext};
use crate::handle::GuestHandle;
use crate::kernel::Kernel;
use crate::pmem::{Namespace, PmemMode};
use crate::qemu::Qemu;
use crate::tools::{create_memory_file, get_descriptor_path};
pub use config::Accelerator;
use config::{FarMemory, MachineConfig};

/// A machine as the user configured it, before a memory module is attached.
pub struct MachineSetup {
    /// The machine, with its shares, kernel and CPUs.
    pub machine: Machine,
    /// The requested mode of far memory, if the user chose one.
    pub pmem_mode: Option<PmemMode>,
    /// The directory in which commands run. The guest has it at the same path.
    pub working_directory: PathBuf,
}

/// Creates an identical [`MachineSetup`] at each call, because a [`Machine`] boots only once.
pub type MachineFactory =
    Arc<dyn Fn() -> Result<MachineSetup, Box<dyn std::error::Error + Send + Sync>> + Send + Sync>;

/// A builder for a [`Guest`](crate::Guest).
#[derive(Debug)]
pub struct Machine {
    qemu: Qemu,
    kernel: Kernel,
    config: MachineConfig,
    boot_timeout: Duration,
    /// Backs the guest's RAM, unless far memory does.
    ram: File,
    handle: GuestHandle,
    /// QEMU's end of the agent's serial port.
    qemu_port: UnixStream,
}

impl Machine {
    /// Creates a machine with one emulated CPU, 1 GiB of RAM and no write access to the host.
    pub fn new(qemu: Qemu, kernel: Kernel) -> Result<Self, Error> {
        let (host_port, qemu_port) = UnixStream::pair().context("create the agent's port")?;
        Ok(Self {
            qemu,
            kernel,
            config: MachineConfig::default(),
            boot_timeout: Duration::from_secs(120),
            ram: create_memory_file("guest-ram", &[])?,
            handle: GuestHandle::new(host_port),
            qemu_port,
        })
    }

    /// Selects TCG or KVM.
    pub fn accelerator(mut self, accelerator: Accelerator) -> Self {
        self.config.accelerator = accelerator;
        self
    }

    /// Sets the number of vCPUs.
    pub fn cpus(mut self, count: NonZeroU32) -> Self {
        self.config.cpu_count = count;
        self
    }

    /// Sets the size of RAM in bytes. The kernel's overhead for managing far memory is added.
    pub fn memory(mut self, size: u64) -> Self {
        self.config.memory_size = size;
        self
    }

    /// Makes the guest's clock `dilation` times slower than the host's.
    pub fn dilation(mut self, dilation: NonZeroU32) -> Self {
        self.config.dilation = dilation;
        self
    }

    /// Declares that a plugin makes the TSC count modeled time at `khz`, and resets the dilation.
    pub fn modeled_clock(mut self, khz: u32) -> Self {
        self.config.modeled_khz = Some(khz);
        self.dilation(NonZeroU32::MIN)
    }

    /// Sets the value of `-cpu` under TCG.
    pub fn emulated_cpu(mut self, model: Option<&'static str>) -> Self {
        self.config.emulated_cpu = model;
        self
    }

    /// Sets whether the firmware reports that the CPU's caches are saved at a power cut.
    pub fn eadr(mut self, eadr: bool) -> Self {
        self.config.eadr = eadr;
        self
    }

    /// Adds an NVDIMM backed by the file at `path`, which holds `namespace`. With
    /// [`PmemMode::Main`], the file backs RAM instead.
    pub fn far_memory(mut self, path: impl Into<PathBuf>, namespace: Namespace) -> Self {
        self.config.far_memory = Some(FarMemory {
            path: path.into(),
            namespace,
        });
        self
    }

    /// Adds the virtio disk `/dev/vda`, which `qemu_args` define.
    pub fn disk(mut self, qemu_args: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.config.has_disk = true;
        self.qemu_args(qemu_args)
    }

    /// Lets the guest write to the host's `directory`, which it finds at the same canonical path.
    pub fn share(mut self, directory: impl AsRef<Path>) -> Result<Self, Error> {
        self.config.shares.add_directory(directory.as_ref())?;
        Ok(self)
    }

    /// Shares a working directory that the user has not explicitly chosen to share. If it is `/`,
    /// the home directory or one of its ancestors, it is read-only unless a share covers it.
    pub fn share_working_directory(mut self, directory: impl AsRef<Path>) -> Result<Self, Error> {
        self.config
            .shares
            .add_working_directory(directory.as_ref())?;
        Ok(self)
    }

    /// Appends `arguments` to QEMU's command line.
    pub fn qemu_args(mut self, arguments: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.config
            .qemu_args
            .extend(arguments.into_iter().map(Into::into));
        self
    }

    /// Appends `arguments` to the kernel's command line.
    pub fn kernel_args(mut self, arguments: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.config
            .kernel_args
            .extend(arguments.into_iter().map(Into::into));
        self
    }

    /// Sets the timeout for each step of the boot, in host time. The default is 2 minutes.
    pub fn boot_timeout(mut self, timeout: Duration) -> Self {
        self.boot_timeout = timeout;
        self
    }

    /// The QEMU that will run the guest.
    pub fn qemu(&self) -> &Qemu {
        &self.qemu
    }

    /// The directories that the guest can write, each before its subdirectories.
    pub fn shares(&self) -> impl Iterator<Item = &Path> {
        self.config.shares.iter_writable()
    }

    /// The working directory, if the guest cannot write to it.
    pub fn read_only_working_directory(&self) -> Option<&Path> {
        self.config.shares.get_read_only_working_directory()
    }

    /// Returns whether the guest runs under KVM.
    pub fn uses_kvm(&self) -> bool {
        self.config.accelerator == Accelerator::Kvm
    }

    /// The number of vCPUs.
    pub fn cpu_count(&self) -> NonZeroU32 {
        self.config.cpu_count
    }

    /// Returns why the plugin cannot observe this guest's accesses, as a phrase that starts with
    /// "with". Returns `None` if it can.
    pub fn explain_missing_plugin_support(&self) -> Option<String> {
        let (major, minor) = self.qemu.version();
        match self.config.accelerator {
            Accelerator::Kvm => Some("with --accel kvm".into()),
            Accelerator::Tcg if self.qemu.supports_plugin() => None,
            Accelerator::Tcg => Some(format!(
                "with QEMU {major}.{minor} (`pcmdimm doctor` says how to get 9 or later)"
            )),
        }
    }

    /// The path of the file that backs the guest's RAM. It is valid until the guest is dropped.
    pub fn ram_path(&self) -> PathBuf {
        match self.config.get_main_memory() {
            Some(main_memory) => main_memory.path.clone(),
            None => get_descriptor_path(&self.ram),
        }
    }

    /// The size of the guest's RAM in bytes.
    pub fn ram_size(&self) -> u64 {
        self.config.get_ram_size()
    }

    /// Returns a handle through which other threads can signal the guest, or abort its boot.
    pub fn get_handle(&self) -> GuestHandle {
        self.handle.clone()
    }
}
