//! Runs a command on the host under bubblewrap, with the same view of files as in a guest.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pcmdimm_guest::pmem::MOUNT_POINT;
use pcmdimm_guest::{Machine, find_tool};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use tempfile::TempDir;

use super::super::PROGRESS_PATH;
use super::super::{OutputTail, PROGRESS_VARIABLE};
use super::mounts::{MountBuilder, Shares};
use super::seccomp::build_filter;

/// Removes network access, the host's processes and all capabilities.
const CONFINEMENT: &str = "--unshare-all --unshare-user --uid 0 --gid 0 --cap-drop ALL --new-session \
    --die-with-parent --hostname pcmdimm --seccomp 0";
/// These come last, once bubblewrap has made every mount point.
const READ_ONLY_REMOUNTS: &str = "--remount-ro /dev --remount-ro /proc --remount-ro /";
/// The first two make PMDK use its code paths for persistent memory.
const VARIABLES: [(&str, &str); 3] = [
    ("PMEM_IS_PMEM_FORCE", "1"),
    ("PMEM2_FORCE_GRANULARITY", "cache_line"),
    (PROGRESS_VARIABLE, PROGRESS_PATH),
];
const PROBE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often a running check tests the interrupt flag.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The temporary files of one check.
pub(crate) struct CheckDirectory(TempDir);

impl CheckDirectory {
    /// Creates a temporary directory, in `/dev/shm` if possible, with a progress file that contains
    /// `progress`, the workload's output before the crash.
    pub(crate) fn new(progress: &[u8]) -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder
            .prefix("pcmdimm-")
            .permissions(Permissions::from_mode(0o700));
        let directory = Self(
            builder
                .tempdir_in("/dev/shm")
                .or_else(|_| builder.tempdir())?,
        );
        fs::create_dir(directory.get_files_path())?;
        fs::create_dir(directory.get_empty_path())?;
        fs::write(directory.get_progress_path(), progress)?;
        Ok(directory)
    }

    /// The directory that the checker sees at the mount point.
    pub(crate) fn get_files_path(&self) -> PathBuf {
        self.0.path().join("files")
    }

    /// Returns the empty directory that serves as the second layer of read-only overlays.
    fn get_empty_path(&self) -> PathBuf {
        self.0.path().join("empty")
    }

    fn get_progress_path(&self) -> PathBuf {
        self.0.path().join("progress")
    }
}

pub(crate) struct Sandbox {
    program: PathBuf,
    filter: Vec<u8>,
    shares: Shares,
    directory: PathBuf,
    /// The limit on the data segment, in bytes.
    memory_limit: u64,
    /// Kills a running check when it is set.
    interrupted: Arc<AtomicBool>,
}

impl Sandbox {
    /// Creates a sandbox with the shares and RAM size of `machine`, or returns why it cannot.
    pub(crate) fn for_machine(
        machine: &Machine,
        directory: &Path,
        interrupted: Arc<AtomicBool>,
    ) -> Result<Self, String> {
        let shares = Shares {
            writable: machine.shares().map(Path::to_owned).collect(),
            read_only: machine.read_only_working_directory().map(Path::to_owned),
        };
        Self::new(shares, directory, machine.ram_size(), interrupted)
    }

    /// Creates a sandbox whose scripts run in `directory` with a data segment of at most
    /// `memory_limit` bytes, and tests it with an empty script. The error says why it is unusable.
    fn new(
        shares: Shares,
        directory: &Path,
        memory_limit: u64,
        interrupted: Arc<AtomicBool>,
    ) -> Result<Self, String> {
        let sandbox = Self {
            program: find_tool("bwrap").ok_or("bubblewrap is not installed")?,
            filter: build_filter().map_err(|error| error.to_string())?,
            shares,
            directory: directory.into(),
            memory_limit,
            interrupted,
        };
        match CheckDirectory::new(&[])
            .and_then(|directory| sandbox.run_script(":".as_ref(), &directory, PROBE_TIMEOUT))
        {
            Ok((Some(0), _)) => Ok(sandbox),
            Ok((_, output)) => Err(format!(
                "bubblewrap, which must be 0.11 or later, fails ({})",
                String::from_utf8_lossy(&output).trim()
            )),
            Err(error) => Err(format!("bubblewrap does not start ({error})")),
        }
    }

    /// Runs `script` on the files of `check`. Returns its status, or `None` if it timed out or was
    /// interrupted, and the end of its output.
    pub(crate) fn run_script(
        &self,
        script: &OsStr,
        check: &CheckDirectory,
        timeout: Duration,
    ) -> io::Result<(Option<u8>, Vec<u8>)> {
        let mut filter = File::from(memfd_create("pcmdimm-filter", MemfdFlags::CLOEXEC)?);
        filter
            .write_all(&self.filter)
            .and_then(|()| filter.rewind())?;
        let mut command = Command::new(&self.program);
        command.args(CONFINEMENT.split_whitespace());
        MountBuilder::new(&mut command, &self.shares, &check.get_empty_path())?.add_all_mounts();
        command
            .arg("--bind")
            .arg(check.get_files_path())
            .arg(MOUNT_POINT);
        command
            .arg("--ro-bind")
            .arg(check.get_progress_path())
            .arg(PROGRESS_PATH);
        command.args(READ_ONLY_REMOUNTS.split_whitespace());
        let wrapper = format!(
            "ulimit -c 0; ulimit -d {}; exec /bin/sh -c \"$0\" </dev/null",
            self.memory_limit >> 10
        );
        command
            .arg("--chdir")
            .arg(&self.directory)
            .args(["/bin/sh", "-c", &wrapper])
            .arg(script);
        let variables: Vec<(OsString, OsString)> = pcmdimm_guest::GuestCommand::new("")
            .inherit_env()
            .into_env_vars()
            .collect();
        command.env_clear().envs(variables).envs(VARIABLES);

        let mut child = command
            .stdin(filter)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let result = read_outputs(&mut child, Instant::now() + timeout, &self.interrupted);
        if !matches!(result, Ok((_, true))) {
            child.kill()?;
        }
        let status = child.wait()?.code().map_or(u8::MAX, |code| code as u8);
        let (output, has_finished) = result?;
        Ok((has_finished.then_some(status), output))
    }
}

/// Reads the outputs of `child` until it closes them, `deadline` passes or `interrupted` is set.
/// Returns the last bytes of both, and whether they were closed.
fn read_outputs(
    child: &mut Child,
    deadline: Instant,
    interrupted: &AtomicBool,
) -> io::Result<(Vec<u8>, bool)> {
    let stdout = child.stdout.take().map(OwnedFd::from);
    let stderr = child.stderr.take().map(OwnedFd::from);
    let mut pipes = [stdout, stderr].map(|pipe| pipe.map(File::from));
    let mut tails = <[OutputTail; 2]>::default();
    while let Some(remaining) = deadline.checked_duration_since(Instant::now())
        && pipes.iter().any(Option::is_some)
        && !interrupted.load(Relaxed)
    {
        let open_pipes = pipes.iter().flatten();
        let mut descriptors =
            Vec::from_iter(open_pipes.map(|pipe| PollFd::new(pipe, PollFlags::IN)));
        let timeout = Timespec::try_from(remaining.min(POLL_INTERVAL)).ok();
        rustix::io::retry_on_intr(|| poll(&mut descriptors, timeout.as_ref()))?;
        let events: Vec<_> = descriptors.iter().map(PollFd::revents).collect();
        let mut events = events.into_iter();
        for (pipe, tail) in pipes.iter_mut().zip(&mut tails) {
            if let Some(reader) = pipe
                && events.next().is_some_and(|flags| !flags.is_empty())
            {
                let mut bytes = [0; 4096];
                match reader.read(&mut bytes)? {
                    0 => *pipe = None,
                    len => tail.write_all(&bytes[..len])?,
                }
            }
        }
    }
    let [stdout, stderr] = tails;
    Ok((stdout.concat(stderr), pipes.iter().all(Option::is_none)))
}

#[cfg(test)]
mod tests;
