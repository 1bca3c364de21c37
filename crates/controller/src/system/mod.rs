//! The memory system: the data path joined to its timing model, and the event loop that runs both.

mod patrol;

use pcmdimm_media::{Media, Storage};
use pcmdimm_units::{LINE_SIZE, Time};

use crate::Config;
use crate::data_path::DataPath;
use crate::plan::Plan;
use crate::timing::{StopCondition, TimingModel};
use crate::transfer::AccessContext;

/// The callback of [`Controller::set_wear_observer`](crate::Controller::set_wear_observer).
type WearObserver = Box<dyn FnMut(u64, u32, bool) + Send + Sync>;

/// Which statistics include a write-back at switch-off. The write-back always wears the cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Accounting {
    /// All statistics.
    Full,
    /// Only wear and lifetime, because `near.start = "steady"` has already charged the time and
    /// energy.
    WearOnly,
    /// No statistics.
    Excluded,
}

pub(crate) struct MemorySystem {
    pub data_path: DataPath,
    pub timing: TimingModel,
    pub wear_observer: Option<WearObserver>,
    /// The plan of the work that belongs to no transaction.
    background_plan: Plan,
    /// The size of a row of the media, in bytes.
    row_size: u64,
    /// The number of media banks in all channels.
    bank_count: usize,
}

impl MemorySystem {
    pub(crate) fn new(config: &Config, data_path: DataPath, media: Media) -> Self {
        Self {
            data_path,
            timing: TimingModel::new(config, media),
            wear_observer: None,
            background_plan: Plan::default(),
            row_size: config.media.buffer_width.bytes(),
            bank_count: (config.media.banks * config.channels) as usize,
        }
    }

    /// Applies the latencies in `config` to the accesses that start from now on.
    pub(crate) fn set_latencies(&mut self, config: &Config) {
        self.timing.media.set_latencies(&config.media);
        self.timing.dram.set_latencies(&config.near);
        self.data_path.near.set_latencies(&config.near);
        self.data_path.far.set_latencies(config);
    }

    /// Processes the events and the patrol scrub's page reads up to `time`, and makes that the
    /// current time.
    #[inline(always)]
    pub(crate) fn advance_to(&mut self, storage: &mut dyn Storage, time: Time) {
        let limit = time.max(self.timing.now);
        if self.data_path.far.patrol.is_due(limit) {
            patrol::run_due_visits(self, storage, limit);
        }
        if self.timing.may_have_event_by(limit) {
            self.run_until(storage, limit);
        }
        self.timing.now = limit;
    }

    /// Advances the time until a request completes or a credit is freed, or else to `limit`.
    pub(crate) fn advance_until_wakeup(&mut self, storage: &mut dyn Storage, limit: Time) {
        if !self.run_until_wakeup(storage, limit) {
            self.advance_to(storage, limit);
        }
    }

    /// Processes the events up to `limit`. The current time stops at the last of them.
    #[inline]
    fn run_until(&mut self, storage: &mut dyn Storage, limit: Time) {
        self.run_events(storage, limit, StopCondition::Limit);
    }

    /// Processes all events. The current time stops at the last of them.
    pub(crate) fn run_until_idle(&mut self, storage: &mut dyn Storage) {
        self.run_until(storage, Time::MAX);
    }

    /// Advances until no past access can delay a later request.
    pub(crate) fn run_until_quiescent(&mut self, storage: &mut dyn Storage) {
        self.run_until_idle(storage);
        let idle_time = self.timing.idle_time().max(self.data_path.far.idle_time());
        self.advance_to(storage, idle_time);
    }

    /// Processes events until a request completes or a credit is freed, but none after `limit`.
    /// Returns whether either happened.
    #[inline(always)]
    pub(crate) fn run_until_wakeup(&mut self, storage: &mut dyn Storage, limit: Time) -> bool {
        self.timing.wakes_host = false;
        self.run_events(storage, limit, StopCondition::HostWakeup);
        self.timing.wakes_host
    }

    /// Processes the events up to `limit`, or up to the time at which `stop` is reached, and counts
    /// the wear of the rows that they program.
    #[inline(always)]
    fn run_events(&mut self, storage: &mut dyn Storage, limit: Time, stop: StopCondition) {
        if self.data_path.far.patrol.is_enabled() || self.data_path.near.has_buffered_writes() {
            return self.run_events_with_maintenance(storage, limit, stop);
        }
        self.timing.run_events(limit, stop);
        self.record_row_writes(storage);
    }

    /// The slow path of `run_events`, in which the patrol scrub and the write buffer may start work
    /// between any two events.
    #[inline(never)]
    fn run_events_with_maintenance(
        &mut self,
        storage: &mut dyn Storage,
        mut limit: Time,
        stop: StopCondition,
    ) {
        let is_patrol_enabled = self.data_path.far.patrol.is_enabled();
        loop {
            if is_patrol_enabled {
                patrol::run_visits_before_next_event(self, storage, limit);
            }
            if !self.process_next_event(storage, limit) {
                return;
            }
            if self.timing.has_reached(stop) {
                limit = self.timing.now;
            }
        }
    }

    /// Processes the next event if it is due by `limit`, and returns whether it was. Then counts
    /// new wear, and drains the write buffer if the media is idle.
    fn process_next_event(&mut self, storage: &mut dyn Storage, limit: Time) -> bool {
        let was_due = self.timing.process_next_event(limit);
        self.record_row_writes(storage);
        self.drain_write_buffer_if_idle(storage);
        was_due
    }

    /// Counts the wear of the rows that the media has programmed since the last call.
    #[inline(always)]
    pub(crate) fn record_row_writes(&mut self, storage: &mut dyn Storage) {
        if !self.timing.media.row_writes_mut().is_empty() {
            self.record_each_row_write(storage);
        }
    }

    /// Drains the media's row writes into the wear counts, and reports them to `wear_observer`.
    #[inline(never)]
    fn record_each_row_write(&mut self, storage: &mut dyn Storage) {
        let far = &mut self.data_path.far;
        let writes = self.timing.media.row_writes_mut();
        for write in writes.iter_mut() {
            far.record_row_write(storage, write);
            if let Some(observer) = &mut self.wear_observer {
                let dirty_size = u64::from(write.dirty_lines.count_ones()) * LINE_SIZE;
                let mut starts_partial_row = dirty_size < self.row_size;
                for (address, worn_line_count) in far.attribute_wear(storage, write) {
                    observer(address, worn_line_count, starts_partial_row);
                    starts_partial_row = false;
                }
            }
        }
        writes.clear();
    }

    /// If the media is idle, gives it the write buffer's oldest writes, one for each bank.
    #[inline(always)]
    pub(crate) fn drain_write_buffer_if_idle(&mut self, storage: &mut dyn Storage) {
        if self.data_path.near.has_buffered_writes() {
            self.drain_write_buffer_while_idle(storage);
        }
    }

    /// Passes batches of the write buffer's oldest writes to far memory, one write for each bank,
    /// until the media has an event or none is left.
    #[inline(never)]
    fn drain_write_buffer_while_idle(&mut self, storage: &mut dyn Storage) {
        let write_count = self.bank_count;
        while self.data_path.near.has_buffered_writes()
            && self.timing.media.next_event_time().is_none()
        {
            self.run_in_background(storage, |path, cx| {
                path.near.drain_write_buffer(cx, &mut path.far, write_count);
            });
        }
    }

    /// Runs `work` on the data path at once, and returns its result. Its timed accesses are queued
    /// on behalf of no transaction; the time does not advance.
    pub(crate) fn run_in_background<T>(
        &mut self,
        storage: &mut dyn Storage,
        work: impl FnOnce(&mut DataPath, &mut AccessContext) -> T,
    ) -> T {
        let TimingModel { now, undo_log, .. } = &mut self.timing;
        let cx = &mut AccessContext::new(storage, undo_log, &mut self.background_plan, *now);
        let result = work(&mut self.data_path, cx);
        self.timing.start_background_plan(&mut self.background_plan);
        result
    }

    /// Runs `work`, and includes its accesses only in the statistics that `accounting` selects.
    /// Unless that is `Full`, it calls `flush_media` before and after, which advances the time.
    pub(crate) fn run_with_accounting(
        &mut self,
        storage: &mut dyn Storage,
        accounting: Accounting,
        work: impl FnOnce(&mut Self, &mut dyn Storage),
    ) {
        if accounting == Accounting::Full {
            return work(self, storage);
        }
        self.flush_media(storage);
        let media_activity = self.timing.media.activity().clone();
        let dram_activity = self.timing.dram.activity;
        let near_counters = self.data_path.near.save_counters();
        let suspended_wear = (accounting == Accounting::Excluded).then(|| {
            (
                self.data_path.far.suspend_counters(),
                self.wear_observer.take(),
            )
        });

        work(self, storage);

        self.flush_media(storage);
        *self.timing.media.activity_mut() = media_activity;
        self.timing.dram.activity = dram_activity;
        self.data_path.near.restore_counters(near_counters);
        if let Some((far_counters, observer)) = suspended_wear {
            self.data_path.far.resume_counters(far_counters);
            self.wear_observer = observer;
        }
    }

    /// Runs until idle, and then programs the media's dirty row buffers.
    pub(crate) fn flush_media(&mut self, storage: &mut dyn Storage) {
        self.run_until_idle(storage);
        self.timing.media.program_dirty_rows();
        self.record_row_writes(storage);
    }
}
