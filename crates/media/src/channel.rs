//! One channel: its banks, and the order of their events.

use pcmdimm_units::Time;

use crate::bank::{Bank, BankContext, RowAccess};
use crate::bits::iter_set_bits;
use crate::bus::ChannelBus;
use crate::prefetch::StreamDetector;
use crate::translation::TranslationCache;
use crate::{AccessCompletion, MediaConfig, MediaLayout};

/// Indexes are reduced modulo this, which spares the bounds checks.
const MAX_BANKS: usize = 64;
/// The default number of banks. These are scanned for the next event without branches.
const COMMON_BANK_COUNT: usize = 4;

/// The next event of a set of banks or channels. Events are ordered by time, then by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NextEvent {
    pub time: Time,
    /// The index of the bank or channel.
    pub index: usize,
}

impl NextEvent {
    /// Sorts after every real event, including one at `Time::MAX`.
    pub(crate) const NONE: Self = Self {
        time: Time::MAX,
        index: usize::MAX,
    };

    #[inline(always)]
    pub(crate) fn is_some(self) -> bool {
        self.index != Self::NONE.index
    }
}

/// The methods take a `local_row`, which is a row's index among the rows of this channel.
pub(crate) struct MediaChannel {
    pub banks: Vec<Bank>,
    pub bus: ChannelBus,
    pub stream_detector: StreamDetector,
    pub translation_cache: TranslationCache,
    pub next_event: NextEvent,
    /// The time of each bank's next event, or `Time::MAX` for an idle bank.
    event_times: [Time; MAX_BANKS],
    /// The mask of the banks that have an event.
    busy_banks: u64,
}

impl MediaChannel {
    pub(crate) fn new(channel_index: u32, config: &MediaConfig, layout: &MediaLayout) -> Self {
        let window_len = layout.scheduler.window as usize;
        let create_bank = |bank_index| Bank::new(channel_index, bank_index, config, window_len);
        Self {
            banks: (0..config.banks).map(create_bank).collect(),
            bus: ChannelBus::default(),
            stream_detector: StreamDetector::default(),
            translation_cache: TranslationCache::new(&layout.translation),
            next_event: NextEvent::NONE,
            event_times: [Time::MAX; MAX_BANKS],
            busy_banks: 0,
        }
    }

    /// Returns the index of the bank that holds `local_row`, a row index within this channel.
    #[inline(always)]
    pub(crate) fn bank_index(&self, local_row: u64) -> usize {
        local_row as usize & (self.banks.len() - 1)
    }

    /// Queues `access` in the bank of `local_row`, and schedules that bank's next event.
    #[inline(always)]
    pub(crate) fn enqueue_access(&mut self, local_row: u64, access: RowAccess) {
        let index = self.bank_index(local_row);
        let time = self.banks[index].enqueue_access(access);
        self.schedule_bank(index, time);
    }

    /// Queues `flush` in the bank of `local_row`, directly after the writes to its row, and
    /// schedules that bank's next event.
    pub(crate) fn enqueue_flush(&mut self, local_row: u64, flush: RowAccess) {
        let index = self.bank_index(local_row);
        let time = self.banks[index].enqueue_flush(flush);
        self.schedule_bank(index, time);
    }

    /// Ensures that bank `index` has an event no later than `time`.
    #[inline(always)]
    fn schedule_bank(&mut self, index: usize, time: Time) {
        let event_time = &mut self.event_times[index % MAX_BANKS];
        if time < *event_time || *event_time == Time::MAX {
            *event_time = time;
            self.busy_banks |= 1 << (index % MAX_BANKS);
            self.next_event = self.next_event.min(NextEvent { time, index });
        }
    }

    pub(crate) fn discard_in_flight_accesses(&mut self, context: &BankContext) {
        for bank in &mut self.banks {
            bank.discard_in_flight_accesses(context);
        }
        self.next_event = NextEvent::NONE;
        self.event_times.fill(Time::MAX);
        self.busy_banks = 0;
    }

    /// Handles the next event, then those before `deadline`, until one completes an access. Sets
    /// `now` to the time of the last handled event. Returns `None` if no access completed.
    #[inline(always)]
    pub(crate) fn run_until_completion(
        &mut self,
        now: &mut Time,
        deadline: Time,
        context: &mut BankContext,
    ) -> Option<AccessCompletion> {
        loop {
            let NextEvent { time, index } = self.next_event;
            let bank = self.banks.get_mut(index)?;
            let (next_time, completion) = bank.handle_event(time, &mut self.bus, context);
            self.event_times[index % MAX_BANKS] = next_time.unwrap_or_else(|| {
                self.busy_banks &= !(1 << (index % MAX_BANKS));
                Time::MAX
            });
            self.next_event = self.find_next_event();
            if completion.is_some() || self.next_event.time >= deadline {
                *now = time;
                return completion;
            }
        }
    }

    /// Returns the earliest event of the banks, or `NextEvent::NONE` if all are idle.
    #[inline(always)]
    fn find_next_event(&self) -> NextEvent {
        let event_of_bank = |index: usize| NextEvent {
            time: self.event_times[index % MAX_BANKS],
            index,
        };
        let select_earlier = |earliest: NextEvent, index: usize| {
            let event = event_of_bank(index);
            std::hint::select_unpredictable(event.time < earliest.time, event, earliest)
        };
        let mut earliest = (1..COMMON_BANK_COUNT).fold(event_of_bank(0), select_earlier);
        if self.busy_banks >= 1 << COMMON_BANK_COUNT {
            let other_banks = self.busy_banks & u64::MAX << COMMON_BANK_COUNT;
            earliest = iter_set_bits(other_banks).fold(earliest, select_earlier);
        }
        if earliest.time == Time::MAX {
            // A busy bank's event can be at `Time::MAX` too.
            earliest.index = self.find_busy_bank();
        }
        earliest
    }

    /// Returns the lowest index of a busy bank, or `NextEvent::NONE.index` if all are idle.
    #[cold]
    fn find_busy_bank(&self) -> usize {
        iter_set_bits(self.busy_banks)
            .next()
            .unwrap_or(NextEvent::NONE.index)
    }
}
