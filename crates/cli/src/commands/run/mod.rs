//! `pcmdimm run`: runs a command in a guest that has the module as persistent memory and as a disk.

mod progress;
mod signal_forwarder;
mod stdio;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::AtomicI32;

use anyhow::Context;
use clap::ValueHint;
use pcmdimm_emulator::{Emulator, GuestSession, PowerOffReport};
use pcmdimm_guest::{Error, GuestCommand, PortMapping, Streams, build_network_arguments};
use signal_hook::consts::SIGKILL;

use crate::args::control::ControlArgs;
use crate::args::device::DeviceArgs;
use crate::args::machine::{MachineArgs, print_namespace_notice};
use crate::args::measurement::MeasurementArgs;
use crate::args::recording::RecordingArgs;
use crate::args::timing::TimingArgs;
use crate::args::values;
use crate::files::{JsonOutput, STATISTICS_FORMAT};
use progress::ProgressLine;
use signal_forwarder::SignalForwarder;
use stdio::{InterruptibleWriter, RawModeGuard};

/// Run a command in a guest that has the module as persistent memory and as a disk
///
/// The guest sees the host's files read-only. The current directory is writable, unless it is / or
/// contains your home directory. Far memory is /mnt/pmem, and the block region is /dev/vda. The
/// standard streams and the exit status are the command's; if pcmdimm itself fails, the status is
/// 125.
#[derive(clap::Args)]
pub(super) struct RunArgs {
    #[command(flatten)]
    timing: TimingArgs,

    #[command(flatten)]
    measurement: MeasurementArgs,

    /// Cut the power as soon as the command exits, without a sync or a write-back of the CPU's
    /// cache
    #[arg(long)]
    power_cut: bool,

    /// Write the statistics as JSON (- for standard output)
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    /// Forward a TCP port on the host's loopback interface to this port of the guest (repeatable)
    #[arg(long, value_name = "[HOST_PORT:]PORT", value_parser = values::parse_port_mapping)]
    publish: Vec<PortMapping>,

    /// Allocate a pseudo-terminal for the command
    #[arg(short, long)]
    tty: bool,

    /// The command and its arguments [default: an interactive shell]
    #[arg(value_name = "CMD", trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    control: ControlArgs,

    #[command(flatten)]
    machine: MachineArgs,

    #[command(flatten)]
    recording: RecordingArgs,

    #[command(flatten)]
    device: DeviceArgs,
}

/// Starts the module, runs the command in a guest, switches the module off, and prints its summary.
/// Returns the command's exit status.
pub(super) fn run(args: RunArgs) -> anyhow::Result<ExitCode> {
    let mut options = args
        .measurement
        .apply_to(args.timing.to_options()?)
        .power_cut(args.power_cut);
    let statistics_output = JsonOutput::prepare(args.stats.as_deref(), STATISTICS_FORMAT)?;
    let setup = args.machine.build_setup()?;
    let machine = setup
        .machine
        .qemu_args(build_network_arguments(&args.publish)?.into_flattened());
    let command = args
        .build_guest_command()
        .current_dir(&setup.working_directory);
    if let Some(mode) = setup.pmem_mode {
        options = options.pmem(mode);
    }

    let mut signal_forwarder = SignalForwarder::new().context("cannot install signal handlers")?;
    let mut control_server = args.control.bind_socket()?;
    let device = args.recording.open_device(&args.device.to_options())?;
    let (emulator, launch) = Emulator::start(device, machine, &options)?;
    print_namespace_notice(launch.namespace(), setup.pmem_mode);
    control_server.start(emulator.handle().clone())?;

    if io::stderr().is_terminal() {
        errln!("pcmdimm: booting the guest");
    }
    let guest = launch.get_guest_handle();
    let first_signal = AtomicI32::new(0);
    let progress = ProgressLine::new(emulator.handle().clone());
    let run_command = |session: &mut GuestSession<'_>| {
        args.run_on_stdio(session, &command, &progress, &first_signal)
    };
    let result = signal_forwarder.forward_during(
        &guest,
        &first_signal,
        || progress.update(),
        || emulator.boot(launch, run_command),
    );

    let PowerOffReport {
        mut statistics,
        fault,
        ..
    } = emulator.power_off()?;
    let argv = args
        .command
        .iter()
        .map(|argument| argument.to_string_lossy().into());
    statistics.document_mut().command = Some(argv.collect());
    let first_signal = first_signal.into_inner();
    if first_signal != 0 || result.is_err() || fault.is_some() {
        statistics.mark_incomplete();
    }
    // If the guest failed to boot, there is nothing to report.
    if guest.has_started_command() {
        errln!("{}", statistics.summary());
        statistics_output.write(&statistics)?;
    }
    if let Some(fault) = fault {
        return Err(fault.into());
    }
    Ok(resolve_exit_status(result, first_signal)?.into())
}

/// Returns the command's status. If pcmdimm killed the command after it received `first_signal`,
/// which is 0 for none, returns a shell's status for that signal instead.
fn resolve_exit_status(result: Result<u8, Error>, first_signal: i32) -> Result<u8, Error> {
    const SIGKILL_STATUS: u8 = 128 + SIGKILL as u8;
    match result {
        Ok(SIGKILL_STATUS) | Err(Error::Killed) if first_signal != 0 => {
            Ok(128 + first_signal as u8)
        }
        result => result,
    }
}

impl RunArgs {
    /// Returns the user's command, or else `$SHELL`, with this process's environment.
    fn build_guest_command(&self) -> GuestCommand {
        let command = match self.command.split_first() {
            Some((program, arguments)) => GuestCommand::new(program).args(arguments),
            None => {
                let shell = std::env::var_os("SHELL").filter(|shell| !shell.is_empty());
                GuestCommand::new(shell.unwrap_or("/bin/sh".into()))
            }
        };
        command.inherit_env()
    }

    /// Runs `command` in the guest, connected to this process's standard streams. Returns its
    /// status. With `--tty` or an interactive shell, the command gets a pseudo-terminal and
    /// standard input is put in raw mode; otherwise `progress` is shown. Once `first_signal` is
    /// nonzero, blocked output fails.
    fn run_on_stdio(
        &self,
        session: &mut GuestSession<'_>,
        command: &GuestCommand,
        progress: &ProgressLine,
        first_signal: &AtomicI32,
    ) -> Result<u8, Error> {
        let stdin = io::stdin();
        let stdout = io::stdout();
        let stderr = io::stderr();
        let [mut stdout, mut stderr] = [stdout.as_fd(), stderr.as_fd()].map(|descriptor| {
            progress.wrap_output(InterruptibleWriter {
                descriptor,
                first_signal,
            })
        });
        let mut streams = Streams::new(&mut stdout, &mut stderr);
        // A background job that reads from its terminal is stopped by SIGTTIN.
        let can_read_stdin = !stdio::is_background_job(stdin.as_fd());
        if can_read_stdin {
            streams = streams.input(stdin.as_fd());
        }
        let needs_terminal = self.tty || (self.command.is_empty() && stdin.is_terminal());
        if !needs_terminal {
            let _progress_guard = progress.start();
            return session.run_command(command, streams);
        }
        if self.command.is_empty() {
            errln!("pcmdimm: this shell is in the guest; exit to shut the module down");
        }
        let (rows, columns) = stdio::get_terminal_size();
        let _raw_mode_guard = can_read_stdin.then(RawModeGuard::enable);
        session.run_command(&command.clone().terminal(rows, columns), streams)
    }
}
