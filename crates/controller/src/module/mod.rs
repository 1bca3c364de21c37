//! A whole module: accepts requests, and coordinates its parts when the power goes on and off.
//!
//! Unlike `Controller`, [`Module`] is not generic over the storage, so it is compiled only once.

mod power;
mod prefetch;
mod snapshot;
mod uptime;

use std::ops::Range;

use pcmdimm_media::{ConfigError, Interleave, Media, Storage};
use pcmdimm_units::Time;

use crate::backlog::Backlog;
use crate::backup::{Backup, PowerCut};
use crate::data_path::{DataPath, Route};
use crate::system::MemorySystem;
use crate::timing::TimingModel;
use crate::transfer::{AccessContext, PoisonedLine, TransferResult};
use crate::undo_log::UNDO_PAGES;
use crate::{
    CacheMode, Config, Kind, ModeRange, ModelStatistics, OpenError, Request, RequestId,
    SpeculationPolicy, Status, SubmitError,
};
use prefetch::{PagePrefetcher, UpcomingRequest};
use uptime::Uptime;

pub(crate) struct Module {
    pub config: Config,
    pub system: MemorySystem,
    pub backup: Backup,
    backlog: Backlog,
    uptime: Uptime,
    prefetcher: PagePrefetcher,
    interleave: Interleave,
}

impl From<TransferResult> for Status {
    #[inline]
    fn from(result: TransferResult) -> Self {
        match result {
            Ok(()) => Self::Ok,
            Err(PoisonedLine(address)) => Self::Poisoned { address },
        }
    }
}

impl Module {
    /// Validates `config`, and switches on the module whose state is in `storage`.
    pub(crate) fn new(config: Config, storage: &mut dyn Storage) -> Result<Self, OpenError> {
        config.validate()?;
        let uptime = Uptime::load(storage)?;
        let data_path = DataPath::new(&config, uptime.total_at(Time::ZERO), storage)?;
        let layout = config.media_layout(data_path.far.physical_size());
        let media = Media::new(&config.media, &layout)?;
        let mut system = MemorySystem::new(&config, data_path, media);
        let mut backup = Backup::new(&config, storage)?;
        backup.begin_restore(&mut system.timing, storage);
        Ok(Self {
            config,
            system,
            backup,
            backlog: Backlog::default(),
            uptime,
            prefetcher: PagePrefetcher::default(),
            interleave: layout.to_interleave(),
        })
    }

    /// Validates `request`, advances to `now`, and accepts the request if its channel has a credit.
    /// Otherwise it fails with `SubmitError::Busy`.
    #[inline(always)]
    pub(crate) fn submit_request(
        &mut self,
        storage: &mut dyn Storage,
        now: Time,
        request: &Request,
    ) -> Result<RequestId, SubmitError> {
        let route = self.system.data_path.route_request(request)?;
        self.system.advance_to(storage, now);
        let (channel, _) = self.interleave.split_address(request.address);
        if !self.system.timing.try_acquire_credit(channel, request.kind) {
            return Err(SubmitError::Busy);
        }
        Ok(self.accept_request(storage, request, route, channel))
    }

    /// Moves the bytes of `request`, which has its credit, at once, and sends the plan of its
    /// accesses to the timing model. Returns the ID that it allocates on `channel`.
    #[inline(never)]
    fn accept_request(
        &mut self,
        storage: &mut dyn Storage,
        request: &Request,
        route: Route,
        channel: usize,
    ) -> RequestId {
        let system = &mut self.system;
        let kind = request.kind;
        let now = system.timing.now;
        let TimingModel {
            transactions,
            undo_log,
            counters,
            ..
        } = &mut system.timing;
        let (id, transaction) = transactions.open_transaction(now, channel, request);
        transaction.record.due = counters.record_acceptance(now, request.due);

        let cx = &mut AccessContext::new(storage, undo_log, &mut transaction.plan, now);
        cx.transaction_id = Some(id);
        let result = system
            .data_path
            .execute_request(cx, request, route, &mut transaction.data);
        transaction.status = result.into();
        transaction.is_speculative = kind == Kind::Read
            && match self.config.link.speculative_reads {
                SpeculationPolicy::Never => false,
                SpeculationPolicy::Marked => request.is_speculative,
                SpeculationPolicy::Always => true,
            };

        self.backup.record_request(storage, request);
        self.backlog.record_request(request, &system.data_path.near);
        system.timing.send_request(id);
        system.timing.compact_undo_log_if_full();
        system.drain_write_buffer_if_idle(storage);
        id
    }

    /// Prefetches the model's state for an upcoming request of a page or more at `address` into the
    /// host processor's cache. It changes no result.
    pub(crate) fn prefetch_page_state(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        is_read: bool,
    ) {
        let request = UpcomingRequest { address, is_read };
        self.prefetcher
            .push_request(&mut self.system, storage, request);
    }

    /// Validates `range` and sets its cache mode. Its cached blocks are written back in the
    /// background and invalidated.
    pub(crate) fn set_mode(
        &mut self,
        storage: &mut dyn Storage,
        range: Range<u64>,
        mode: CacheMode,
    ) -> Result<(), ConfigError> {
        ModeRange::new(range.clone(), mode).validate(self.config.capacity())?;
        self.system.run_in_background(storage, |path, cx| {
            path.near.set_mode(cx, &mut path.far, range, mode)
        })?;
        self.system.timing.counters.mode_changes += 1;
        self.system.drain_write_buffer_if_idle(storage);
        Ok(())
    }

    pub(crate) fn collect_statistics(&self) -> ModelStatistics {
        let powered_time = self.uptime.total_at(self.system.timing.now);
        snapshot::collect_statistics(
            &self.config,
            &self.system,
            self.backup.status(),
            powered_time,
        )
    }

    /// Resets the counters of all parts, and records which data is dirty now, so that its
    /// write-back at switch-off is not charged to the new run.
    pub(crate) fn reset_statistics(&mut self, storage: &mut dyn Storage) {
        let DataPath { near, far, .. } = &mut self.system.data_path;
        self.backlog = Backlog::new(near, storage);
        self.system.timing.reset_statistics(&self.config);
        near.reset_statistics();
        far.reset_statistics();
    }

    /// Writes the state of every part to `storage`.
    pub(crate) fn write_checkpoint(&mut self, storage: &mut dyn Storage) {
        let now = self.system.timing.now;
        let DataPath { near, far, .. } = &mut self.system.data_path;
        near.write_checkpoint(storage);
        self.backup.write_checkpoint(storage);
        let projection = far.project_lifetime(&self.config, self.system.timing.elapsed_time());
        far.write_checkpoint(storage, now, projection);
        self.uptime.store(storage, now);
    }

    /// Finishes all requests, writes near memory back, and switches the module off and on again.
    pub(crate) fn shut_down(&mut self, storage: &mut dyn Storage) {
        let system = &mut self.system;
        system.run_until_idle(storage);
        let start_time = system.timing.now;
        system.data_path.far.begin_shutdown();
        let dirty_data = self
            .backlog
            .classify_dirty_data(&mut system.data_path.near, storage);
        power::write_back_dirty_data(system, storage, dirty_data);
        self.backup.save_for_shutdown(system, storage);
        self.cycle_power(storage, start_time);
    }

    /// Loses the writes that are not durable, runs the backup, and switches the module on again.
    pub(crate) fn cut_power(&mut self, storage: &mut dyn Storage) {
        let system = &mut self.system;
        let time = system.timing.now;
        let lost_lines = system.timing.cut_power(self.config.seed);
        system.record_row_writes(storage);
        system.data_path.near.cancel_write_buffer_drain();
        system.data_path.far.begin_shutdown();
        system.run_in_background(storage, |path, cx| {
            for line in &lost_lines {
                power::roll_back_line(path, cx, line);
            }
        });
        let cut = PowerCut::new(time, &lost_lines, &self.backlog);
        self.backup.handle_power_cut(system, storage, &cut);
        self.cycle_power(storage, time);
    }

    /// Clears all volatile state, and starts the next power-on. The time since `start_time`, when
    /// switching off began, is excluded from the statistics.
    fn cycle_power(&mut self, storage: &mut dyn Storage, start_time: Time) {
        let system = &mut self.system;
        system.data_path.near.power_off(storage, &self.config.near);
        system.flush_media(storage);
        system.timing.undo_log.clear();
        storage.zero_range(UNDO_PAGES, 0, u64::MAX);
        self.backlog = Backlog::default();
        system.data_path.far.end_shutdown();
        let off_time = system.timing.now - start_time;
        self.uptime.exclude_time(off_time);
        system.timing.counters.exclude_time(off_time);
        self.backup.begin_restore(&mut system.timing, storage);
    }
}
