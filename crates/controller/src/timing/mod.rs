//! Simulates the plans of accepted requests in virtual time: link, fence, near memory and media.

mod counters;
mod dispatch;
mod dram;
mod events;
mod fence;
mod transaction;

use pcmdimm_media::aging::mix_hash;
use pcmdimm_media::{AccessCompletion, Media, PersistenceDomain, RingQueue};
use pcmdimm_units::Time;

use crate::plan::{FillDependency, Plan, out_of_line};
use crate::protocol::Links;
use crate::undo_log::{InFlightRows, LostLine, UndoLog};
use crate::{Completion, Config, Kind, LogEntry, RequestId};
use counters::RequestCounters;
use dispatch::{Dispatcher, OwnerToken};
pub(crate) use dram::background_energy_factor;
use dram::{DramActivity, DramTiming};
use events::{EventQueue, TransactionEvent};
use fence::FenceQueue;
use transaction::{LatencyCauses, TransactionPhase, TransactionTable};

/// The module rejects requests while the media's queues hold more unowned accesses than this.
const MAX_UNOWNED_ACCESSES: u32 = 4096;

/// When an event loop stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StopCondition {
    /// At its time limit.
    Limit,
    /// At its time limit, or at the time at which a request completes or a credit is freed.
    HostWakeup,
}

/// The clock, and the state of everything that takes time.
pub(crate) struct TimingModel {
    pub now: Time,
    pub media: Media,
    pub dram: DramTiming,
    pub transactions: TransactionTable,
    pub undo_log: UndoLog,
    pub counters: RequestCounters,
    /// Set when a request completes, or when a rejected request may now be accepted.
    pub wakes_host: bool,
    /// `None` until the log is first taken.
    log: Option<Vec<LogEntry>>,
    links: Links,
    events: EventQueue,
    fence: FenceQueue,
    /// The transactions whose completions the host has not taken, oldest first.
    completed_ids: RingQueue<RequestId>,
    /// The number of accesses in the media's queues that belong to no transaction.
    unowned_access_count: u32,
    next_access_number: u64,
    /// The statistics exclude the transactions with sequence numbers up to this one.
    last_uncounted_sequence: u64,
    /// Whether a write to the media is acknowledged as soon as it is queued.
    posts_writes: bool,
    /// The size of a cache block, minus one.
    block_mask: u64,
}

impl TimingModel {
    pub(crate) fn new(config: &Config, media: Media) -> Self {
        Self {
            now: Time::ZERO,
            media,
            dram: DramTiming::new(config),
            transactions: TransactionTable::new(&config.link, config.channels),
            undo_log: UndoLog::new(config),
            counters: RequestCounters::new(Time::ZERO, config),
            wakes_host: false,
            log: None,
            links: Links::new(config),
            events: EventQueue::default(),
            fence: FenceQueue::new(&config.persistence),
            completed_ids: RingQueue::new(RequestId(0)),
            unowned_access_count: 0,
            next_access_number: 0,
            last_uncounted_sequence: 0,
            posts_writes: config.persistence_domain() == PersistenceDomain::Queue,
            block_mask: config.near.block_size.bytes() - 1,
        }
    }

    /// The time that the statistics cover.
    pub(crate) fn elapsed_time(&self) -> Time {
        self.counters.elapsed_at(self.now)
    }

    /// The time from which no past access to the media or the DRAM can delay a new one.
    pub(crate) fn idle_time(&self) -> Time {
        self.media.idle_time().max(self.dram.idle_time())
    }

    /// Whether the media has queued accesses that belong to no transaction.
    pub(crate) fn has_unowned_accesses(&self) -> bool {
        self.unowned_access_count > 0
    }

    /// Takes an ID and a credit of `channel` for a request of `kind`. Returns false, and records a
    /// stall, if the request must be rejected.
    #[inline(always)]
    pub(crate) fn try_acquire_credit(&mut self, channel: usize, kind: Kind) -> bool {
        if self.unowned_access_count > MAX_UNOWNED_ACCESSES
            || !self.transactions.try_acquire_credit(channel, kind)
        {
            self.counters.record_rejection(self.now);
            return false;
        }
        true
    }

    /// Sends the request of transaction `id`, whose plan is complete, over the link. It is started
    /// at once if it arrives without delay. Sending may cause a random link error.
    #[inline(always)]
    pub(crate) fn send_request(&mut self, id: RequestId) {
        let transaction = &mut self.transactions[id];
        transaction.reads_media = transaction.plan.awaits_media_read && !self.dram.replaces_media();
        transaction.tag_lookup_latency = transaction.plan.tag_lookup_latency;
        if !transaction.plan.fill_dependencies.is_empty() {
            self.wait_for_fills(id);
        }
        let transaction = &self.transactions[id];
        let arrival = self.links.send_request(
            self.now,
            &transaction.record,
            transaction.tag_lookup_latency,
        );
        if arrival <= self.now {
            self.handle_arrival(id);
        } else {
            self.events.push(arrival, id, TransactionEvent::Arrival);
        }
        if self.links.sample_link_error() {
            self.handle_link_error();
        }
    }

    /// Makes the read `id` wait for the other transactions that are still fetching cache blocks
    /// that it hit. A read that must wait is no longer speculative.
    fn wait_for_fills(&mut self, id: RequestId) {
        while let Some(dependency) = self.transactions[id].plan.fill_dependencies.pop() {
            let FillDependency {
                filler: filler_id,
                address,
            } = dependency;
            // Since the fill, its ID may have been reused by this or another transaction.
            let filler = self.transactions.get(filler_id).filter(|_| filler_id != id);
            let Some(filler) = filler.filter(|filler| filler.is_fetching(address, self.block_mask))
            else {
                continue;
            };
            if filler.phase == TransactionPhase::Responding {
                let ready = filler.record.ready;
                self.transactions[id].record_part_end(ready, LatencyCauses::default());
            } else {
                self.transactions[filler_id].dependents.push(id);
                self.transactions[id].pending_part_count += 1;
            }
            self.transactions[id].is_speculative = false;
        }
    }

    /// Starts a transaction whose request has reached the module, unless a fence holds it.
    #[inline(always)]
    fn handle_arrival(&mut self, id: RequestId) {
        let transaction = &mut self.transactions[id];
        transaction.phase = TransactionPhase::Serving;
        transaction.record.arrived = self.now;
        if self.fence.try_admit(id, transaction.record.kind) {
            self.start_transaction(id);
        }
    }

    /// Returns a `Dispatcher` that mutably borrows the DRAM, the media and the undo log, together
    /// with a shared borrow of the transactions, which hold the plans.
    #[inline(always)]
    fn split_dispatcher(&mut self) -> (Dispatcher<'_>, &TransactionTable) {
        let dispatcher = Dispatcher {
            dram: &mut self.dram,
            media: &mut self.media,
            undo_log: &mut self.undo_log,
            next_access_number: &mut self.next_access_number,
            posts_writes: self.posts_writes,
        };
        (dispatcher, &self.transactions)
    }

    /// Issues the accesses in the plan of transaction `id`, and for a flush the row flushes.
    /// Schedules the response at once if all their end times are already known.
    #[inline(never)]
    fn start_transaction(&mut self, id: RequestId) {
        let now = self.now;
        let (dispatcher, transactions) = self.split_dispatcher();
        let issued = dispatcher.issue_plan(&transactions[id].plan, now, Some(id));
        let transaction = &mut self.transactions[id];
        transaction.record_start(now, &issued);
        if transaction.is_speculative {
            let record = &mut transaction.record;
            record.speculative_hit = issued.awaited_count == 0;
            if !record.speculative_hit {
                // A miss wastes one transfer on the link.
                self.counters.link.speculative_misses += 1;
                self.links.send_read_data(now, record);
            }
        }
        // The start itself is one of the transaction's pending parts.
        if transaction.record.kind == Kind::Flush && !self.posts_writes {
            self.flush_rows(id);
        } else if transaction.pending_part_count > 1 {
            transaction.pending_part_count -= 1;
            return;
        }
        self.resolve_part(id);
    }

    /// Makes the flush `id` wait for the media rows that hold writes to its range which are not
    /// durable yet. Queues a row flush for each whose completion time is not known.
    #[inline(never)]
    fn flush_rows(&mut self, id: RequestId) {
        let transaction = &mut self.transactions[id];
        let lines = transaction.flushed_lines();
        let is_long_scan = self.undo_log.needs_long_scan(&lines);
        let owner = OwnerToken::new(id, true);
        let mut flushed_row_count = 0;
        for (row, last_number) in self.undo_log.find_rows(lines) {
            if let Some(time) = self.media.find_persist_time(self.now, row, last_number) {
                transaction.record_part_end(time, LatencyCauses::default());
            } else {
                self.media.flush_row(self.now, row, owner.0);
                flushed_row_count += 1;
            }
        }
        transaction.pending_part_count += flushed_row_count;
        // Without compaction, each later flush would scan the same durable entries.
        if is_long_scan && 2 * (flushed_row_count as usize) < self.undo_log.entry_count() {
            self.compact_undo_log();
        }
    }

    /// Issues the accesses of `plan`, which belongs to no transaction, and clears it.
    pub(crate) fn start_background_plan(&mut self, plan: &mut Plan) {
        let now = self.now;
        let (dispatcher, _) = self.split_dispatcher();
        let issued = dispatcher.issue_plan(plan, now, None);
        self.unowned_access_count += issued.awaited_count + issued.background_count;
        plan.clear();
        self.compact_undo_log_if_full();
    }

    /// Records that the end time of one more part that transaction `id` waits for (its start, a row
    /// access or a cache fill) is known. After the last part, schedules the response and releases
    /// the reads that wait for `id`.
    #[inline(always)]
    fn resolve_part(&mut self, id: RequestId) {
        let transaction = &mut self.transactions[id];
        transaction.pending_part_count -= 1;
        if transaction.pending_part_count == 0 {
            transaction.phase = TransactionPhase::Responding;
            if !transaction.dependents.is_empty() {
                self.release_dependents(id);
            }
            self.schedule_response(id);
        }
    }

    /// Passes the ready time of `id` to the reads that wait for its fill.
    #[inline(never)]
    fn release_dependents(&mut self, id: RequestId) {
        let ready = self.transactions[id].record.ready;
        for dependent in std::mem::take(&mut self.transactions[id].dependents) {
            self.transactions[dependent].record_part_end(ready, LatencyCauses::default());
            out_of_line(|| self.resolve_part(dependent));
        }
    }

    /// Schedules the data or the acknowledgement of `id`, whose ready time is known.
    #[inline(always)]
    fn schedule_response(&mut self, id: RequestId) {
        let transaction = &self.transactions[id];
        let record = &transaction.record;
        let link = &self.links.config;
        let is_read = record.kind == Kind::Read;
        let mut send_time = record.ready.max(transaction.replay_arrival).max(self.now);
        if is_read && !record.speculative_hit {
            send_time += link.handshake;
        }
        if is_read && self.links.has_bandwidth_limit() {
            self.events.push(send_time, id, TransactionEvent::SendData);
        } else {
            self.events
                .push(send_time + link.latency, id, TransactionEvent::Response);
        }
    }

    /// Queues the completion of `id` for the host, and starts the requests that it unblocks.
    #[inline(always)]
    fn complete_transaction(&mut self, id: RequestId) {
        let transaction = &mut self.transactions[id];
        transaction.phase = TransactionPhase::Completed;
        transaction.record.completed = self.now;
        if transaction.sequence > self.last_uncounted_sequence {
            self.counters.record_completion(transaction);
        }
        if let Some(log) = &mut self.log {
            out_of_line(|| log.push(LogEntry::Transaction(transaction.record)));
        }
        self.completed_ids.push(id);
        self.wakes_host = true;
        self.fence.record_completion(transaction.record.kind);
        while let Some(released_id) = self.fence.release_next() {
            self.start_transaction(released_id);
        }
    }

    /// Reports a completed media `access` to the transaction that owns it, if any. That may
    /// schedule its response or, after a background access, free its credit.
    #[inline(always)]
    fn handle_media_completion(&mut self, access: AccessCompletion) {
        let owner = OwnerToken(access.owner);
        let Some(id) = owner.request_id() else {
            self.unowned_access_count -= 1;
            self.wakes_host |= self.unowned_access_count == MAX_UNOWNED_ACCESSES;
            return;
        };
        let transaction = &mut self.transactions[id];
        if owner.is_awaited() {
            let causes = LatencyCauses {
                near: Time::ZERO,
                array: access.service_time,
                write_wait: access.write_wait,
                maintenance_wait: access.maintenance_wait,
            };
            transaction.record_part_end(access.end_time, causes);
            self.resolve_part(id);
        } else {
            transaction.background_part_count -= 1;
            self.wakes_host |= self.transactions.close_if_finished(id);
        }
    }

    /// Retrains the links. All messages in transit are lost, and the host replays every outstanding
    /// request in order. The module recognizes those that it has received, and serves none twice.
    #[cold]
    pub(crate) fn handle_link_error(&mut self) {
        let up_time = self.now + self.links.config.retrain;
        self.links.restart_at(up_time);
        self.events = EventQueue::default();
        self.counters.link.errors += 1;
        if let Some(log) = &mut self.log {
            log.push(LogEntry::LinkError {
                start: self.now,
                end: up_time,
            });
        }
        for id in self.transactions.outstanding_ids() {
            let transaction = &mut self.transactions[id];
            let record = &mut transaction.record;
            record.replays = record.replays.saturating_add(1);
            self.counters.link.replays += 1;
            let arrival = self
                .links
                .send_request(up_time, record, transaction.tag_lookup_latency);
            transaction.replay_arrival = arrival;
            match transaction.phase {
                TransactionPhase::Sent => self.events.push(arrival, id, TransactionEvent::Arrival),
                TransactionPhase::Responding => self.schedule_response(id),
                _ => {}
            }
        }
    }

    /// Keeps requests from reaching the module until `up_time`.
    pub(crate) fn disable_links_until(&mut self, up_time: Time) {
        self.links.restart_at(up_time);
    }

    #[inline(always)]
    pub(crate) fn next_event_time(&self) -> Option<Time> {
        let transaction_time = (!self.events.is_empty()).then(|| self.events.next_time());
        self.media
            .next_event_time()
            .map(|media_time| media_time.min(self.events.next_time()))
            .or(transaction_time)
    }

    /// Whether an event is due by `limit`. It is always true for [`Time::MAX`].
    #[inline(always)]
    pub(crate) fn may_have_event_by(&self, limit: Time) -> bool {
        self.media
            .next_event_time_or_max()
            .min(self.events.next_time())
            <= limit
    }

    /// Whether an event loop with the condition `stop` should end at the current time.
    #[inline(always)]
    pub(crate) fn has_reached(&self, stop: StopCondition) -> bool {
        (stop == StopCondition::HostWakeup) & self.wakes_host
    }

    /// Processes the events up to `limit`, or up to the time at which `stop` is reached.
    #[inline(never)]
    pub(crate) fn run_events(&mut self, mut limit: Time, stop: StopCondition) {
        while self.process_event_batch(limit, limit) {
            if self.has_reached(stop) {
                limit = self.now;
            }
        }
    }

    /// Processes the next event if it is due by `limit`, and returns whether it was.
    pub(crate) fn process_next_event(&mut self, limit: Time) -> bool {
        self.process_event_batch(limit, Time::ZERO)
    }

    /// Processes the next event if it is due by `limit`, and returns whether it was. After an event
    /// of the media that completes no access, the media continues with its following events up to
    /// `batch_limit`.
    #[inline(always)]
    fn process_event_batch(&mut self, limit: Time, batch_limit: Time) -> bool {
        let transaction_time = self.events.next_time();
        let media_time = self.media.next_event_time_or_max();
        // At equal times the media goes first, so a bank schedules before it sees new arrivals.
        if media_time <= transaction_time.min(limit)
            && (media_time < Time::MAX || self.media.next_event_time().is_some())
        {
            let end = transaction_time.min(batch_limit);
            if let Some(access) = self.media.run_until_completion(&mut self.now, end) {
                self.handle_media_completion(access);
            }
            return true;
        }
        if transaction_time > limit || self.events.is_empty() {
            return false;
        }
        self.now = transaction_time;
        let (id, event) = self.events.pop();
        match event {
            TransactionEvent::Arrival => self.handle_arrival(id),
            TransactionEvent::SendData => {
                let arrival = self
                    .links
                    .send_read_data(self.now, &self.transactions[id].record);
                self.events
                    .push(arrival, id, TransactionEvent::DataDelivery);
            }
            TransactionEvent::DataDelivery | TransactionEvent::Response => {
                self.complete_transaction(id)
            }
        }
        true
    }

    /// Takes the oldest completion.
    #[inline(always)]
    pub(crate) fn take_completion(&mut self) -> Option<Completion> {
        let id = self.completed_ids.pop()?;
        Some(self.transactions.take_completion(id))
    }

    /// Takes the completion of `id`, if that transaction has completed.
    pub(crate) fn take_completion_of(&mut self, id: RequestId) -> Option<Completion> {
        let index = self.completed_ids.iter().position(|&other| other == id)?;
        self.completed_ids.remove(index);
        Some(self.transactions.take_completion(id))
    }

    /// Returns the transactions and link errors logged since the last call, followed by the bank
    /// commands. The first call enables logging.
    pub(crate) fn take_log(&mut self) -> Vec<LogEntry> {
        let mut log = self.log.replace(Vec::new()).unwrap_or_default();
        log.extend(
            self.media
                .take_commands()
                .into_iter()
                .map(LogEntry::Command),
        );
        log
    }

    /// Resets the counters. The transactions now in flight will not be counted.
    pub(crate) fn reset_statistics(&mut self, config: &Config) {
        self.counters = RequestCounters::new(self.now, config);
        self.last_uncounted_sequence = self.transactions.opened_count();
        self.media.reset_activity();
        self.dram.activity = DramActivity::default();
    }

    #[inline(always)]
    pub(crate) fn compact_undo_log_if_full(&mut self) {
        if self.undo_log.is_full() {
            self.compact_undo_log();
        }
    }

    /// Removes the entries of the undo log that a power cut can no longer need.
    #[cold]
    fn compact_undo_log(&mut self) {
        let oldest_number = if self.posts_writes {
            u64::MAX
        } else {
            self.media.oldest_in_flight_write(self.now)
        };
        if !self.undo_log.try_remove_durable_prefix(oldest_number) {
            self.undo_log.compact_entries(&self.find_in_flight_rows());
        }
    }

    /// Returns the writes in the media that are outside the persistence domain.
    fn find_in_flight_rows(&self) -> InFlightRows {
        let writes = if self.posts_writes {
            Vec::new()
        } else {
            self.media.in_flight_writes(self.now)
        };
        self.undo_log.index_rows(writes)
    }

    /// Ends every transaction without a response, and returns the lines whose writes are lost, the
    /// latest write first. `seed` decides which lines of a partly programmed row are lost.
    ///
    /// The media finishes its queued accesses if its queues are in the persistence domain or have
    /// backup energy.
    pub(crate) fn cut_power(&mut self, seed: u64) -> Vec<LostLine> {
        let rows = self.find_in_flight_rows();
        let lost_lines = self
            .undo_log
            .take_lost_lines(&rows, mix_hash(seed, self.now.ticks()));
        if self.posts_writes || self.undo_log.has_backup_energy() {
            while self.media.next_event_time().is_some() {
                self.media.run_until_completion(&mut self.now, Time::MAX);
            }
        }
        self.media.discard_in_flight_accesses();
        self.transactions.abort_all();
        self.fence.clear();
        self.events = EventQueue::default();
        self.unowned_access_count = 0;
        self.links.restart_at(self.now);
        lost_lines
    }
}
