//! The configuration that an external virtual machine needs, independent of its syntax.

use std::path::Path;

use pcmdimm_engine::TimingMode;
use pcmdimm_guest::pmem::PmemMode;
use pcmdimm_guest::{Board, MEMORY_KERNEL_ARGUMENTS, Qemu, SINGLE_THREADED_TCG};
use pcmdimm_units::Size;

use crate::emulator::Emulator;
use crate::error::Error;
use crate::plugin::PLUGIN_LIBRARY;
use crate::timing::get_kernel_arguments;

const MIB: u64 = 1 << 20;

/// The description of a virtual machine that the user starts.
pub struct ExternalVm<'a> {
    /// The size of the guest's RAM.
    pub ram_size: Size,
    /// The number of vCPUs.
    pub vcpu_count: u32,
    /// The mode in which far memory has been formatted, if any.
    pub pmem: Option<PmemMode>,
    /// The absolute path of the disk's socket.
    pub socket: &'a Path,
    /// Whether the module has an image.
    pub has_image: bool,
    /// QEMU's options for the network, with their values.
    pub network_options: Vec<[String; 2]>,
}

/// The devices and options that connect a virtual machine to a running module.
pub struct VmConfig {
    /// The size of the guest's RAM in MiB.
    pub ram_mib: u64,
    /// The disk, if the block interface is served.
    pub disk: Option<VmDisk>,
    /// Far memory, if the memory interface is served.
    pub far_memory: Option<VmFarMemory>,
    /// Further QEMU options, with their values.
    pub extra_options: Vec<[String; 2]>,
    /// The arguments that the guest's kernel needs.
    pub kernel_arguments: Option<String>,
    /// A command that must be run in the guest after it has booted.
    pub guest_command: Option<&'static str>,
}

/// The connection to the block interface.
pub struct VmDisk {
    /// The path of the vhost-user socket.
    pub socket: String,
    /// Whether QEMU should wait for a new `serve` if this one ends.
    pub reconnect: bool,
}

/// The mapping of far memory, and the processor options that it needs.
pub struct VmFarMemory {
    /// The path of the file to map.
    pub path: String,
    /// The size of that file in bytes.
    pub size: u64,
    /// Whether far memory is the guest's RAM, instead of an NVDIMM.
    is_main: bool,
    /// Whether the platform reports that the CPU's caches are persistent.
    pub eadr: bool,
    /// The number of vCPUs.
    pub vcpu_count: u32,
    /// The value of `-cpu`.
    pub cpu: &'static str,
    /// The value of `-accel`.
    accelerator: &'static str,
    /// The value of `-plugin`, or `None` on the host's clock.
    pub plugin: Option<String>,
}

impl VmConfig {
    /// Derives the configuration of `machine` from the interfaces that `emulator` serves.
    pub fn new(machine: ExternalVm<'_>, emulator: &Emulator) -> Result<Self, Error> {
        let memory = emulator.memory();
        let mode = machine.pmem.unwrap_or(PmemMode::Raw);
        let main_memory_size = memory
            .filter(|_| mode == PmemMode::Main)
            .map(|memory| Size::new(memory.view().size()));
        let ram = main_memory_size.unwrap_or(machine.ram_size);
        // Reconnecting needs an image to preserve the data, and the plugin cannot reconnect.
        let reconnect = machine.has_image && memory.is_none();
        let timing = emulator.handle().timing();
        let far_memory = memory.map(|memory| {
            Ok::<_, Error>(VmFarMemory {
                path: memory.view().path().display().to_string(),
                size: mode.prefix_size() + memory.view().size(),
                is_main: main_memory_size.is_some(),
                eadr: emulator
                    .handle()
                    .with_device(|device| device.settings().cpu.eadr)?,
                vcpu_count: machine.vcpu_count,
                cpu: emulator.qemu_cpu.unwrap_or("max"),
                accelerator: if timing == TimingMode::Model {
                    SINGLE_THREADED_TCG
                } else {
                    "tcg"
                },
                plugin: (!matches!(timing, TimingMode::Host { .. }))
                    .then(|| memory.build_memfd_plugin_argument(PLUGIN_LIBRARY, ram))
                    .transpose()?,
            })
        });
        let memory_arguments = memory.map(|_| MEMORY_KERNEL_ARGUMENTS.to_owned());
        let kernel_arguments = get_kernel_arguments(timing)
            .into_iter()
            .chain(memory_arguments);
        Ok(Self {
            ram_mib: ram.bytes() / MIB,
            disk: emulator.has_disk().then(|| VmDisk {
                socket: machine.socket.display().to_string(),
                reconnect,
            }),
            far_memory: far_memory.transpose()?,
            extra_options: [emulator.get_firmware_arguments(), machine.network_options].concat(),
            kernel_arguments: kernel_arguments.reduce(|first, second| format!("{first} {second}")),
            guest_command: (mode == PmemMode::Numa)
                .then_some("daxctl reconfigure-device --mode=system-ram dax0.0"),
        })
    }

    /// Returns all of QEMU's arguments, with each option followed by its value.
    pub fn to_qemu_arguments(&self) -> Vec<String> {
        let ram_mib = self.ram_mib;
        let machine = match &self.far_memory {
            Some(far_memory) => far_memory.format_machine_arguments(ram_mib),
            None => format!("-machine memory-backend=ram -m {ram_mib}M"),
        };
        let backend = match &self.far_memory {
            Some(far_memory) if far_memory.is_main => format!("file,mem-path={}", far_memory.path),
            _ => "memfd".to_owned(),
        };
        let text =
            format!("{machine} -object memory-backend-{backend},id=ram,size={ram_mib}M,share=on");
        // Only the disk's arguments contain user text, which may have spaces.
        let mut arguments = Vec::from_iter(text.split(' ').map(str::to_owned));
        arguments.extend_from_slice(self.extra_options.as_flattened());
        arguments.extend(self.disk.iter().flat_map(build_disk_arguments));
        arguments
    }
}

impl VmFarMemory {
    /// Formats QEMU's board, processor and plugin arguments, separated by spaces.
    fn format_machine_arguments(&self, ram_mib: u64) -> String {
        let board = Board {
            ram_size: ram_mib * MIB,
            cpu_count: self.vcpu_count,
            nvdimm: (!self.is_main).then_some((self.path.as_ref(), self.size)),
            eadr: self.eadr,
        };
        let board = board.to_qemu_arguments().as_flattened().join(" ".as_ref());
        let mut text = format!(
            "{} -accel {} -cpu {} -smp {}",
            board.display(),
            self.accelerator,
            self.cpu,
            self.vcpu_count
        );
        if let Some(plugin) = &self.plugin {
            text += &format!(" -plugin {plugin}");
        }
        text
    }
}

fn build_disk_arguments(disk: &VmDisk) -> Vec<String> {
    let mut arguments = pcmdimm_vhost::build_qemu_arguments(&disk.socket);
    if disk.reconnect {
        // QEMU 9.2 renamed the option.
        let is_old_qemu = Qemu::find().is_ok_and(|qemu| qemu.version() < (9, 2));
        let socket_options = &mut arguments[1];
        socket_options.push(if is_old_qemu {
            ",reconnect=1"
        } else {
            ",reconnect-ms=250"
        });
    }
    arguments
        .iter()
        .map(|argument| argument.to_string_lossy().into_owned())
        .collect()
}
