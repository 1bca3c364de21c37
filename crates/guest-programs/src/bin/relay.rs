//! Collects data in the guest for crash tests and hotspots.
//!
//! - `relay run PROGRAM ARG...` runs a workload. It prints a NUL, and then the workload's output.
//! - `relay files DIRECTORY` prints records, and then a NUL. See [`list_files`].
//! - `relay symbols LAST` prints `/proc/kallsyms` up to the symbol `LAST`.

#![forbid(unsafe_code)]

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use pcmdimm_guest_programs::sys;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

const MAX_OUTPUT_BYTES: usize = 8 << 20;
const MAX_RECORD_BYTES: usize = 7 << 20;

/// Encoded records. Each is three hexadecimal numbers and a name, separated by spaces and
/// terminated by a NUL.
#[derive(Default)]
struct RecordBuffer {
    bytes: Vec<u8>,
}

impl RecordBuffer {
    /// Appends a record, unless the buffer is full.
    fn add_record(&mut self, [first, second, third]: [u64; 3], name: &[u8]) {
        if !self.is_full() {
            let numbers = format!("{first:x} {second:x} {third:x} ");
            self.bytes
                .extend([numbers.as_bytes(), name, b"\0"].concat());
        }
    }

    fn is_full(&self) -> bool {
        self.bytes.len() >= MAX_RECORD_BYTES
    }
}

fn main() -> io::Result<()> {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let mut records = RecordBuffer::default();
    let mut output = Vec::new();
    let status = match &arguments[..] {
        [subcommand, program, rest @ ..] if subcommand == "run" => {
            run_workload(Command::new(program).args(rest), &mut output)?
        }
        [subcommand, directory] if subcommand == "files" => {
            list_files(directory.as_ref(), &mut records)?;
            records.is_full().into()
        }
        [subcommand, last] if subcommand == "symbols" => return print_symbols(last.as_bytes()),
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    };
    let mut stdout = io::stdout();
    stdout.write_all(&[&records.bytes[..], b"\0", &output].concat())?;
    stdout.flush()?;
    std::process::exit(status)
}

/// Runs `command`, collects its standard output in `output`, and returns its shell status.
///
/// After each read it annotates the recording with the length of `output`, so no output is
/// recorded before it was printed. Real-time priority minimizes the delay: on one CPU, the
/// annotation comes before the workload's `write` returns.
fn run_workload(command: &mut Command, output: &mut Vec<u8>) -> io::Result<i32> {
    sys::set_realtime_priority()?;
    let mut child = command.stdout(Stdio::piped()).process_group(0).spawn()?;
    let pidfd = pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?;
    let mut pipe = child.stdout.take();
    let mut buffer = vec![0; 64 << 10];
    loop {
        let mut descriptors = vec![PollFd::new(&pidfd, PollFlags::IN)];
        descriptors.extend(pipe.as_ref().map(|pipe| PollFd::new(pipe, PollFlags::IN)));
        poll(&mut descriptors, None)?;
        let is_ready = |descriptor: &PollFd| !descriptor.revents().is_empty();
        let has_exited = is_ready(&descriptors[0]);
        let has_output = descriptors.get(1).is_some_and(is_ready);
        if has_output && let Some(reader) = &mut pipe {
            match reader.read(&mut buffer)? {
                0 => pipe = None,
                len if output.len() + len > MAX_OUTPUT_BYTES => {
                    return Err(io::Error::other("the workload prints more than 8MiB"));
                }
                len => output.extend_from_slice(&buffer[..len]),
            }
        } else if has_exited {
            return child.wait().map(sys::to_shell_status);
        }
        sys::emit_annotation(output.len() as u64);
    }
}

/// Adds these records for everything under `root`:
///
/// | For | Numbers | Name |
/// |---|---|---|
/// | An entry | `links << 32` plus mode, size, modification time | Its absolute path |
/// | Each of its extents | Device offset, length, file offset | `w` if written, otherwise `u` |
/// | Its link target | Zeros | `l` and the target |
fn list_files(root: &Path, records: &mut RecordBuffer) -> io::Result<()> {
    let mut directories = vec![root.to_owned()];
    while !records.is_full()
        && let Some(directory) = directories.pop()
    {
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            let path = entry.path();
            let links_and_mode = metadata.nlink() << 32 | u64::from(metadata.mode());
            let numbers = [links_and_mode, metadata.len(), metadata.mtime() as u64];
            records.add_record(numbers, path.as_os_str().as_bytes());
            if metadata.is_file() || metadata.is_dir() {
                for extent in sys::read_extents(&File::open(&path)?)? {
                    let numbers = [extent.device_offset, extent.len, extent.file_offset];
                    records.add_record(numbers, if extent.is_written() { b"w" } else { b"u" });
                }
            } else if metadata.is_symlink() {
                let target = fs::read_link(&path)?;
                records.add_record([0; 3], &[b"l", target.as_os_str().as_bytes()].concat());
            }
            if metadata.is_dir() {
                directories.push(path);
            }
        }
    }
    Ok(())
}

/// Prints `/proc/kallsyms` up to `last_symbol`. Stopping early saves time, because the kernel
/// formats the table slowly, and lists all its data symbols before the modules.
fn print_symbols(last_symbol: &[u8]) -> io::Result<()> {
    let mut table = BufReader::with_capacity(64 << 10, File::open("/proc/kallsyms")?);
    let terminator = [b" ", last_symbol, b"\n"].concat();
    let mut text = Vec::new();
    while table.read_until(b'\n', &mut text)? != 0 && !text.ends_with(&terminator) {}
    io::stdout().write_all(&text)
}
