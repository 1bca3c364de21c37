//! The state that all vCPUs share, which is opened from the plugin's arguments.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use pcmdimm_cpu::stream::{FarMemoryRole, MemoryMap, PluginSetup};

use crate::block_definitions::BlockDefinitions;
use crate::code_locator::CodeLocator;
use crate::guest_memory::{GuestMemory, map_file};
use crate::link::EngineLink;
use crate::pending_reads::PendingReads;
use crate::qemu::Qemu;

const LOCK_ATTEMPT_COUNT: u32 = 20;
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(5);
const ARGUMENTS_ADVICE: &str = "use the arguments that pcmdimm prints";

pub(crate) struct Machine {
    pub qemu: Qemu,
    pub setup: PluginSetup,
    pub memory: GuestMemory,
    pub link: EngineLink,
    pub code_locator: Mutex<CodeLocator>,
    pub definitions: Mutex<BlockDefinitions>,
    pub pending_reads: Mutex<PendingReads>,
}

impl Machine {
    /// Connects to the engine, and maps the guest's memory. Each of `arguments` is `key=value`.
    pub(crate) fn open(qemu: Qemu, arguments: &[String]) -> Result<Self, String> {
        let stream = open_argument(arguments, "stream", File::options().read(true))?;
        let words = map_whole_file(&stream)?;
        let wake_pipe = open_argument(arguments, "wake", &mut File::options())?;
        let (link, setup) = EngineLink::new(words, wake_pipe).map_err(describe_mapping_error)?;
        if qemu.max_vcpus > setup.vcpu_count {
            return Err(format!(
                "QEMU has {} vCPUs, but pcmdimm was started for {}",
                qemu.max_vcpus, setup.vcpu_count
            ));
        }
        lock_stream(&stream)?;
        Ok(Self {
            qemu,
            setup,
            memory: map_guest_memory(arguments, setup.role)?,
            link,
            code_locator: Mutex::default(),
            definitions: Mutex::default(),
            pending_reads: Mutex::default(),
        })
    }
}

/// Takes the exclusive `flock` that marks the module as in use. It lasts as long as the mapping.
fn lock_stream(stream: &File) -> Result<(), String> {
    // The engine holds the lock briefly when it checks whether the previous guest has exited.
    for _ in 0..LOCK_ATTEMPT_COUNT {
        if stream.try_lock().is_ok() {
            return Ok(());
        }
        std::thread::sleep(LOCK_RETRY_DELAY);
    }
    Err("another guest is using this module's memory; end it first".into())
}

/// Maps far memory from the file in the argument `view`, and RAM from that in `ram` if there is
/// one. Fails if `ram_size` is invalid, or the view's size does not fit `role`.
fn map_guest_memory(arguments: &[String], role: FarMemoryRole) -> Result<GuestMemory, String> {
    let ram_size = get_argument(arguments, "ram_size")?;
    let ram_size = ram_size
        .parse()
        .map_err(|_| format!("ram_size={ram_size} is not a number"))?;
    let prefix_size = role.prefix_size();
    let view = map_whole_file(&open_argument(
        arguments,
        "view",
        File::options().read(true),
    )?)?
    .get(prefix_size as usize / size_of::<u64>()..)
    .ok_or_else(|| format!("view= is shorter than {prefix_size} bytes; {ARGUMENTS_ADVICE}"))?;
    let far_size = size_of_val(view) as u64;
    if role == FarMemoryRole::Main && ram_size != far_size {
        return Err(format!(
            "ram_size={ram_size} differs from far memory's size of {far_size}; {ARGUMENTS_ADVICE}"
        ));
    }
    let mut ram = None;
    if get_argument(arguments, "ram").is_ok() {
        let file = open_argument(arguments, "ram", File::options().read(true))?;
        ram = Some(map_file(&file, ram_size).map_err(describe_mapping_error)?);
    }
    Ok(GuestMemory::new(
        MemoryMap::new(ram_size, far_size, role),
        ram,
        view,
        prefix_size,
    ))
}

/// Returns the value of `key=value` in `arguments`, or an error message if there is none.
fn get_argument<'a>(arguments: &'a [String], key: &str) -> Result<&'a str, String> {
    arguments
        .iter()
        .find_map(|argument| argument.strip_prefix(key)?.strip_prefix('='))
        .ok_or_else(|| format!("{key}= is missing; {ARGUMENTS_ADVICE}"))
}

/// Opens the path in the argument `key` with `options`, and also for non-blocking writes.
fn open_argument(
    arguments: &[String],
    key: &str,
    options: &mut OpenOptions,
) -> Result<File, String> {
    let path = get_argument(arguments, key)?;
    let result = options
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    result.map_err(|error| format!("cannot open {path}: {error}; is pcmdimm running?"))
}

fn map_whole_file(file: &File) -> Result<&'static [AtomicU64], String> {
    file.metadata()
        .and_then(|metadata| map_file(file, metadata.len()))
        .map_err(describe_mapping_error)
}

fn describe_mapping_error(error: io::Error) -> String {
    format!("cannot share memory with pcmdimm: {error}")
}
