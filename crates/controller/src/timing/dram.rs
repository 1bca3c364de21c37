//! The time and energy of near memory's DRAM: open-page banks that serve accesses in order.

use pcmdimm_media::line::is_single_line;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_media::{AccessKind, Interleave, Media, MediaAccess, WrappingTime};
use pcmdimm_units::{Energy, LINE_SIZE, Size, Time};

use crate::near::{TAG_FETCH_SIZE, TagLookupCounts};
use crate::plan::DramStep;
use crate::protocol::TransferRate;
use crate::{BusTopology, Config, NearConfig};

/// The process in nanometres for which the `near.energy` settings are given.
const REFERENCE_PROCESS_NM: f64 = 80.0;

#[derive(Clone, Copy)]
struct DramBank {
    /// `u64::MAX` if no row is open.
    open_row: u64,
    free_time: Time,
}

/// An access within one row of the DRAM.
struct RowAccess {
    channel: usize,
    offset: u64,
    /// The time that its data occupies the bus.
    transfer_time: Time,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DramActivity {
    pub bytes_read: u64,
    pub bytes_written: u64,
    row_misses: u64,
}

pub(crate) struct DramTiming {
    config: NearConfig,
    rate: TransferRate,
    line_transfer_time: Time,
    row_shift: u32,
    interleave: Interleave,
    interleave_size: u64,
    shares_media_bus: bool,
    /// The DRAM of each channel, in bytes.
    channel_size: f64,
    /// Scales energy from [`REFERENCE_PROCESS_NM`] to `media.energy.process_nm`.
    process_factor: f64,
    banks: Vec<DramBank>,
    /// When each channel's data bus is next free.
    bus_free_times: Vec<Time>,
    pub activity: DramActivity,
}

impl DramTiming {
    pub(super) fn new(config: &Config) -> Self {
        let near = &config.near;
        let size = if near.alone {
            config.capacity()
        } else {
            near.size.to_size(config.far.size)
        };
        let process_doublings = libm::log2(config.media.energy.process_nm / REFERENCE_PROCESS_NM);
        let closed_bank = DramBank {
            open_row: u64::MAX,
            free_time: Time::ZERO,
        };
        let rate = TransferRate::new(near.bandwidth);
        Self {
            config: near.clone(),
            rate,
            line_transfer_time: rate.time_for(LINE_SIZE),
            row_shift: near.row_size.bytes().trailing_zeros(),
            interleave: config.channel_interleave(),
            interleave_size: config.link.interleave.bytes(),
            shares_media_bus: config.link.topology == BusTopology::Unified,
            channel_size: size.bytes() as f64 / f64::from(config.channels),
            process_factor: libm::pow(near.energy.halving_gain, process_doublings),
            banks: vec![closed_bank; (config.channels * near.banks) as usize],
            bus_free_times: vec![Time::ZERO; config.channels as usize],
            activity: DramActivity::default(),
        }
    }

    /// Applies `config`, in which only the latencies may have changed.
    pub(crate) fn set_latencies(&mut self, config: &NearConfig) {
        self.config = config.clone();
    }

    /// Whether the module has only this DRAM (`near.alone`), which then serves the media's
    /// accesses.
    #[inline(always)]
    pub(super) fn replaces_media(&self) -> bool {
        self.config.alone
    }

    /// Serves `step`, and returns when it ends. `media` provides the data bus if that is shared.
    #[inline(always)]
    pub(super) fn serve_step(&mut self, now: Time, step: DramStep, media: &mut Media) -> Time {
        let (channel, _) = self.interleave.split_address(step.address);
        let (latency, byte_counter) = if step.is_write {
            (self.config.write_latency, &mut self.activity.bytes_written)
        } else {
            (self.config.read_latency, &mut self.activity.bytes_read)
        };
        *byte_counter += u64::from(step.len);
        if is_single_line(step.offset, step.len as usize)
            && self.config.row_size.bytes() >= LINE_SIZE
        {
            let access = RowAccess {
                channel,
                offset: step.offset,
                transfer_time: self.line_transfer_time,
            };
            return self.access_row(now, access, media).wrapping_add(latency);
        }
        self.access_rows(now, channel, step, media) + latency
    }

    /// Accesses each row that `step` touches, and returns when the last bank is free again.
    #[inline(never)]
    fn access_rows(
        &mut self,
        now: Time,
        channel: usize,
        step: DramStep,
        media: &mut Media,
    ) -> Time {
        let mut end = now;
        for (offset, chunk) in
            split_chunks(step.offset, step.len as usize, self.config.row_size.bytes())
        {
            let transfer_time = self.rate.time_for(chunk.len() as u64);
            end = end.max(self.access_row(
                now,
                RowAccess {
                    channel,
                    offset,
                    transfer_time,
                },
                media,
            ));
        }
        end
    }

    /// Reserves the bus and the bank for `access`, and returns when the bank is free again.
    #[inline(always)]
    fn access_row(&mut self, now: Time, access: RowAccess, media: &mut Media) -> Time {
        let RowAccess {
            channel,
            offset,
            transfer_time,
        } = access;
        let bus_start = if self.shares_media_bus {
            media.reserve_data_bus(channel, now, transfer_time)
        } else {
            let start = now.max(self.bus_free_times[channel]);
            self.bus_free_times[channel] = start + transfer_time;
            start
        };
        let row = offset >> self.row_shift;
        let bank_count = self.config.banks as usize;
        let bank = &mut self.banks[channel * bank_count + (row as usize & (bank_count - 1))];
        let mut open_time = now.max(bank.free_time);
        if std::mem::replace(&mut bank.open_row, row) != row {
            self.activity.row_misses += 1;
            open_time = open_time.wrapping_add(self.config.row_miss_latency);
        }
        bank.free_time = open_time.max(bus_start) + transfer_time;
        bank.free_time
    }

    /// Serves `access` from the DRAM instead of the media, and returns when it ends.
    pub(super) fn serve_media_access(
        &mut self,
        now: Time,
        access: MediaAccess,
        media: &mut Media,
    ) -> Time {
        let mut end = now;
        for (address, chunk) in
            split_chunks(access.address.0, access.len as usize, self.interleave_size)
        {
            let (_, offset) = self.interleave.split_address(address);
            let step = DramStep {
                address,
                offset,
                len: chunk.len() as u32,
                is_write: access.kind != AccessKind::Read,
                is_awaited: true,
            };
            end = end.max(self.serve_step(now, step, media));
        }
        end
    }

    /// The time from which every bank is free.
    pub(super) fn idle_time(&self) -> Time {
        self.banks
            .iter()
            .map(|bank| bank.free_time)
            .fold(Time::ZERO, Time::max)
    }

    /// The energy of the counted accesses, and of the tag `lookups`.
    pub(crate) fn access_energy(&self, lookups: TagLookupCounts) -> Energy {
        let costs = &self.config.energy;
        let opened_rows = self.activity.row_misses + lookups.misses;
        let opened_bytes = opened_rows as f64 * self.config.row_size.bytes() as f64;
        let bytes_read = self.activity.bytes_read + lookups.misses * TAG_FETCH_SIZE;
        // The costs are per bit, so this is the energy of one bit of each byte.
        let bit_energy = costs.read * bytes_read as f64
            + costs.write * self.activity.bytes_written as f64
            + costs.row_miss * opened_bytes;
        (bit_energy * 8.0 + costs.tag * lookups.total as f64) * self.process_factor
    }

    /// The energy of staying on for `elapsed`.
    pub(crate) fn background_energy(&self, elapsed: Time) -> Energy {
        let costs = &self.config.energy;
        let channel_count = if self.channel_size > 0.0 {
            self.bus_free_times.len() as f64
        } else {
            0.0
        };
        let scale =
            channel_count * background_energy_factor(self.channel_size, costs.capacity_share);
        costs.background * (elapsed.as_secs_f64() * scale) * self.process_factor
    }
}

/// The background power of a channel with `channel_size` bytes of DRAM, relative to Lee's channel
/// of 256 MiB. `capacity_share` is the fraction of that power that is proportional to the capacity.
pub(crate) fn background_energy_factor(channel_size: f64, capacity_share: f64) -> f64 {
    1.0 + capacity_share * (channel_size / Size::mib(256).bytes() as f64 - 1.0)
}
