//! The public API of the model.

mod aging;
mod latencies;

use std::fmt;
use std::ops::Range;

use pcmdimm_media::scheduler::Scheduler;
use pcmdimm_media::{ConfigError, MemoryStorage, Storage, check_setting};
use pcmdimm_units::Time;

use crate::data_path::DataPath;
use crate::module::Module;
use crate::transfer::AccessContext;
use crate::{
    BackupStatus, CacheMode, Completion, Config, Credits, Leveller, LogEntry, ModelStatistics,
    RecordError, Region, Request, RequestId, SaveReport, Status, StickyRegister, SubmitError,
};

/// The reason why a module cannot be switched on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A setting is invalid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The storage holds an unreadable record. Nothing was written to the storage.
    #[error(transparent)]
    Record(#[from] RecordError),
}

/// A memory module in virtual time, whose bytes are stored in `S`.
///
/// Time never runs backwards: a `now` argument that is earlier than [`now`](Self::now) means the
/// current time.
pub struct Controller<S: Storage = MemoryStorage> {
    module: Module,
    storage: S,
}

impl<S: Storage> Controller<S> {
    /// Switches a module on, at time zero.
    ///
    /// If `storage` was used before, the module resumes from its last checkpoint. The `near`
    /// settings may differ from the previous ones only if the module was switched off.
    pub fn new(config: Config, mut storage: S) -> Result<Self, OpenError> {
        let module = Module::new(config, &mut storage)?;
        Ok(Self { module, storage })
    }

    /// The module's settings.
    pub fn config(&self) -> &Config {
        &self.module.config
    }

    /// The addresses that belong to `region`.
    pub fn region_range(&self, region: Region) -> Range<u64> {
        self.module
            .system
            .data_path
            .decode_table
            .region_range(region)
    }

    /// The current virtual time.
    #[inline]
    pub fn now(&self) -> Time {
        self.module.system.timing.now
    }

    /// Advances to `now`, and submits `request`.
    ///
    /// After [`SubmitError::Busy`], call [`wait`](Self::wait), take the completions and try again.
    #[inline(always)]
    pub fn submit(&mut self, now: Time, request: Request<'_>) -> Result<RequestId, SubmitError> {
        self.module.submit_request(&mut self.storage, now, &request)
    }

    /// The time of the next event, or `None` if the module is idle. Not every event completes a
    /// request.
    #[inline]
    pub fn next_event_time(&self) -> Option<Time> {
        self.module.system.timing.next_event_time()
    }

    /// Processes all events up to `now`, and makes that the current time.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        self.module.system.advance_to(&mut self.storage, now);
    }

    /// Advances until a request completes or a credit is freed. If neither happens, it runs until
    /// the module is idle and returns false.
    #[inline(always)]
    pub fn wait(&mut self) -> bool {
        self.module
            .system
            .run_until_wakeup(&mut self.storage, Time::MAX)
    }

    /// Advances until a request completes, a credit is freed, or the time is `limit`.
    pub fn wait_until(&mut self, limit: Time) {
        self.module
            .system
            .advance_until_wakeup(&mut self.storage, limit);
    }

    /// Prefetches the model's state for `address` into the host processor's cache, ahead of a
    /// request for that line. It changes no result.
    #[inline(always)]
    pub fn prefetch_line_state(&self, address: u64) {
        self.module
            .system
            .data_path
            .near
            .prefetch_line_tags(address);
    }

    /// Prefetches the model's state for a request of a page or more at `address` into the host
    /// processor's cache. It changes no result. Call it two requests ahead.
    #[inline]
    pub fn prefetch_page_state(&mut self, address: u64, is_read: bool) {
        self.module
            .prefetch_page_state(&mut self.storage, address, is_read);
    }

    /// Takes the oldest completion, which frees its ID and its credit.
    #[inline(always)]
    pub fn take_completion(&mut self) -> Option<Completion> {
        self.module.system.timing.take_completion()
    }

    /// Advances until no event is left.
    pub fn run_until_idle(&mut self) {
        self.module.system.run_until_idle(&mut self.storage);
    }

    /// Advances until no event is left, and then until no past access can delay a later request.
    pub fn run_until_quiescent(&mut self) {
        self.module.system.run_until_quiescent(&mut self.storage);
    }

    /// Submits `request` as soon as a credit is free, and advances until it completes.
    ///
    /// The completions of other requests stay queued. The result is [`SubmitError::Busy`] only if
    /// those hold every credit.
    pub fn execute(&mut self, request: Request<'_>) -> Result<Completion, SubmitError> {
        let id = loop {
            match self.submit(self.now(), request) {
                Err(SubmitError::Busy) if self.wait() => {}
                result => break result?,
            }
        };
        loop {
            if let Some(completion) = self.module.system.timing.take_completion_of(id) {
                return Ok(completion);
            }
            if !self.wait() {
                return Err(SubmitError::Busy);
            }
        }
    }

    /// The free IDs and credits of each channel.
    pub fn credits(&self) -> &[Credits] {
        self.module.system.timing.transactions.credits()
    }

    /// Reads any region without time, energy or statistics. Poisoned lines read as zeros.
    pub fn read_untimed(&mut self, address: u64, buffer: &mut [u8]) -> Result<Status, SubmitError> {
        let region = self.find_privileged_region(address, buffer.len())?;
        let result =
            self.run_in_background(|path, cx| path.read_untimed(cx, address, buffer, region));
        Ok(result.into())
    }

    /// Writes any region durably, without time, energy, wear or statistics.
    pub fn write_untimed(&mut self, address: u64, data: &[u8]) -> Result<Status, SubmitError> {
        let region = self.find_privileged_region(address, data.len())?;
        let backup = &mut self.module.backup;
        backup.record_write(&mut self.storage, address, data.len() as u64);
        let result =
            self.run_in_background(|path, cx| path.write_untimed(cx, address, data, region));
        Ok(result.into())
    }

    /// Makes the far region read as zeros, without time, energy, wear or statistics.
    pub fn erase_far_region(&mut self) {
        for range in self.written_ranges(Region::Far) {
            let discard = Request::discard(range.start, range.end - range.start);
            self.module
                .backup
                .record_request(&mut self.storage, &discard);
            self.run_in_background(|path, cx| path.discard_range(cx, range, Region::Far));
        }
    }

    /// Sets the cache mode of `range`, which is whole 4 KiB pages, until the module is switched
    /// off. The cached blocks of `range` are written back in the background.
    pub fn set_mode(&mut self, range: Range<u64>, mode: CacheMode) -> Result<(), ConfigError> {
        self.module.set_mode(&mut self.storage, range, mode)
    }

    /// Replaces the policy of the `scheduler` settings with a custom one.
    pub fn set_scheduler(&mut self, scheduler: impl Scheduler + 'static) {
        let media = &mut self.module.system.timing.media;
        media.set_scheduler(Box::new(scheduler));
    }

    /// Replaces hot/cold swapping with a custom policy. `wear.leveling` must be `hot-cold`, because
    /// the policy uses that leveller's indirection table.
    pub fn set_leveller(&mut self, leveller: impl Leveller + 'static) -> Result<(), ConfigError> {
        let block_map = &mut self.module.system.data_path.far.block_map;
        check_setting(
            block_map.set_custom_leveler(Box::new(leveller)),
            "wear.leveling",
            self.config().wear.leveling,
            "hot-cold with a custom leveller",
        )
    }

    /// Calls `observer` for each written line that reaches the cells. Its arguments are the line's
    /// address, the number of lines that the write wears, and whether the line is the first of a
    /// partially written row.
    pub fn set_wear_observer(
        &mut self,
        observer: impl FnMut(u64, u32, bool) + Send + Sync + 'static,
    ) {
        self.module.system.wear_observer = Some(Box::new(observer));
    }

    /// Omits this run's lifetime estimate from the statistics and the storage, for a caller whose
    /// clock is not modelled time. Wear is still counted.
    pub fn disable_lifetime_estimate(&mut self) {
        self.module.system.data_path.far.estimates_lifetime = false;
    }

    /// Causes a link error now: the links retrain, and every outstanding request is replayed.
    pub fn inject_link_error(&mut self) {
        self.module.system.timing.handle_link_error();
    }

    /// Takes the entries that were logged since the last call. The first call enables the log,
    /// which grows without limit until it is taken.
    pub fn take_log(&mut self) -> Vec<LogEntry> {
        self.module.system.timing.take_log()
    }

    /// The statistics since the controller was created or [reset](Self::reset_statistics).
    pub fn statistics(&self) -> ModelStatistics {
        self.module.collect_statistics()
    }

    /// Resets the statistics, as after a warm-up. Wear is retained. The new statistics exclude the
    /// requests now in flight, and the write-back at switch-off of the data that is dirty now.
    pub fn reset_statistics(&mut self) {
        self.module.reset_statistics(&mut self.storage);
    }

    /// Writes all state to the storage, including dirty near memory. Another controller can resume
    /// only from a checkpoint.
    pub fn write_checkpoint(&mut self) {
        self.module.write_checkpoint(&mut self.storage);
    }

    /// Shuts down cleanly: finishes every request, writes near memory back and writes a checkpoint.
    /// The next request finds the module switched on again.
    pub fn shut_down(&mut self) {
        self.shut_down_without_checkpoint();
        self.write_checkpoint();
    }

    /// Like [`shut_down`](Self::shut_down), for a storage that is about to be dropped.
    pub fn shut_down_without_checkpoint(&mut self) {
        self.module.shut_down(&mut self.storage);
    }

    /// Cuts the power, and writes a checkpoint. Writes outside the persistence domain are lost, a
    /// row that is being programmed may be torn between its lines, and requests in flight never
    /// complete. The next request finds the module switched on again.
    pub fn power_cut(&mut self) {
        self.module.cut_power(&mut self.storage);
        self.write_checkpoint();
    }

    /// Saves volatile memory now, on mains power. Requests continue meanwhile.
    pub fn save_to_flash(&mut self) -> SaveReport {
        let Module { backup, system, .. } = &mut self.module;
        backup.save_on_request(system, &mut self.storage)
    }

    /// The results of the last save and the last restore.
    pub fn backup_status(&self) -> &BackupStatus {
        self.module.backup.status()
    }

    /// The value of a sticky register, to read or change.
    pub fn sticky_register_mut(&mut self, register: StickyRegister) -> &mut u32 {
        self.module.backup.register_mut(register)
    }

    /// The ranges of `region` that were ever written, in whole 4 KiB pages. The rest reads as
    /// zeros.
    pub fn written_ranges(&mut self, region: Region) -> Vec<Range<u64>> {
        let range = self.region_range(region);
        self.module
            .backup
            .written_pages()
            .find_ranges(&mut self.storage, range)
    }

    /// The underlying storage.
    pub fn storage(&self) -> &S {
        &self.storage
    }

    /// The underlying storage. The spaces below 128 are reserved for the controller.
    #[inline]
    pub fn storage_mut(&mut self) -> &mut S {
        &mut self.storage
    }

    /// Returns the storage, whose contents are as of the last checkpoint or later.
    pub fn into_storage(self) -> S {
        self.storage
    }

    /// Returns the region that contains `len` bytes from `address`, which may be a privileged one.
    fn find_privileged_region(&self, address: u64, len: usize) -> Result<Region, SubmitError> {
        let decode_table = &self.module.system.data_path.decode_table;
        decode_table.find_region(address, len as u64, true)
    }

    /// Runs `work` on the data path synchronously, on behalf of no request, and returns its result.
    fn run_in_background<T>(
        &mut self,
        work: impl FnOnce(&mut DataPath, &mut AccessContext) -> T,
    ) -> T {
        self.module
            .system
            .run_in_background(&mut self.storage, work)
    }
}

impl<S: Storage> fmt::Debug for Controller<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller")
            .field("now", &self.now())
            .finish_non_exhaustive()
    }
}
