//! The `link` settings.

use pcmdimm_media::ConfigError;
use pcmdimm_units::{Rate, Size, Time};
use serde::{Deserialize, Serialize};

/// The connection between the host and each channel. By default it adds no delay.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkConfig {
    /// The one-way latency of any message.
    pub latency: Time,
    /// The data rate in each direction.
    pub bandwidth: Rate,
    /// The minimum time between two written 64 B lines.
    pub write_interval: Time,
    /// The time by which each line that is read extends a write burst in progress.
    pub read_interval: Time,
    /// The minimum time from the end of a write burst to the start of the next.
    pub turnaround: Time,
    /// The time from a read's ready signal to the host's send command.
    pub handshake: Time,
    /// Which reads are tried speculatively.
    pub speculative_reads: SpeculationPolicy,
    /// The maximum number of transactions in flight on each channel.
    pub ids: u32,
    /// The maximum number of reads in flight.
    pub read_credits: u32,
    /// The maximum number of buffered writes in flight.
    pub write_credits: u32,
    /// The maximum number of persistent writes, flushes, fences and discards in flight.
    pub persistent_credits: u32,
    /// The number of consecutive bytes that map to one channel.
    pub interleave: Size,
    /// Whether near and far memory share a data bus.
    pub topology: BusTopology,
    /// The probability that sending a request causes a link error.
    pub error_rate: f64,
    /// How long the links are down after an error.
    pub retrain: Time,
}

/// Which reads are tried speculatively. One that hits near memory skips the handshake; one that
/// misses wastes a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SpeculationPolicy {
    /// No reads.
    Never,
    /// Reads that are marked by [`Request::speculative`](crate::Request::speculative).
    Marked,
    /// All reads.
    Always,
}

/// How a channel reaches near and far memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BusTopology {
    /// Near and far memory have separate data buses.
    Split,
    /// Near and far memory share one data bus.
    Unified,
}

impl Default for LinkConfig {
    fn default() -> Self {
        Self {
            latency: Time::ZERO,
            bandwidth: Rate::UNLIMITED,
            write_interval: Time::ZERO,
            read_interval: Time::ZERO,
            turnaround: Time::ZERO,
            handshake: Time::ZERO,
            speculative_reads: SpeculationPolicy::Marked,
            ids: 64,
            read_credits: 64,
            write_credits: 64,
            persistent_credits: 64,
            interleave: Size::kib(4),
            topology: BusTopology::Split,
            error_rate: 0.0,
            retrain: Time::from_us(1),
        }
    }
}

impl LinkConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check_range("link.ids", self.ids, 1..=256)?;
        ConfigError::check_range("link.read_credits", self.read_credits, 1..=256)?;
        ConfigError::check_range("link.write_credits", self.write_credits, 1..=256)?;
        ConfigError::check_range("link.persistent_credits", self.persistent_credits, 1..=256)?;
        ConfigError::check_range("link.error_rate", self.error_rate, 0.0..=1.0)?;
        ConfigError::check_delays(&[
            ("link.latency", self.latency),
            ("link.write_interval", self.write_interval),
            ("link.read_interval", self.read_interval),
            ("link.turnaround", self.turnaround),
            ("link.handshake", self.handshake),
            ("link.retrain", self.retrain),
        ])
    }
}
