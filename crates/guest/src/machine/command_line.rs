//! Builds the command lines of QEMU and the guest's kernel.

use std::ffi::OsString;
use std::path::Path;

use super::config::{Accelerator, MachineConfig};
use crate::board::{
    Board, MEMORY_KERNEL_ARGUMENTS, SINGLE_THREADED_TCG, append_escaped_path, format_option,
};
use crate::clock::{format_dilated_clock_arguments, format_modeled_clock_arguments};
use crate::shares::Export;

/// A panic or an oops makes QEMU exit immediately. The rest disables what slows an emulated boot.
const BASE_KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet panic=-1 oops=panic reboot=triple \
    rdinit=/init no_timer_check nowatchdog mitigations=off nokaslr cryptomgr.notests \
    rcupdate.rcu_expedited=1 audit=0 init_on_alloc=0";

/// Connects the console to QEMU's standard output, and the agent's port to its standard input.
const SERIAL_ARGUMENTS: &str = "-display none \
    -chardev file,id=console,path=/dev/stdout -serial chardev:console \
    -chardev socket,id=agent,fd=0 -device virtio-serial-pci,max_ports=2 \
    -device virtserialport,chardev=agent,name=pcmdimm";

pub(super) fn build_kernel_command_line(config: &MachineConfig) -> OsString {
    let clock = match config.modeled_khz {
        Some(khz) => format_modeled_clock_arguments(khz),
        None => format_dilated_clock_arguments(config.dilation),
    };
    let mut line = OsString::from(format!(
        "{BASE_KERNEL_ARGUMENTS} {MEMORY_KERNEL_ARGUMENTS} {clock}"
    ));
    for argument in &config.kernel_args {
        line.push(" ");
        line.push(argument);
    }
    line
}

/// Returns QEMU's arguments for the CPUs, memory and devices. The file `ram_path` backs RAM.
pub(super) fn build_hardware_arguments(config: &MachineConfig, ram_path: &Path) -> Vec<OsString> {
    let accelerator = match config.accelerator {
        Accelerator::Tcg if config.modeled_khz.is_some() => SINGLE_THREADED_TCG,
        Accelerator::Tcg => "tcg",
        Accelerator::Kvm => "kvm",
    };
    let cpu = match config.accelerator {
        // Five-level paging only makes each emulated TLB miss slower.
        Accelerator::Tcg => config.emulated_cpu.unwrap_or("max,la57=off"),
        // kvmclock would give the guest the TSC's true frequency.
        Accelerator::Kvm => "host,kvmclock=off",
    };
    let ram_size = config.get_ram_size();
    let ram_backend = format!("memory-backend-file,id=ram,size={ram_size},share=on,mem-path=");
    let options = [
        format_option(
            "-machine",
            "sata=off,smbus=off,i8042=off,smm=off,vmport=off",
        ),
        format_option("-accel", accelerator),
        format_option("-cpu", cpu),
        format_option("-smp", config.cpu_count.to_string()),
        format_option("-object", append_escaped_path(&ram_backend, ram_path)),
    ];
    let mut arguments = Vec::from(["-nodefaults", "-no-user-config", "-no-reboot"].map(Into::into));
    arguments.extend(options.into_iter().flatten());
    arguments.extend(SERIAL_ARGUMENTS.split(' ').map(Into::into));

    let root = Export {
        tag: "host".into(),
        path: "/".into(),
        is_writable: false,
    };
    arguments.extend(build_export_arguments(&root));
    arguments.extend(
        config
            .shares
            .list_exports()
            .iter()
            .flat_map(build_export_arguments),
    );

    let board = Board {
        ram_size,
        cpu_count: config.cpu_count.get(),
        nvdimm: config
            .get_nvdimm()
            .map(|far| (far.path.as_path(), far.get_nvdimm_size())),
        eadr: config.eadr,
    };
    arguments.extend(board.to_qemu_arguments().into_flattened());
    arguments
}

/// Returns QEMU's `-fsdev` and `-device` options that share the host directory `export` over 9p.
fn build_export_arguments(export: &Export) -> [OsString; 4] {
    let tag = &export.tag;
    let access = if export.is_writable {
        ""
    } else {
        "readonly=on,"
    };
    let backend = format!("local,id={tag},security_model=none,multidevs=remap,{access}path=");
    [
        "-fsdev".into(),
        append_escaped_path(&backend, &export.path),
        "-device".into(),
        format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}").into(),
    ]
}
