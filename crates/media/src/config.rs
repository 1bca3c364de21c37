//! The `media` settings.

use pcmdimm_units::{Energy, Size, Time};
use serde::{Deserialize, Serialize};

use crate::ConfigError;
use crate::aging::AgingConfig;

/// The parameters of the chips. The default is the buffered PCM of Lee et al. (ISCA 2009), at 400 MHz.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MediaConfig {
    /// The latency of an array read (tRCD).
    pub read_latency: Time,
    /// The latency of an array write (tRP).
    pub write_latency: Time,
    /// The mean number of writes that a line endures.
    pub endurance: f64,
    /// The number of bits in a cell: 1 or 2.
    pub bits_per_cell: u8,
    /// The additional costs of 2-bit cells.
    pub two_bit: TwoBitConfig,
    /// The factor by which the endurance grows when the process shrinks from 80 to 32 nm.
    pub endurance_gain: f64,
    /// The number of banks in a channel. Consecutive rows map to consecutive banks.
    pub banks: u32,
    /// The number of partitions in a bank, selected by the top address bits.
    pub partitions: u32,
    /// The size of a row, which one array read senses.
    pub buffer_width: Size,
    /// The number of row buffers in a bank. With 0, every access goes to the array.
    pub buffer_rows: u32,
    /// How much of a dirty row is written back.
    pub partial_writes: PartialWrites,
    /// Whether a read discharges the cells, so that even a clean row is written back (DRAM).
    pub destructive_reads: bool,
    /// Whether sequential reads prefetch the next row.
    pub prefetch: bool,
    /// The clock period. Background energy is given per cycle.
    pub cycle: Time,
    /// How long one 64 B burst occupies the data bus.
    pub burst: Time,
    /// The delay from a read command to its data.
    pub t_cl: Time,
    /// The delay from a write command to its data.
    pub t_wl: Time,
    /// The minimum interval between two read or write commands.
    pub t_ccd: Time,
    /// The delay from the end of write data to a read command.
    pub t_wtr: Time,
    /// The delay from the end of write data to the array write of that row.
    pub t_wr: Time,
    /// The delay from a read command to the eviction of that row.
    pub t_rtp: Time,
    /// The minimum interval between two array reads of a channel.
    pub t_rrd_act: Time,
    /// The minimum interval between two array writes of a channel.
    pub t_rrd_pre: Time,
    /// The time that the dirty bits add to each write burst, with partial writes by word.
    pub t_dirty: Time,
    /// The energy per bit.
    pub energy: EnergyConfig,
    /// The parameters of wear and drift.
    pub ageing: AgingConfig,
}

impl Default for MediaConfig {
    fn default() -> Self {
        let cycle = Time::from_ns_f64(2.5);
        Self {
            read_latency: cycle * 22,
            write_latency: cycle * 60,
            endurance: 1e8,
            bits_per_cell: 1,
            two_bit: TwoBitConfig::default(),
            endurance_gain: 1e4,
            banks: 4,
            partitions: 16,
            buffer_width: Size::new(512),
            buffer_rows: 4,
            partial_writes: PartialWrites::Line,
            destructive_reads: false,
            prefetch: false,
            cycle,
            burst: cycle * 4,
            t_cl: cycle * 5,
            t_wl: cycle * 4,
            t_ccd: cycle * 4,
            t_wtr: cycle * 3,
            t_wr: cycle * 6,
            t_rtp: cycle * 3,
            t_rrd_act: cycle * 2,
            t_rrd_pre: cycle * 11,
            t_dirty: cycle,
            energy: EnergyConfig::default(),
            ageing: AgingConfig::default(),
        }
    }
}

impl MediaConfig {
    /// Checks that each value is in range.
    pub fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check_delays(&[
            ("media.read_latency", self.read_latency),
            ("media.write_latency", self.write_latency),
            ("media.burst", self.burst),
            ("media.t_cl", self.t_cl),
            ("media.t_wl", self.t_wl),
            ("media.t_ccd", self.t_ccd),
            ("media.t_wtr", self.t_wtr),
            ("media.t_wr", self.t_wr),
            ("media.t_rtp", self.t_rtp),
            ("media.t_rrd_act", self.t_rrd_act),
            ("media.t_rrd_pre", self.t_rrd_pre),
            ("media.t_dirty", self.t_dirty),
        ])?;
        ConfigError::check_range(
            "media.cycle",
            self.cycle,
            Time::from_ticks(1)..=Time::from_us(1),
        )?;
        self.ageing.validate()?;
        ConfigError::check_range("media.endurance", self.endurance, 1.0..=1e18)?;
        ConfigError::check_range("media.bits_per_cell", self.bits_per_cell, 1..=2)?;
        self.two_bit.validate()?;
        ConfigError::check_range("media.endurance_gain", self.endurance_gain, 1.0..=1e9)?;
        let capacity_share = self.energy.capacity_share;
        ConfigError::check_range("media.energy.capacity_share", capacity_share, 0.0..=1.0)?;
        ConfigError::check_power_of_two("media.banks", self.banks, 1..=64)?;
        ConfigError::check_range("media.partitions", self.partitions, 1..=1024)?;
        ConfigError::check_power_of_two(
            "media.buffer_width",
            self.buffer_width,
            Size::new(64)..=Size::kib(4),
        )?;
        ConfigError::check_range("media.buffer_rows", self.buffer_rows, 0..=256)?;
        ConfigError::check_range(
            "media.energy.process_nm",
            self.energy.process_nm,
            1.0..=1000.0,
        )?;
        ConfigError::check_range(
            "media.energy.halving_gain",
            self.energy.halving_gain,
            1.0..=16.0,
        )
    }

    /// Returns an equivalent configuration in which `two_bit` and `endurance_gain` are already
    /// applied to the latencies, energies and endurance.
    #[must_use]
    pub fn to_effective(&self) -> Self {
        let mut effective = Self {
            two_bit: TwoBitConfig::IDENTITY,
            endurance_gain: 1.0,
            ..self.clone()
        };
        // Lee gives the endurance at two feature sizes. Between them it follows a power law.
        let shrink_fraction = libm::log(80.0 / self.energy.process_nm) / libm::log(80.0 / 32.0);
        effective.endurance *= libm::pow(self.endurance_gain, shrink_fraction.clamp(0.0, 1.0));
        if self.bits_per_cell == 2 {
            let scale_time = |time: Time, factor: f64| Time::from_ns_f64(time.as_ns_f64() * factor);
            effective.read_latency = scale_time(self.read_latency, self.two_bit.read_time);
            effective.write_latency = scale_time(self.write_latency, self.two_bit.write_time);
            effective.energy.array_read = self.energy.array_read * self.two_bit.read_energy;
            effective.energy.array_write = self.energy.array_write * self.two_bit.write_energy;
            effective.endurance /= self.two_bit.wear;
        }
        effective
    }
}

/// The costs of 2-bit cells, as multiples of those of 1-bit cells.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TwoBitConfig {
    /// The time of an array read, which compares each cell twice.
    pub read_time: f64,
    /// The time of an array write, which programs and verifies in steps.
    pub write_time: f64,
    /// The energy of sensing a bit.
    pub read_energy: f64,
    /// The energy of programming a bit.
    pub write_energy: f64,
    /// The wear of a write: the same data is written to half as many cells (Lee's equation 3).
    pub wear: f64,
}

impl Default for TwoBitConfig {
    fn default() -> Self {
        Self {
            read_time: 2.0,
            write_time: 4.0,
            read_energy: 1.5,
            write_energy: 2.0,
            wear: 2.0,
        }
    }
}

impl TwoBitConfig {
    const IDENTITY: Self = Self {
        read_time: 1.0,
        write_time: 1.0,
        read_energy: 1.0,
        write_energy: 1.0,
        wear: 1.0,
    };

    fn validate(&self) -> Result<(), ConfigError> {
        [
            ("media.two_bit.read_time", self.read_time),
            ("media.two_bit.write_time", self.write_time),
            ("media.two_bit.read_energy", self.read_energy),
            ("media.two_bit.write_energy", self.write_energy),
            ("media.two_bit.wear", self.wear),
        ]
        .into_iter()
        .try_for_each(|(key, factor)| ConfigError::check_range(key, factor, 0.1..=100.0))
    }
}

/// How much of a dirty row is written back to the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PartialWrites {
    /// The whole row.
    None,
    /// The 64 B lines that were written.
    Line,
    /// The 4 B words that were written.
    Word,
}

/// The component that a write must reach to be durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PersistenceDomain {
    /// The controller's queue. Every write is acknowledged there.
    Queue,
    /// A row buffer.
    Buffer,
    /// The cells.
    #[default]
    Array,
    /// A row buffer if the module has backup energy to write it back, and otherwise the cells.
    Auto,
}

/// Energy per bit, in an 80 nm process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EnergyConfig {
    /// Sensing a bit of the array.
    pub array_read: Energy,
    /// Programming a bit of the array.
    pub array_write: Energy,
    /// Reading a bit of a row buffer.
    pub buffer_read: Energy,
    /// Writing a bit of a row buffer.
    pub buffer_write: Energy,
    /// The energy per cycle and per bit of one bank's row buffers.
    pub background: Energy,
    /// For DRAM, the fraction of the background energy of 256 MiB that scales with the capacity.
    pub capacity_share: f64,
    /// The feature size in nanometers.
    pub process_nm: f64,
    /// The factor by which energy falls when the feature size halves.
    pub halving_gain: f64,
}

impl Default for EnergyConfig {
    fn default() -> Self {
        Self {
            array_read: Energy::from_pj(2.47),
            array_write: Energy::from_pj(16.82),
            buffer_read: Energy::from_pj(0.93),
            buffer_write: Energy::from_pj(1.02),
            background: Energy::from_pj(0.08),
            capacity_share: 0.1,
            process_nm: 80.0,
            halving_gain: 2.4,
        }
    }
}

impl EnergyConfig {
    /// Returns the factor that scales each energy from 80 nm to `process_nm`.
    pub(crate) fn process_factor(&self) -> f64 {
        libm::pow(self.halving_gain, libm::log2(self.process_nm / 80.0))
    }
}
