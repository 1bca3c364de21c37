//! The options that configure the guest's virtual machine.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::ValueHint;
use pcmdimm_guest::pmem::{Namespace, PmemMode};
use pcmdimm_guest::{Accelerator, Error, Kernel, Machine, MachineFactory, MachineSetup, Qemu};
use pcmdimm_units::Size;

use super::values;

const MIN_MEMORY: Size = Size::mib(256);
const DEFAULT_MEMORY: Size = Size::gib(1);

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
enum AcceleratorArg {
    /// Emulate the CPU, and time every access to far memory
    Tcg,
    /// Use the host's CPU, which is much faster, and time only the disk
    Kvm,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PmemModeArg {
    /// ext4 with DAX, mounted on /mnt/pmem
    Fsdax,
    /// The character device /dev/dax0.0
    Devdax,
    /// The block device /dev/pmem0, without DAX
    Raw,
    /// No namespace, for `ndctl create-namespace`
    Empty,
    /// System memory on NUMA node 1, for `numactl -m 1`
    Numa,
    /// All of the guest's memory, instead of RAM
    Main,
}

impl From<PmemModeArg> for PmemMode {
    fn from(mode: PmemModeArg) -> Self {
        match mode {
            PmemModeArg::Fsdax => Self::Fsdax,
            PmemModeArg::Devdax => Self::Devdax,
            PmemModeArg::Raw => Self::Raw,
            PmemModeArg::Empty => Self::Empty,
            PmemModeArg::Numa => Self::Numa,
            PmemModeArg::Main => Self::Main,
        }
    }
}

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Guest")]
pub(crate) struct MachineArgs {
    /// How the guest sees far memory [default: the image's mode, or fsdax]
    #[arg(long, value_name = "MODE", value_parser = values::enum_parser::<PmemModeArg>())]
    pmem: Option<PmemModeArg>,

    /// QEMU's accelerator
    #[arg(long, default_value = "tcg", value_parser = values::enum_parser::<AcceleratorArg>())]
    accel: AcceleratorArg,

    /// The number of vCPUs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = values::count_parser(1..=64_u32))]
    cpus: u32,

    /// The size of the guest's RAM [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,

    /// Let the guest write to this directory (repeatable)
    ///
    /// The current directory is writable by default, unless it is / or contains your home
    /// directory.
    #[arg(long = "share", value_name = "DIR", value_hint = ValueHint::DirPath)]
    shared_directories: Vec<PathBuf>,

    /// Boot this bzImage or vmlinux [default: the distribution's kernel, downloaded once and
    /// cached]
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,

    /// The directory with that kernel's modules.dep [default: lib/modules/RELEASE near the kernel,
    /// or in /]
    #[arg(long, value_name = "DIR", requires = "kernel", value_hint = ValueHint::DirPath)]
    kernel_modules: Option<PathBuf>,

    /// Append an argument to the kernel's command line (repeatable)
    #[arg(long = "kernel-arg", value_name = "ARG")]
    kernel_args: Vec<OsString>,

    /// Append an argument to QEMU's command line (repeatable)
    #[arg(long = "qemu-arg", value_name = "ARG", allow_hyphen_values = true)]
    qemu_args: Vec<OsString>,

    /// Fail if the guest has not booted after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = values::parse_seconds)]
    boot_timeout: u32,
}

impl MachineArgs {
    /// Validates the options, and finds QEMU and the kernel. Call it before opening an image, so
    /// that an invalid option leaves the image unchanged.
    pub(crate) fn build_setup(&self) -> anyhow::Result<MachineSetup> {
        let memory = self.memory.unwrap_or(DEFAULT_MEMORY);
        ensure!(
            memory >= MIN_MEMORY,
            "--memory is {memory}, but a guest needs at least {MIN_MEMORY}"
        );
        ensure!(
            self.memory.is_none() || self.pmem != Some(PmemModeArg::Main),
            "with --pmem main the guest has no other memory; use --set far.size instead of --memory"
        );
        let working_directory =
            std::env::current_dir().context("cannot find the current directory")?;
        let qemu = Qemu::find().context("`pcmdimm doctor` lists what a guest needs")?;
        let accelerator = match self.accel {
            AcceleratorArg::Tcg => Accelerator::Tcg,
            AcceleratorArg::Kvm => Accelerator::Kvm,
        };
        let machine = Machine::new(qemu, self.resolve_kernel()?)?
            .accelerator(accelerator)
            .cpus(NonZeroU32::try_from(self.cpus)?)
            .memory(memory.bytes())
            .boot_timeout(Duration::from_secs(self.boot_timeout.into()))
            .kernel_args(&self.kernel_args)
            .qemu_args(&self.qemu_args)
            .share_working_directory(&working_directory)?;
        let machine = self
            .shared_directories
            .iter()
            .try_fold(machine, Machine::share)?;
        if let Some(directory) = machine.read_only_working_directory() {
            // A sweep or a crash test builds a setup for each guest.
            static NOTIFIED: Once = Once::new();
            NOTIFIED.call_once(|| {
                errln!(
                    "pcmdimm: {} is read-only in the guest, because it is or contains your home \
                     directory; to write there, add `--share .`",
                    directory.display()
                );
            });
        }
        Ok(MachineSetup {
            machine,
            pmem_mode: self.pmem_mode(),
            working_directory,
        })
    }

    /// Returns a closure that calls [`Self::build_setup`], for code that boots several guests.
    pub(crate) fn to_factory(&self) -> MachineFactory {
        let args = self.clone();
        Arc::new(move || Ok(args.build_setup()?))
    }

    pub(crate) fn pmem_mode(&self) -> Option<PmemMode> {
        self.pmem.map(Into::into)
    }

    /// Opens the kernel of `--kernel` with the modules of `--kernel-modules`, or else finds the
    /// default kernel, which may download it.
    fn resolve_kernel(&self) -> anyhow::Result<Kernel> {
        let Some(path) = &self.kernel else {
            return find_or_fetch_kernel();
        };
        let kernel = Kernel::open(path)?;
        if let Some(directory) = &self.kernel_modules {
            return Ok(kernel.with_modules(directory)?);
        }
        if kernel.modules_directory().is_none() {
            log::warn!(
                "found no modules for Linux {}; unless its drivers are built in, pass --kernel-modules",
                kernel.release()
            );
        }
        Ok(kernel)
    }
}

/// Returns an installed or cached kernel. If there is none, prints a notice and downloads one.
fn find_or_fetch_kernel() -> anyhow::Result<Kernel> {
    match Kernel::find() {
        Err(Error::NoKernel) => {
            errln!(
                "pcmdimm: fetching a kernel for the guest, once (up to 450 MB); nothing is installed"
            );
            Kernel::fetch().or_else(|error| bail!("{error}\nOr pass a kernel with --kernel"))
        }
        result => Ok(result?),
    }
}

/// Prints a notice if `--pmem` was omitted and the image's `namespace` is not in the default mode,
/// fsdax, so that the guest has no /mnt/pmem.
pub(crate) fn print_namespace_notice(namespace: Namespace, requested_mode: Option<PmemMode>) {
    if requested_mode.is_some() {
        return;
    }
    match namespace.mode() {
        PmemMode::Fsdax => {}
        PmemMode::Empty => {
            errln!(
                "pcmdimm: this image's far memory has no namespace; `ndctl create-namespace` creates one"
            );
        }
        mode => errln!(
            "pcmdimm: this image's far memory is in use as {mode}, so the guest sees it as {}",
            mode.device_path()
        ),
    }
}
