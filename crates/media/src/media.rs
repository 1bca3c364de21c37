//! The interface to all channels of the media.

use pcmdimm_units::Time;

use crate::bank::{Bank, BankContext, RowAccess, RowAccessKind};
use crate::channel::{MediaChannel, NextEvent};
use crate::scheduler::Scheduler;
use crate::storage::split_chunks;
use crate::{
    AccessCompletion, AccessKind, BankCommand, ConfigError, InFlightRowWrites, Interleave,
    LineChange, MediaAccess, MediaActivity, MediaAddress, MediaConfig, MediaLayout, RowWrite,
};

/// An event-driven model of the chips' timing and energy. It stores no data.
///
/// Submit accesses with [`enqueue_access`](Self::enqueue_access), call
/// [`run_until_completion`](Self::run_until_completion) when the
/// [`next_event_time`](Self::next_event_time) is due, and drain
/// [`row_writes_mut`](Self::row_writes_mut) to count the wear.
pub struct Media {
    channels: Vec<MediaChannel>,
    interleave: Interleave,
    context: BankContext,
    has_prefetcher_or_translation_cache: bool,
    /// The earliest event, with the index of its channel.
    next_event: NextEvent,
}

impl Media {
    /// Validates `config` and `layout`, and creates idle media.
    pub fn new(config: &MediaConfig, layout: &MediaLayout) -> Result<Self, ConfigError> {
        config.validate()?;
        layout.validate(config)?;
        let create_channel = |index| MediaChannel::new(index, config, layout);
        Ok(Self {
            channels: (0..layout.channel_count).map(create_channel).collect(),
            interleave: layout.to_interleave(),
            context: BankContext::new(config, layout),
            has_prefetcher_or_translation_cache: config.prefetch || layout.translation.entries > 0,
            next_event: NextEvent::NONE,
        })
    }

    /// Queues `access`, and returns its number of rows. Each row produces one [`AccessCompletion`]
    /// that carries `owner`. The `sequence_number` must increase with each access.
    #[inline(always)]
    pub fn enqueue_access(
        &mut self,
        sequence_number: u64,
        now: Time,
        access: &MediaAccess,
        owner: u32,
    ) -> u32 {
        let address = access.address.0;
        let len = u64::from(access.len);
        let row_size = self.context.row_size();
        let is_in_one_row = len.wrapping_sub(1) < row_size - (address & (row_size - 1));
        if self.channels.len() > 1 || self.has_prefetcher_or_translation_cache || !is_in_one_row {
            return self.enqueue_rows(sequence_number, now, access, owner);
        }
        let row_access = RowAccess {
            sequence_number,
            ..self.build_row_access(now, access, address, len, owner)
        };
        let channel = &mut self.channels[0];
        channel.enqueue_access(row_access.row, row_access);
        self.next_event = NextEvent {
            time: channel.next_event.time,
            index: 0,
        };
        1
    }

    /// The general case of `enqueue_access`: splits `access` into rows, queues each in its channel,
    /// and returns their number. Also looks up the translation cache and queues next-row
    /// prefetches.
    #[inline(never)]
    fn enqueue_rows(
        &mut self,
        sequence_number: u64,
        now: Time,
        access: &MediaAccess,
        owner: u32,
    ) -> u32 {
        let row_size = self.context.row_size();
        let may_prefetch = self.context.config.prefetch
            && access.kind == AccessKind::Read
            && self.context.has_row_buffers();
        let mut row_count = 0;
        for (address, chunk) in split_chunks(access.address.0, access.len as usize, row_size) {
            let len = chunk.len() as u64;
            let (channel_index, local_address) = self.interleave.split_address(address);
            let local_row = local_address >> self.context.row_shift;
            let mut row_access = self.build_row_access(now, access, address, len, owner);
            row_access.sequence_number = sequence_number;

            // The indirection table is indexed by module address, so maintenance bypasses it.
            let (_, local_module_address) = match access.metadata.address_offset {
                0 => (channel_index, local_address),
                offset => self.interleave.split_address(address.wrapping_add(offset)),
            };
            let channel = &mut self.channels[channel_index];
            row_access.is_translation_miss = !access.is_maintenance
                && channel.translation_cache.check_miss(local_module_address);
            self.context.activity.translation_misses += u64::from(row_access.is_translation_miss);
            channel.enqueue_access(local_row, row_access);

            if may_prefetch
                && channel
                    .stream_detector
                    .record_read(local_address, len, row_size)
                && let (next_row_channel, _) = self.interleave.split_address(address + row_size)
                && next_row_channel == channel_index
            {
                let prefetch = RowAccess::without_data(
                    RowAccessKind::Prefetch,
                    row_access.row + 1,
                    owner,
                    now,
                );
                channel.enqueue_access(local_row + 1, prefetch);
            }
            row_count += 1;
        }
        self.update_next_event();
        row_count
    }

    /// Builds the queue entry for the `len` bytes of `access` at `address`, which lie in one row.
    #[inline(always)]
    fn build_row_access(
        &self,
        now: Time,
        access: &MediaAccess,
        address: u64,
        len: u64,
        owner: u32,
    ) -> RowAccess {
        let kind = match access.kind {
            AccessKind::Read => RowAccessKind::Read,
            AccessKind::Write => RowAccessKind::Write,
            AccessKind::Persist => RowAccessKind::Persist,
        };
        RowAccess {
            offset: (address & (self.context.row_size() - 1)) as u16,
            len: len as u16,
            signal: access.signal,
            is_maintenance: access.is_maintenance,
            is_synthetic: access.metadata.is_synthetic,
            changed_words: access.metadata.changed_words,
            ..RowAccess::without_data(kind, address >> self.context.row_shift, owner, now)
        }
    }

    /// Records `change`, the difference between the old and new data of `line`, which reduces the
    /// cells that the write `sequence_number` programs. Call this before that write is queued.
    pub fn record_line_change(&mut self, sequence_number: u64, line: u64, change: &LineChange) {
        let entry = self.context.line_changes.entry((sequence_number, line));
        entry.or_default().merge(change);
    }

    /// Returns the time of the next event, or `None` if all banks are idle.
    #[inline]
    pub fn next_event_time(&self) -> Option<Time> {
        self.next_event.is_some().then_some(self.next_event.time)
    }

    /// Returns the time of the next event, or `Time::MAX` if all banks are idle.
    #[inline]
    pub fn next_event_time_or_max(&self) -> Time {
        self.next_event.time
    }

    /// Handles the next event. With one channel, it continues with the events before `deadline`
    /// until one completes an access. Sets `now` to the time of the last handled event. Returns
    /// `None` if no access completed.
    #[inline(always)]
    pub fn run_until_completion(
        &mut self,
        now: &mut Time,
        deadline: Time,
    ) -> Option<AccessCompletion> {
        let deadline = if self.channels.len() == 1 {
            deadline
        } else {
            Time::ZERO
        };
        let channel = self.channels.get_mut(self.next_event.index)?;
        let completion = channel.run_until_completion(now, deadline, &mut self.context);
        self.update_next_event();
        completion
    }

    /// Recomputes `next_event` as the earliest event of all channels.
    #[inline(always)]
    fn update_next_event(&mut self) {
        self.next_event = match self.channels.as_slice() {
            [channel] => NextEvent {
                index: if channel.next_event.is_some() {
                    0
                } else {
                    NextEvent::NONE.index
                },
                ..channel.next_event
            },
            channels => find_earliest_event(channels),
        };
    }

    /// Returns the array writes whose wear has not been counted. The caller drains them.
    #[inline]
    pub fn row_writes_mut(&mut self) -> &mut Vec<RowWrite> {
        &mut self.context.row_writes
    }

    /// Reserves the data bus of `channel` for another device, and returns the start time.
    pub fn reserve_data_bus(&mut self, channel: usize, now: Time, duration: Time) -> Time {
        self.channels
            .get_mut(channel)
            .map_or(now, |channel| channel.bus.reserve_data_bus(now, duration))
    }

    /// Returns the writes that have not reached the persistence domain at `now`.
    pub fn in_flight_writes(&self, now: Time) -> Vec<InFlightRowWrites> {
        let mut in_flight = Vec::new();
        for bank in self.iter_banks() {
            bank.for_each_in_flight_write(now, &self.context, usize::MAX, |writes| {
                in_flight.push(writes)
            });
        }
        in_flight
    }

    /// Returns the lowest sequence number of an in-flight write, or `u64::MAX` if there is none.
    pub fn oldest_in_flight_write(&self, now: Time) -> u64 {
        self.iter_banks()
            .map(|bank| bank.oldest_in_flight_write(now, &self.context))
            .fold(u64::MAX, u64::min)
    }

    /// Returns when the writes to `row` up to `max_sequence_number` reach the persistence domain,
    /// or `None` if they need a [`flush_row`](Self::flush_row).
    pub fn find_persist_time(
        &mut self,
        now: Time,
        row: MediaAddress,
        max_sequence_number: u64,
    ) -> Option<Time> {
        let row_shift = self.context.row_shift;
        let (channel_index, local_address) = self.interleave.split_address(row.0);
        let channel = &mut self.channels[channel_index];
        let bank_index = channel.bank_index(local_address >> row_shift);
        let bank = &mut channel.banks[bank_index];
        bank.find_persist_time(row.0 >> row_shift, max_sequence_number, now, &self.context)
    }

    /// Queues a flush that completes when the writes to `row` have reached the persistence domain.
    pub fn flush_row(&mut self, now: Time, row: MediaAddress, owner: u32) {
        let row_shift = self.context.row_shift;
        let (channel_index, local_address) = self.interleave.split_address(row.0);
        let flush = RowAccess::without_data(RowAccessKind::Flush, row.0 >> row_shift, owner, now);
        self.channels[channel_index].enqueue_flush(local_address >> row_shift, flush);
        self.update_next_event();
    }

    /// Writes back every dirty row at shutdown. This costs energy and wear, but no time.
    pub fn program_dirty_rows(&mut self) {
        for bank in iter_banks_mut(&mut self.channels) {
            bank.program_dirty_rows(&mut self.context);
        }
    }

    /// Discards all queued reads and in-flight writes, as a power cut does.
    pub fn discard_in_flight_accesses(&mut self) {
        for channel in &mut self.channels {
            channel.discard_in_flight_accesses(&self.context);
        }
        self.context.line_changes.clear();
        self.next_event = NextEvent::NONE;
    }

    /// Returns the time from which no completed access delays a new one.
    pub fn idle_time(&self) -> Time {
        let bus_times = self.channels.iter().map(|channel| channel.bus.idle_time());
        let bank_times = self.iter_banks().map(Bank::idle_time);
        bus_times.chain(bank_times).fold(Time::ZERO, Time::max)
    }

    /// Replaces the built-in scheduling policy.
    pub fn set_scheduler(&mut self, scheduler: Box<dyn Scheduler>) {
        self.context.set_scheduler(scheduler);
    }

    /// Applies the read and write latencies of `config` to array operations that start from now on.
    pub fn set_latencies(&mut self, config: &MediaConfig) {
        let effective = config.to_effective();
        self.context.config.read_latency = effective.read_latency;
        self.context.config.write_latency = effective.write_latency;
    }

    /// Returns the activity counters.
    pub fn activity(&self) -> &MediaActivity {
        &self.context.activity
    }

    /// Returns the activity counters, to restore saved values.
    pub fn activity_mut(&mut self) -> &mut MediaActivity {
        &mut self.context.activity
    }

    /// Resets the activity counters to zero.
    pub fn reset_activity(&mut self) {
        self.context.activity = MediaActivity::default();
        iter_banks_mut(&mut self.channels).for_each(Bank::exclude_dirty_rows_from_activity);
    }

    /// Returns the commands that were issued since the last call. The first call enables logging.
    pub fn take_commands(&mut self) -> Vec<BankCommand> {
        self.context.is_logging = true;
        std::mem::take(&mut self.context.command_log)
    }

    fn iter_banks(&self) -> impl Iterator<Item = &Bank> {
        self.channels.iter().flat_map(|channel| &channel.banks)
    }
}

fn iter_banks_mut(channels: &mut [MediaChannel]) -> impl Iterator<Item = &mut Bank> {
    channels.iter_mut().flat_map(|channel| &mut channel.banks)
}

/// Returns the earliest event of `channels`, with the index of its channel.
#[inline(never)]
fn find_earliest_event(channels: &[MediaChannel]) -> NextEvent {
    let events = channels.iter().map(|channel| channel.next_event);
    events
        .enumerate()
        .filter(|(_, event)| event.is_some())
        .map(|(index, event)| NextEvent { index, ..event })
        .fold(NextEvent::NONE, NextEvent::min)
}
