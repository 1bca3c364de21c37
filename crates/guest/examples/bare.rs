//! Runs a command in the guest that `pcmdimm run` boots, with plain files instead of the module.
//!
//! The benchmarks use it as their baseline. Usage: `bare CMD [ARG]...`

use std::io;
use std::os::fd::AsFd;
use std::process::ExitCode;

use pcmdimm_guest::pmem::Namespace;
use pcmdimm_guest::{GuestCommand, Kernel, Machine, Qemu, Streams};
use tempfile::NamedTempFile;

/// The size in bytes of far memory, and of the disk.
const DEVICE_SIZE: u64 = 1 << 30;

fn run_command() -> Result<u8, Box<dyn std::error::Error>> {
    let mut arguments = std::env::args_os().skip(1);
    let program = arguments.next().ok_or("usage: bare CMD [ARG]...")?;
    let directory = std::env::current_dir()?;
    let command = GuestCommand::new(program)
        .args(arguments)
        .inherit_env()
        .current_dir(&directory);

    let mut far_memory = NamedTempFile::new()?;
    far_memory.as_file().set_len(DEVICE_SIZE)?;
    let disk = NamedTempFile::new()?;
    disk.as_file().set_len(DEVICE_SIZE)?;
    let namespace = Namespace::prepare(far_memory.as_file_mut(), None)?;
    let drive = format!("if=virtio,format=raw,file={}", disk.path().display());
    let mut guest = Machine::new(Qemu::find()?, Kernel::find()?)?
        .far_memory(far_memory.path(), namespace)
        .disk(["-drive", &drive])
        .share_working_directory(&directory)?
        .boot()?;

    let status = guest.run(
        &command,
        Streams::new(&mut io::stdout(), &mut io::stderr()).input(io::stdin().as_fd()),
    )?;
    guest.shut_down()?;
    Ok(status)
}

fn main() -> ExitCode {
    ExitCode::from(run_command().unwrap_or_else(|error| {
        eprintln!("{error}");
        125
    }))
}
