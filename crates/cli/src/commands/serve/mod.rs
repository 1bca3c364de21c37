//! `pcmdimm serve`: serves the module to a virtual machine that the user starts.

mod libvirt;
mod qemu;

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use pcmdimm_emulator::instructions::{ExternalVm, VmConfig};
use pcmdimm_emulator::{Emulator, Error, PowerOffReport};
use pcmdimm_engine::TimingMode;
use pcmdimm_guest::{PortMapping, build_network_arguments};
use pcmdimm_units::Size;
use pcmdimm_vhost::BlockServer;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::args::control::ControlArgs;
use crate::args::device::DeviceArgs;
use crate::args::machine::PmemModeArg;
use crate::args::recording::RecordingArgs;
use crate::args::timing::TimingArgs;
use crate::args::values;
use crate::files::{JsonOutput, STATISTICS_FORMAT};
use crate::signals::list_termination_signals;

/// The interval at which the memory interface is polled for a fault.
const FAULT_POLL_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};

/// Serve the module to a virtual machine that you start yourself
///
/// Prints the arguments to add to QEMU's command line, then serves one front end at a time. SIGTERM
/// or Ctrl-C shuts the module down cleanly and prints its summary.
#[derive(clap::Args)]
pub(super) struct ServeArgs {
    /// Listen on this socket for a vhost-user-blk front end, such as QEMU; the socket has mode 0600
    #[arg(long, value_name = "PATH")]
    socket_path: PathBuf,

    /// Enable the memory interface: also serve far memory as an NVDIMM, to an x86-64 guest under
    /// TCG
    #[arg(long)]
    memory_door: bool,

    /// The guest's number of vCPUs, for the memory interface [default: 1]
    #[arg(long, value_name = "N", requires = "memory_door", value_parser = values::count_parser(1..=u32::MAX))]
    cpus: Option<u32>,

    /// Format blank far memory for this mode [default: leave it unchanged]
    #[arg(long, value_name = "MODE", requires = "memory_door", value_parser = values::enum_parser::<PmemModeArg>())]
    pmem: Option<PmemModeArg>,

    /// Also print arguments that forward a TCP port on the host's loopback interface to this port
    /// of the guest (repeatable)
    #[arg(long, value_name = "[HOST_PORT:]PORT", value_parser = values::parse_port_mapping)]
    publish: Vec<PortMapping>,

    /// The size of the guest's RAM, for the printed arguments
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = parse_ram_size)]
    guest_ram: Size,

    /// Print a fragment of libvirt domain XML instead of QEMU's arguments
    #[arg(long)]
    libvirt: bool,

    #[command(flatten)]
    timing: TimingArgs,

    /// Write the statistics as JSON at exit (- for standard output)
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    #[command(flatten)]
    recording: RecordingArgs,

    #[command(flatten)]
    control: ControlArgs,

    #[command(flatten)]
    device: DeviceArgs,
}

impl ServeArgs {
    fn vcpu_count(&self) -> u32 {
        self.cpus.unwrap_or(1)
    }
}

fn parse_ram_size(text: &str) -> anyhow::Result<Size> {
    let size: Size = text.parse()?;
    ensure!(
        size.bytes() > 0 && size.bytes().is_multiple_of(2 << 20),
        "expected a multiple of 2MiB, such as 4GiB"
    );
    Ok(size)
}

/// Starts the module, prints the virtual machine's configuration, and blocks until a termination
/// signal, a power cut or a fault. Then switches the module off and prints its summary.
pub(super) fn run(args: ServeArgs) -> anyhow::Result<ExitCode> {
    let mut options = args.timing.to_options()?;
    if let Some(mode) = args.pmem {
        options = options.pmem(mode.into());
    }
    ensure!(
        !(args.libvirt && args.pmem == Some(PmemModeArg::Main)),
        "--pmem main needs another process's file as the guest's RAM, which libvirt does not support; omit --libvirt"
    );
    let network_options = build_network_arguments(&args.publish)?;
    let statistics_output = JsonOutput::prepare(args.stats.as_deref(), STATISTICS_FORMAT)?;
    let signal_pipe = register_signal_pipe().context("cannot install signal handlers")?;
    // The sockets are bound first, so that an invalid path does not create an image.
    let block_server = BlockServer::bind(&args.socket_path)?;
    let mut control_server = args.control.bind_socket()?;

    let device = args.recording.open_device(&args.device.to_options())?;
    let vcpu_count = args.memory_door.then(|| args.vcpu_count());
    let emulator = Emulator::serve(device, block_server, vcpu_count, &options)?;
    let startup = control_server
        .start(emulator.handle().clone())
        .and_then(|()| format_vm_config(&args, &emulator, network_options))
        .and_then(|text| statistics_output.select_text_stream().write(text + "\n"));
    if let Err(error) = startup {
        // Dropping the emulator would count as a power cut.
        emulator.power_off()?;
        return Err(error);
    }
    print_startup_status(&args, &emulator);
    wait_for_signal_or_stop(&signal_pipe, &emulator);

    let PowerOffReport {
        statistics, fault, ..
    } = emulator.power_off()?;
    errln!("{}", statistics.summary());
    statistics_output.write(&statistics)?;
    match fault {
        // `ctl power-cut` is a normal way to stop a server.
        None | Some(Error::PowerWasCut) => Ok(ExitCode::SUCCESS),
        Some(fault) => Err(fault.into()),
    }
}

/// Formats what the user must add to the virtual machine, for QEMU or for libvirt.
fn format_vm_config(
    args: &ServeArgs,
    emulator: &Emulator,
    network_options: Vec<[String; 2]>,
) -> anyhow::Result<String> {
    let machine = ExternalVm {
        ram_size: args.guest_ram,
        vcpu_count: args.vcpu_count(),
        pmem: args.pmem.map(Into::into),
        socket: &std::path::absolute(&args.socket_path).context("--socket-path")?,
        has_image: args.device.image.is_some(),
        network_options,
    };
    let config = VmConfig::new(machine, emulator)?;
    Ok(if args.libvirt {
        libvirt::format_domain_fragment(&config)
    } else {
        qemu::format_arguments(&config)
    })
}

/// Prints which interfaces are served and timed, and whether their data is discarded at exit.
fn print_startup_status(args: &ServeArgs, emulator: &Emulator) {
    let timing = emulator.handle().timing();
    let disk_status = match timing {
        _ if !emulator.has_disk() => "not served (block.size is 0)",
        TimingMode::Off => "served and not timed",
        _ => "served and timed",
    };
    let memory_status = match timing {
        _ if !args.memory_door => "not served (add --memory-door)",
        TimingMode::Model => "served and timed",
        _ => "served and not timed",
    };
    errln!("pcmdimm: the disk is {disk_status}; far memory is {memory_status}");
    if args.device.image.is_none() {
        let contents = match (emulator.has_disk(), args.memory_door) {
            (true, true) => "the disk and far memory are",
            (true, false) => "the disk is",
            (false, _) => "far memory is",
        };
        log::warn!("without --image, {contents} discarded at exit, flushed data included");
    }
    let endpoint = if emulator.has_disk() {
        args.socket_path.as_path()
    } else {
        "the memory interface".as_ref()
    };
    errln!(
        "pcmdimm: serving on {}; Ctrl-C shuts the module down",
        endpoint.display()
    );
}

/// Returns a socket that becomes readable when the process receives a termination signal.
fn register_signal_pipe() -> io::Result<UnixStream> {
    let (reader, writer) = UnixStream::pair()?;
    for signal in list_termination_signals() {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

/// Blocks until `signal_pipe` is readable, or `emulator` has stopped after a power cut or a fault.
fn wait_for_signal_or_stop(signal_pipe: &UnixStream, emulator: &Emulator) {
    let mut descriptors = [signal_pipe.as_fd(), emulator.handle().stopped_fd()]
        .map(|descriptor| PollFd::from_borrowed_fd(descriptor, PollFlags::IN));
    let timeout = emulator.memory().map(|_| &FAULT_POLL_INTERVAL);
    while let Ok(0) | Err(Errno::INTR) = poll(&mut descriptors, timeout) {
        if emulator.has_stopped() {
            break;
        }
    }
}
