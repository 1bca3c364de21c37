//! The guest's init process. It loads the drivers, then serves the host's requests on a serial port.

mod children;
mod host_port;
mod job;
mod listing;
mod terminal;

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::net::Ipv4Addr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, chroot, symlink};
use std::path::Path;
use std::time::Duration;

use pcmdimm_guest_programs::protocol::{Frame, FrameKind, RunRequest};
use pcmdimm_guest_programs::sys::{Ipv4Config, bring_up_interface};
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_move, unmount};
use rustix::system::{RebootCommand, finit_module, reboot};

use host_port::HostPort;
use job::Job;

/// The default addresses of QEMU's user network.
const USER_NETWORK: Ipv4Config = Ipv4Config {
    address: Ipv4Addr::new(10, 0, 2, 15),
    gateway: Ipv4Addr::new(10, 0, 2, 2),
};

fn main() {
    // Only PID 1 may mount over the root and signal every process.
    assert_eq!(
        std::process::id(),
        1,
        "the agent runs only as a guest's init"
    );
    if let Err(error) = serve_host() {
        eprintln!("pcmdimm agent: {error}");
    }
    // This terminates QEMU, which runs with `-no-reboot`.
    let _ = reboot(RebootCommand::Restart);
}

/// Initializes the guest, and handles frames until an error occurs.
fn serve_host() -> io::Result<()> {
    mount("dev", "/dev", "devtmpfs", MountFlags::empty(), c"")?;
    load_modules()?;
    if let Err(error) = bring_up_interface(b"lo", None) {
        eprintln!("pcmdimm agent: no loopback interface: {error}");
    }
    let port = open_port()?;
    let host = HostPort::new(port.try_clone()?);
    let mut port = BufReader::with_capacity(64 << 10, port);
    host.send_reply(Ok(()));

    let mut job = None;
    loop {
        let frame = Frame::receive(&mut port)?;
        match frame.kind {
            FrameKind::Run => job = Some(Job::start(&RunRequest::from_frame(&frame)?, &host)?),
            FrameKind::Input | FrameKind::CloseOutput | FrameKind::Signal | FrameKind::Resize => {
                if let Some(job) = &job {
                    job.handle_control_frame(&frame)?;
                }
            }
            FrameKind::ListFiles => listing::send_file_list(&frame, &host),
            _ => host.send_reply(handle_request(&frame)),
        }
    }
}

/// Loads and deletes the files in `/modules`, in name order. A failure is only logged, because a
/// module may not support this CPU.
fn load_modules() -> io::Result<()> {
    let mut paths = Vec::new();
    for entry in fs::read_dir("/modules")? {
        paths.push(entry?.path());
    }
    paths.sort();
    for path in paths {
        // A background scrub of the whole NVDIMM would count as the command's work.
        let is_nfit = path.to_string_lossy().contains("-nfit.ko");
        let parameters = if is_nfit { c"no_init_ars=1" } else { c"" };
        if let Err(error) = finit_module(File::open(&path)?, parameters, 0) {
            eprintln!("pcmdimm agent: cannot load {}: {error}", path.display());
        }
        fs::remove_file(path)?;
    }
    Ok(())
}

/// Calls `probe` until it returns a value. The host enforces the timeout.
fn poll_until_some<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    loop {
        match probe() {
            Some(value) => return value,
            None => std::thread::sleep(Duration::from_micros(50)),
        }
    }
}

/// Waits for the virtio serial port that is named `pcmdimm`, and opens it.
fn open_port() -> io::Result<File> {
    mount("sys", "/sys", "sysfs", MountFlags::empty(), c"")?;
    let ports = fs::canonicalize("/sys/class/virtio-ports")
        .map_err(|_| io::Error::other("the kernel has no virtio_console driver"))?;
    let is_agent_port = |port: &fs::DirEntry| {
        fs::read(port.path().join("name")).is_ok_and(|name| name == b"pcmdimm\n")
    };
    Ok(poll_until_some(|| {
        let port = fs::read_dir(&ports).ok()?.flatten().find(is_agent_port)?;
        let path = Path::new("/dev").join(port.file_name());
        File::options().read(true).write(true).open(path).ok()
    }))
}

/// Executes a request whose reply has no data. [`FrameKind`] lists each request's fields.
fn handle_request(request: &Frame) -> io::Result<()> {
    let get_path = |index| {
        request
            .get_field(index)
            .map(|bytes| Path::new(OsStr::from_bytes(bytes)))
    };
    match request.kind {
        FrameKind::Mount => {
            let source = request.get_field(0)?;
            let target = get_path(1)?;
            let file_system = request.get_field(2)?;
            let flags = MountFlags::from_bits_retain(request.parse_field(3)?);
            let options = CString::new(request.get_field(4)?)?;
            fs::create_dir_all(target)?;
            mount(source, target, file_system, flags, options.as_c_str())?;
        }
        FrameKind::UnmountDevices => unmount_devices()?,
        FrameKind::CreateDirectory => {
            let path = get_path(0)?;
            fs::create_dir_all(path)?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o1777))?;
        }
        FrameKind::CreateSymlink => symlink(get_path(0)?, get_path(1)?)?,
        FrameKind::WriteFile => {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o755);
            options
                .open(get_path(0)?)?
                .write_all(request.get_field(1)?)?;
        }
        FrameKind::ReadFile => drop(fs::read(get_path(0)?)?),
        FrameKind::ConfigureNetwork => {
            bring_up_interface(request.get_field(0)?, Some(USER_NETWORK))?
        }
        FrameKind::WaitForPath => {
            let path = get_path(0)?;
            poll_until_some(|| path.exists().then_some(()));
        }
        FrameKind::SwitchRoot => {
            std::env::set_current_dir(get_path(0)?)?;
            mount_move(".", "/")?;
            chroot(".")?;
        }
        FrameKind::Sync if request.fields.is_empty() => rustix::fs::sync(),
        FrameKind::Sync => rustix::fs::syncfs(File::open(get_path(0)?)?)?,
        kind => return Err(io::Error::other(format!("{kind:?} is not a request"))),
    }
    Ok(())
}

/// Tries to unmount every block device's file system, newest first. Returns the first error.
fn unmount_devices() -> io::Result<()> {
    let table = fs::read("/proc/self/mounts")?;
    let mut result = Ok(());
    for line in table.rsplit(|&byte| byte == b'\n') {
        if line.starts_with(b"/dev/")
            && let Some(target) = line.split(|&byte| byte == b' ').nth(1)
        {
            let unmounted = unmount(&unescape_mount_path(target)[..], UnmountFlags::empty());
            result = result.and(unmounted);
        }
    }
    Ok(result?)
}

/// Decodes the mount table's three-digit octal escapes of space, tab, newline and backslash.
fn unescape_mount_path(mut escaped: &[u8]) -> Vec<u8> {
    let mut path = Vec::new();
    loop {
        let (byte, rest) = match escaped {
            [b'\\', high, middle, low, rest @ ..] => {
                ((high & 3) << 6 | (middle & 7) << 3 | low & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return path,
        };
        path.push(byte);
        escaped = rest;
    }
}
