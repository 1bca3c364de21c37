//! A module's statistics. Times are modelled, never the host's. The field names are those of the
//! JSON.

mod energy;
mod latency;
mod timeline;

pub use energy::{EnergyStatistics, PowerStatistics};
pub use latency::{LatencyBucket, LatencyDistribution};

use serde::{Deserialize, Serialize};

pub(crate) use latency::LatencyRecorder;
pub use timeline::Timeline;
pub(crate) use timeline::TimelineRecorder;

use crate::BackupStatus;
pub use crate::ecc::ErrorStatistics;
pub use crate::far::{WearMap, WearStatistics};
pub use crate::lifetime::{LifetimeAssumption, LifetimeRange};

pub use crate::usage::UsageStatistics;
pub use crate::wear::HotAddress;

/// A snapshot of the module's counters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ModelStatistics {
    /// The time that the statistics cover.
    pub elapsed_ns: f64,
    /// The requests that completed.
    pub requests: RequestsByKind,
    /// The total latency of the reads and writes, by cause.
    pub time_ns: LatencyBreakdown,
    /// The mean bandwidth.
    pub bytes_per_s: BandwidthStatistics,
    /// Bytes moved over time.
    pub timeline: Timeline,
    /// The links.
    pub link: LinkStatistics,
    /// Near memory.
    pub near: NearStatistics,
    /// The non-volatile media.
    pub media: MediaStatistics,
    /// Energy by component.
    pub energy_pj: EnergyStatistics,
    /// Mean power: the energy divided by the elapsed time.
    pub power_w: PowerStatistics,
    /// Wear, over the module's whole life.
    pub wear: WearStatistics,
    /// Data errors.
    pub errors: ErrorStatistics,
    /// The last save and restore.
    pub backup: BackupStatus,
    /// Usage tracking.
    pub usage_tracking: UsageStatistics,
}

/// Completed requests, by kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RequestsByKind {
    /// Reads.
    pub read: RequestStatistics,
    /// Writes, buffered and persistent.
    pub write: RequestStatistics,
    /// Flushes.
    pub flush: RequestStatistics,
    /// Fences.
    pub fence: RequestStatistics,
    /// Discards.
    pub discard: RequestStatistics,
    /// The number of the writes that were persistent.
    pub persistent_writes: u64,
}

/// Completed requests of one kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RequestStatistics {
    /// The number of requests.
    pub count: u64,
    /// The bytes that they covered.
    pub bytes: u64,
    /// The time from acceptance to completion.
    pub latency_ns: LatencyDistribution,
    /// The time from when the host was ready to send a request to its acceptance.
    pub wait_ns: DelayStatistics,
    /// The sum of the wait and the latency.
    pub response_ns: DelayStatistics,
}

/// A delay of requests, in nanoseconds. Both are 0 if there were none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DelayStatistics {
    /// The mean.
    pub mean: f64,
    /// The maximum.
    pub max: f64,
}

/// The bytes of the completed requests per second of elapsed time, or 0 if none has elapsed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BandwidthStatistics {
    /// The sum of the others.
    pub total: f64,
    /// The bandwidth of the reads.
    pub read: f64,
    /// The bandwidth of the writes.
    pub write: f64,
}

/// The latencies of all reads and writes, summed by cause. A request with several parts
/// counts with the part that ended last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LatencyBreakdown {
    /// Crossing the link, the handshake, and replays.
    pub link: f64,
    /// Held by a fence.
    pub fence: f64,
    /// In near memory.
    pub near: f64,
    /// The request's own array operations and bursts.
    pub array: f64,
    /// Waiting for an array write.
    pub behind_write: f64,
    /// Waiting for wear levelling or scrubbing.
    pub behind_swap: f64,
    /// Waiting for anything else: the bank, the bus, or a cache fill.
    pub queue: f64,
}

/// The activity of the links.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkStatistics {
    /// Transactions that hold an ID now.
    pub in_flight: u32,
    /// Times that the host had to wait for a credit.
    pub credit_stalls: u64,
    /// The total time that the host waited for credits.
    pub credit_stall_ns: f64,
    /// Speculative reads that hit.
    pub speculative_hits: u64,
    /// Speculative reads that missed.
    pub speculative_misses: u64,
    /// Link errors.
    pub errors: u64,
    /// Requests replayed after a link error.
    pub replays: u64,
    /// Requests that each channel's link carried, whole or in part.
    pub requests_per_channel: Vec<u64>,
    /// Bytes of reads and writes that each channel's link carried.
    pub bytes_per_channel: Vec<u64>,
}

/// Near memory. Accesses are counted in 64 B lines, or in blocks if those are longer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NearStatistics {
    /// Accesses that hit the cache.
    pub hits: u64,
    /// Accesses that missed the cache. Those that bypass it are neither hits nor misses.
    pub misses: u64,
    /// Dirty blocks written back.
    pub write_backs: u64,
    /// The write-backs that only shutting down caused.
    pub shutdown_write_backs: u64,
    /// Blocks allocated in the cache.
    pub allocations: u64,
    /// The allocations that replaced another block.
    pub evictions: u64,
    /// Whether the cache had so much free capacity that writes never waited for the media, so that
    /// the results are those of DRAM.
    pub never_filled: bool,
    /// Lookups that had to read their tags from the DRAM.
    pub tag_misses: u64,
    /// Accesses to pinned memory.
    pub pinned_accesses: u64,
    /// Accesses that found their line in the write buffer.
    pub write_buffer_hits: u64,
    /// Lines that the write buffer passed to the media.
    pub write_buffer_drains: u64,
    /// Modes changed while running.
    pub mode_changes: u64,
    /// Bytes read from the DRAM, scratchpad included.
    pub bytes_read: u64,
    /// Bytes written to the DRAM.
    pub bytes_written: u64,
}

/// The activity of the non-volatile media.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MediaStatistics {
    /// Bytes sensed from the cells.
    pub bytes_read: u64,
    /// Bytes programmed into the cells.
    pub bytes_written: u64,
    /// Rows sensed.
    pub array_reads: u64,
    /// Rows programmed, whole or in part.
    pub array_writes: u64,
    /// 64 B bursts to the controller.
    pub read_bursts: u64,
    /// 64 B bursts from the controller.
    pub write_bursts: u64,
    /// Accesses that found their row in a buffer.
    pub buffer_hits: u64,
    /// Accesses whose row was not in a buffer.
    pub buffer_misses: u64,
    /// Writes to a row that was dirty already.
    pub coalesced_writes: u64,
    /// Reads that ran beside a write to another partition.
    pub overlapped_reads: u64,
    /// Rows read ahead of a stream.
    pub prefetches: u64,
    /// Accesses whose indirection entry had to be fetched.
    pub translation_misses: u64,
    /// The area of a bank divided by that of Lee's DRAM bank (his equations 1 and 2, and section
    /// 5.1).
    pub relative_area: f64,
}
