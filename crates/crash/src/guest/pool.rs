//! Dispatches each check to a sandbox on the host or to a guest, and runs checks in parallel.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pcmdimm_guest::MachineFactory;

use super::checker::GuestChecker;
use super::host::{HostChecker, Sandbox};
use super::timeout::{AdaptiveTimeout, DEFAULT_MIN_TIMEOUT};
use super::{build_shell_command, lock};
use crate::check::FailureKind;
use crate::{
    Campaign, CheckFailure, CheckResult, Checker, CrashImage, CrashState, Error, Recording,
    StoreHistory,
};

/// The number of crash images that each job prefetches at a time.
const HOST_PREFETCH_DEPTH: usize = 12;
const GUEST_PREFETCH_DEPTH: usize = 2;
/// The minimum timeout on the host, if a guest will confirm the failure.
const MIN_HOST_TIMEOUT: Duration = Duration::from_secs(2);

/// Where a checker runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckLocation {
    /// On the host where possible, with a guest to confirm each failure.
    Auto,
    /// Only on the host.
    Host,
    /// Only in a guest.
    Guest,
}

pub(crate) struct CheckerConfig {
    /// The shell script, which runs in `directory`.
    pub script: OsString,
    pub directory: PathBuf,
    pub machine_factory: MachineFactory,
    pub location: CheckLocation,
    /// The number of parallel checks. The default is all cores on the host, and one guest.
    pub job_count: Option<usize>,
    /// Overrides the adaptive timeout.
    pub timeout: Option<Duration>,
}

/// A [`Checker`] that runs a shell script on the host or in guests.
pub(crate) struct CheckerPool {
    config: CheckerConfig,
    /// There is at least one.
    guests: Vec<Mutex<GuestChecker>>,
    host: Option<HostChecker>,
    host_job_count: usize,
    pub host_run_count: AtomicUsize,
    pub guest_run_count: AtomicUsize,
    /// Once this is set, every check fails with [`Error::Interrupted`]. It can be replaced only
    /// before the first round.
    pub interrupt_flag: Arc<AtomicBool>,
}

impl CheckerPool {
    pub(crate) fn new(config: CheckerConfig) -> Result<Self, Error> {
        let mut guests = Vec::new();
        for _ in 0..config.job_count.unwrap_or(1).max(1) {
            let command = build_shell_command(&[], &config.script, &config.directory);
            guests.push(
                GuestChecker::new(command, config.machine_factory.clone(), config.timeout)?.into(),
            );
        }
        let core_count = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self {
            host_job_count: config.job_count.unwrap_or(core_count).max(1),
            config,
            guests,
            host: None,
            host_run_count: 0.into(),
            guest_run_count: 0.into(),
            interrupt_flag: Arc::default(),
        })
    }

    pub(crate) fn ensure_not_interrupted(&self) -> Result<(), Error> {
        if self.interrupt_flag.load(Relaxed) {
            return Err(Error::Interrupted);
        }
        Ok(())
    }

    /// Returns the timeout of the next check in a guest.
    pub(crate) fn get_guest_timeout(&self) -> Duration {
        lock(&self.guests[0]).get_timeout()
    }

    /// Configures all guests for `recording`, and boots the first. The others boot on demand.
    pub(crate) fn prepare_guests(&mut self, recording: &Recording) -> Result<(), Error> {
        for guest in &self.guests {
            lock(guest).configure_for(recording)?;
        }
        lock(&self.guests[0]).ensure_booted(&recording.base)
    }

    /// Prepares to check crash images of `history`, and decides whether the host can check them.
    pub(crate) fn start_round(&mut self, history: &StoreHistory) -> Result<(), Error> {
        self.prepare_guests(history.recording)?;
        if self.config.location == CheckLocation::Guest {
            return Ok(());
        }
        let is_auto = self.config.location == CheckLocation::Auto;
        let is_first_round = self.host.is_none();
        let mut host = match self.host.take() {
            Some(host) => host,
            None => match self.create_host_checker()? {
                Ok(host) => host,
                Err(reason) => return self.fall_back_to_guest(&reason),
            },
        };
        let initial = CrashImage::new(&history.recording.base, &[]);
        let last = history.build_image(&CrashState::new(history.get_final_point(), []));
        let references: &[&CrashImage] = if is_auto { &[&initial, &last] } else { &[] };
        if !host.reset(references, &self.guests[0])? {
            return self.fall_back_to_guest("far memory's files cannot be copied out faithfully");
        }
        self.host = Some(host);
        if is_first_round && is_auto {
            self.compare_host_with_guest(&last)?;
        }
        Ok(())
    }

    /// Checks `image` on the host and in a guest, and sends all further checks to guests if only
    /// one of the two passes. A timeout on the host is not a disagreement.
    fn compare_host_with_guest(&mut self, image: &CrashImage) -> Result<(), Error> {
        match self.check_on_host(image)? {
            Some(CheckResult::Passed) if self.check_in_guest(0, image)? != CheckResult::Passed => {
                self.fall_back_to_guest("the checker passes there what it fails in a guest")
            }
            Some(CheckResult::Failed(failure)) => self.confirm(image, failure).map(drop),
            _ => Ok(()),
        }
    }

    /// Returns how many crash images to pass to [`prefetch_results`](Self::prefetch_results).
    pub(crate) fn get_batch_size(&self) -> usize {
        match (&self.host, self.guests.len()) {
            (Some(_), _) => HOST_PREFETCH_DEPTH * self.host_job_count,
            (None, 1) => 1,
            (None, guest_count) => GUEST_PREFETCH_DEPTH * guest_count,
        }
    }

    /// Checks the crash images at `indices` in parallel, and caches the results in `campaign`.
    /// While the host is in use, confirmations and images that need a guest are left to run alone,
    /// later. Does nothing if there is only one job.
    pub(crate) fn prefetch_results(
        &self,
        campaign: &mut Campaign,
        indices: &[usize],
    ) -> Result<(), Error> {
        let job_count = if self.host.is_some() {
            self.host_job_count
        } else {
            self.guests.len()
        };
        if job_count == 1 {
            return Ok(());
        }
        let plan = campaign.plan;
        let next = AtomicUsize::new(0);
        let run_job = |job: usize| {
            let mut results = Vec::new();
            while let Some(&index) = indices.get(next.fetch_add(1, Relaxed)) {
                let image = plan.history.build_image(&plan.get_state(index));
                let result = match self.host {
                    Some(_) => self.check_on_host(&image)?,
                    None => Some(self.check_in_guest(job, &image)?),
                };
                results.extend(result.map(|result| (index, result)));
            }
            Ok::<_, Error>(results)
        };
        std::thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..job_count).map(|job| scope.spawn(move || run_job(job))));
            for thread in threads {
                let results = thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                for (index, result) in results {
                    campaign.cache_estimate(index, result);
                }
            }
            Ok(())
        })
    }

    /// Creates a checker that needs no guest. The inner error is the reason why the host cannot
    /// check crash images.
    fn create_host_checker(&self) -> Result<Result<HostChecker, String>, Error> {
        let namespace = lock(&self.guests[0]).get_namespace();
        if !namespace.is_some_and(|namespace| namespace.has_ext4()) {
            return Ok(Err("far memory holds no ext4 file system".into()));
        }
        let config = &self.config;
        let minimum = match config.location {
            CheckLocation::Auto => MIN_HOST_TIMEOUT,
            _ => DEFAULT_MIN_TIMEOUT,
        };
        let timeout = AdaptiveTimeout::new(config.timeout, minimum);
        let machine = (config.machine_factory)()
            .map_err(Error::MachineFactory)?
            .machine;
        let sandbox =
            Sandbox::for_machine(&machine, &config.directory, self.interrupt_flag.clone());
        self.ensure_not_interrupted()?;
        Ok(sandbox.map(|sandbox| HostChecker::new(sandbox, config.script.clone(), timeout)))
    }

    /// Sends all further checks to guests. Fails with `reason` if only the host is allowed.
    fn fall_back_to_guest(&mut self, reason: &str) -> Result<(), Error> {
        if self.config.location == CheckLocation::Host {
            return Err(Error::HostCheckUnavailable(reason.into()));
        }
        log::warn!("images are checked in a guest, which is slower than the host, since {reason}");
        self.host = None;
        self.config.location = CheckLocation::Guest;
        Ok(())
    }

    /// Checks `image` in the host's sandbox. Returns `None` if the host is not in use or `image`
    /// needs a guest. With `CheckLocation::Auto`, a failure is marked as an estimate to be
    /// confirmed.
    fn check_on_host(&self, image: &CrashImage) -> Result<Option<CheckResult>, Error> {
        let mut result = match &self.host {
            Some(host) => host.check_image(image, &self.guests[0])?,
            None => None,
        };
        // An interrupt kills the check, so its result is not valid.
        self.ensure_not_interrupted()?;
        self.host_run_count
            .fetch_add(result.is_some().into(), Relaxed);
        if let Some(CheckResult::Failed(failure)) = &mut result {
            failure.is_estimate = self.config.location == CheckLocation::Auto;
        }
        Ok(result)
    }

    /// Checks `image` in the guest at `guest_index`. Fails if only the host is allowed, or after an
    /// interrupt.
    fn check_in_guest(&self, guest_index: usize, image: &CrashImage) -> Result<CheckResult, Error> {
        if self.config.location == CheckLocation::Host {
            let reason = "an image's files cannot be copied out";
            return Err(Error::HostCheckUnavailable(reason.into()));
        }
        self.ensure_not_interrupted()?;
        self.guest_run_count.fetch_add(1, Relaxed);
        lock(&self.guests[guest_index]).check_image(image)
    }
}

impl Checker for CheckerPool {
    fn check(&mut self, image: &CrashImage) -> Result<CheckResult, Error> {
        match self.estimate(image)? {
            CheckResult::Failed(failure) if failure.is_estimate => self.confirm(image, failure),
            result => Ok(result),
        }
    }

    fn estimate(&mut self, image: &CrashImage) -> Result<CheckResult, Error> {
        self.check_on_host(image)?
            .map_or_else(|| self.check_in_guest(0, image), Ok)
    }

    /// Checks `image` again in a guest. If it passes there and `estimate` was not a timeout, all
    /// further checks go to guests.
    fn confirm(
        &mut self,
        image: &CrashImage,
        estimate: CheckFailure,
    ) -> Result<CheckResult, Error> {
        let result = self.check_in_guest(0, image)?;
        // A timeout on the host is not a disagreement, because the host may have been busy.
        if result == CheckResult::Passed
            && self.host.is_some()
            && estimate.kind != FailureKind::Hung
        {
            self.fall_back_to_guest(&format!(
                "there {estimate}\non an image that passes in a guest"
            ))?;
        }
        Ok(result)
    }
}
