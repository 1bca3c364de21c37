//! The timing constraints that the banks of a channel share.
//!
//! Each `reserve_` method assigns the first free slot at or after `now`. Banks reserve slots in the
//! order in which they become ready, so no slot stays unused while a bank waits.

use pcmdimm_units::Time;

use crate::{MediaConfig, PartialWrites, WrappingTime};

/// The earliest time at which each kind of command may be issued on a channel.
#[derive(Debug, Default)]
pub(crate) struct ChannelBus {
    next_array_read: Time,
    next_array_write: Time,
    next_read: Time,
    next_write: Time,
}

/// The timing of consecutive bursts to or from one row.
pub(crate) struct BurstTiming {
    pub first_command: Time,
    pub last_command: Time,
    /// The earliest time for the command after the last one.
    pub next_command: Time,
    /// When the data of the last burst has crossed the bus.
    pub data_end: Time,
}

impl BurstTiming {
    /// Times `count` bursts, whose data follows each command after `data_latency`.
    #[inline(always)]
    fn new(first_command: Time, count: u64, data_latency: Time, config: &MediaConfig) -> Self {
        let interval = config.t_ccd.max(config.burst);
        let last_command = if count == 1 {
            first_command
        } else {
            first_command.wrapping_add(interval * (count - 1))
        };
        Self {
            first_command,
            last_command,
            next_command: last_command.wrapping_add(interval),
            data_end: last_command
                .wrapping_add(data_latency)
                .wrapping_add(config.burst),
        }
    }
}

impl ChannelBus {
    /// Reserves the first slot for an array read at or after `now`, and returns its start time.
    #[inline(always)]
    pub(crate) fn reserve_array_read(&mut self, now: Time, config: &MediaConfig) -> Time {
        let start = now.max(self.next_array_read);
        self.next_array_read = start.wrapping_add(config.t_rrd_act);
        start
    }

    /// Reserves the first slot for an array write at or after `now`, and returns its start time.
    #[inline(always)]
    pub(crate) fn reserve_array_write(&mut self, now: Time, config: &MediaConfig) -> Time {
        let start = now.max(self.next_array_write);
        self.next_array_write = start.wrapping_add(config.t_rrd_pre);
        start
    }

    /// Reserves the bus for `count` consecutive 64 B read bursts, at or after `now`.
    #[inline(always)]
    pub(crate) fn reserve_read_bursts(
        &mut self,
        now: Time,
        count: u64,
        config: &MediaConfig,
    ) -> BurstTiming {
        let bursts = BurstTiming::new(now.max(self.next_read), count, config.t_cl, config);
        self.next_read = bursts.next_command;
        // Write data must not collide with the read data on the bus.
        self.next_write = bursts.next_command.max(bursts.data_end - config.t_wl);
        bursts
    }

    /// Reserves the bus for `count` consecutive 64 B write bursts, at or after `now`. With partial
    /// writes by word, each burst first adds a delay of `t_dirty`.
    #[inline(always)]
    pub(crate) fn reserve_write_bursts(
        &mut self,
        now: Time,
        count: u64,
        config: &MediaConfig,
    ) -> BurstTiming {
        let mut start = now.max(self.next_write);
        if config.partial_writes == PartialWrites::Word {
            start += config.t_dirty * count;
        }
        let bursts = BurstTiming::new(start, count, config.t_wl, config);
        self.next_write = bursts.next_command;
        self.next_read = bursts
            .next_command
            .max(bursts.data_end.wrapping_add(config.t_wtr));
        bursts
    }

    /// Reserves the data bus for another device for `duration`, and returns the start time.
    pub(crate) fn reserve_data_bus(&mut self, now: Time, duration: Time) -> Time {
        let start = now.max(self.next_read.min(self.next_write));
        self.next_read = self.next_read.max(start + duration);
        self.next_write = self.next_write.max(start + duration);
        start
    }

    /// Returns the time from which no earlier command delays a new one.
    pub(crate) fn idle_time(&self) -> Time {
        let array_idle_time = self.next_array_read.max(self.next_array_write);
        array_idle_time.max(self.next_read).max(self.next_write)
    }
}
