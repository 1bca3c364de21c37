//! Runs a command on successive crash images, in a guest that is reused.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use pcmdimm_guest::pmem::Namespace;
use pcmdimm_guest::symbols::relay::{self, FileEntry};
use pcmdimm_guest::{Error as GuestError, Guest, GuestCommand, MachineFactory, Streams};
use rustix::fs::{MemfdFlags, memfd_create};

use super::timeout::{AdaptiveTimeout, DEFAULT_MIN_TIMEOUT, KILL_GRACE_PERIOD, run_with_timeout};
use super::{
    OutputTail, PROGRESS_PATH, PROGRESS_VARIABLE, describe_guest_failure, detect_namespace,
    load_image,
};
use crate::check::FailureKind;
use crate::recording::Pages;
use crate::{CheckResult, CrashImage, Error, Recording};

/// Checks crash images with a command in a guest. It boots a new guest if an image ends the current
/// one.
pub(super) struct GuestChecker {
    /// The running guest, and the namespace that it booted with.
    guest: Option<(Guest, Namespace)>,
    machine_factory: MachineFactory,
    command: GuestCommand,
    far_memory: File,
    far_memory_size: u64,
    eadr: bool,
    timeout: AdaptiveTimeout,
}

impl GuestChecker {
    /// Creates a checker that runs `command`, without booting a guest yet. If `timeout` is `None`,
    /// the timeout adapts to the longest check so far.
    pub(super) fn new(
        command: GuestCommand,
        machine_factory: MachineFactory,
        timeout: Option<Duration>,
    ) -> io::Result<Self> {
        Ok(Self {
            guest: None,
            machine_factory,
            command: command.env(PROGRESS_VARIABLE, PROGRESS_PATH),
            far_memory: memfd_create("pcmdimm-crash", MemfdFlags::CLOEXEC)?.into(),
            far_memory_size: 0,
            eadr: false,
            timeout: AdaptiveTimeout::new(timeout, DEFAULT_MIN_TIMEOUT),
        })
    }

    /// Adopts the memory size and eADR setting of `recording`. If either changes, the running guest
    /// is killed.
    pub(super) fn configure_for(&mut self, recording: &Recording) -> io::Result<()> {
        if self.far_memory_size != recording.size || self.eadr != recording.eadr {
            self.guest = None;
            self.far_memory_size = recording.size;
            self.eadr = recording.eadr;
            self.far_memory.set_len(recording.size)?;
        }
        Ok(())
    }

    /// Loads `base` into far memory, and boots a guest unless one is running with its namespace.
    pub(super) fn ensure_booted(&mut self, base: &Pages) -> Result<(), Error> {
        load_image(
            &self.far_memory,
            self.far_memory_size,
            &CrashImage::new(base, &[]),
        )?;
        let namespace = detect_namespace(&mut self.far_memory)?;
        if self.get_namespace() == Some(namespace) {
            return Ok(());
        }
        self.guest = None;
        let path = format!(
            "/proc/{}/fd/{}",
            std::process::id(),
            self.far_memory.as_raw_fd()
        );
        let machine = (self.machine_factory)()
            .map_err(Error::MachineFactory)?
            .machine;
        let mut guest = machine.eadr(self.eadr).far_memory(path, namespace).boot()?;
        guest.write_file(relay::PATH, relay::PROGRAM)?;
        guest.unmount_devices()?;
        self.guest = Some((guest, namespace));
        Ok(())
    }

    /// Returns the timeout of the next check.
    pub(super) fn get_timeout(&self) -> Duration {
        self.timeout.current_timeout()
    }

    /// Returns the namespace that the running guest booted with.
    pub(super) fn get_namespace(&self) -> Option<Namespace> {
        self.guest.as_ref().map(|(_, namespace)| *namespace)
    }

    /// Returns the files of `image`, or `None` if it cannot be mounted or listed.
    pub(super) fn list_files(
        &mut self,
        image: &CrashImage,
    ) -> Result<Option<Vec<FileEntry>>, Error> {
        let (files, _) = self.with_mounted_image(image, relay::list_files)?;
        Ok(files.ok().flatten())
    }

    /// Loads `image` into far memory, mounts its ext4 file system if any, calls `work`, and
    /// unmounts. Returns the result and whether it timed out. Boots a guest if none is running, and
    /// discards the guest unless it unmounted in time.
    fn with_mounted_image<T>(
        &mut self,
        image: &CrashImage,
        work: impl FnOnce(&mut Guest, Namespace) -> Result<T, GuestError>,
    ) -> Result<(Result<T, GuestError>, bool), Error> {
        if self.guest.is_none() {
            self.ensure_booted(image.base())?;
        }
        load_image(&self.far_memory, self.far_memory_size, image)?;
        let (mut guest, namespace) = self.guest.take().expect("a guest has been booted");
        let start = Instant::now();
        let timeout = self.get_timeout();
        let mut is_unmounted = false;
        let (result, has_timed_out) = run_with_timeout(timeout, guest.get_handle(), || {
            if namespace.has_ext4() {
                guest.mount_pmem()?;
            }
            log::trace!("mounted after {:?}", start.elapsed());
            let value = work(&mut guest, namespace)?;
            log::trace!("done after {:?}", start.elapsed());
            is_unmounted = guest.unmount_devices()?;
            Ok(value)
        });
        log::trace!("unmounted after {:?}", start.elapsed());
        // The next crash image must not be loaded under a mounted file system, or into a killed
        // guest.
        if is_unmounted && start.elapsed() < timeout + KILL_GRACE_PERIOD {
            self.guest = Some((guest, namespace));
        }
        Ok((result, has_timed_out))
    }

    /// Runs the checker on `image` in the guest. A timeout or a failure of the guest, such as a
    /// panic, is a failed check and not an error.
    pub(super) fn check_image(&mut self, image: &CrashImage) -> Result<CheckResult, Error> {
        let mut stdout = OutputTail::default();
        let mut stderr = OutputTail::default();
        let command = self.command.clone();
        let (result, has_timed_out) = self.with_mounted_image(image, |guest, _| {
            let start = Instant::now();
            guest.write_file(PROGRESS_PATH, image.progress())?;
            let status = guest.run(&command, Streams::new(&mut stdout, &mut stderr))?;
            Ok((status, start.elapsed()))
        })?;
        let output = stdout.concat(stderr);
        match result {
            // Status 0 passes even if the timeout expired at the same moment.
            Ok((1.., _)) | Err(_) if has_timed_out => {
                Ok(CheckResult::from_failure(FailureKind::Hung, &output))
            }
            Ok((status, elapsed)) => {
                self.timeout.record_duration(elapsed);
                Ok(CheckResult::from_exit_status(status, &output))
            }
            Err(GuestError::GuestFailed { reason, console }) => Ok(CheckResult::Failed(
                describe_guest_failure(reason, &console),
            )),
            Err(error) => Err(error.into()),
        }
    }
}
