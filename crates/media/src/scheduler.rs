//! Scheduling policies, which select the queued access that a bank serves next.

use pcmdimm_units::Time;
use serde::{Deserialize, Serialize};

use crate::{ConfigError, MediaAddress};

/// The `scheduler` settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SchedulerConfig {
    /// The order of service.
    pub policy: SchedulerPolicy,
    /// The number of a bank's oldest accesses from which the policy selects.
    pub window: u32,
    /// How many times the oldest access may be bypassed before it must be served.
    pub max_bypasses: u32,
    /// Whether a read may start while another partition of its bank is being programmed.
    pub non_blocking_reads: bool,
}

impl Default for SchedulerConfig {
    fn default() -> Self {
        Self {
            policy: SchedulerPolicy::FrFcfs,
            window: 64,
            max_bypasses: 32,
            non_blocking_reads: false,
        }
    }
}

impl SchedulerConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::check_range("scheduler.window", self.window, 1..=64)?;
        ConfigError::check_range("scheduler.max_bypasses", self.max_bypasses, 0..=65_536)
    }
}

/// A bank's queued accesses, as masks of queue indexes. Bit 0 is the oldest access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidates {
    /// The accesses that can start now. Never zero.
    pub ready: u64,
    /// The accesses whose row is in a row buffer.
    pub hits: u64,
    /// The reads.
    pub reads: u64,
}

/// The operation of a queued access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Transfers data to the controller.
    Read,
    /// Transfers data from the controller.
    Write,
    /// Senses the next row of a sequential stream.
    Prefetch,
    /// Makes the older writes to its row durable.
    Flush,
}

/// An access in a bank's queue. A request has one for each row that it covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiting {
    /// The operation.
    pub work: Work,
    /// The address of the first byte. Without wear leveling, it equals the request's address.
    pub address: MediaAddress,
    /// The length in bytes.
    pub len: u32,
    /// The time since the access was queued.
    pub age: Time,
    /// Whether the access can start now.
    pub is_ready: bool,
    /// Whether its row is in a row buffer.
    pub is_hit: bool,
    /// Whether it belongs to wear leveling or scrubbing.
    pub is_maintenance: bool,
}

/// The queue of a bank that is ready to start an access.
#[derive(Clone, Copy, Debug)]
pub struct BankQueue<'a> {
    /// The current time.
    pub now: Time,
    /// The index of the channel.
    pub channel: u32,
    /// The index of the bank within its channel.
    pub bank: u32,
    /// The oldest `scheduler.window` accesses, oldest first. At least one is ready.
    pub waiting: &'a [Waiting],
    /// The same accesses as bit masks.
    pub candidates: Candidates,
}

/// A scheduling policy. Implement [`choose`](Self::choose), or [`pick`](Self::pick) if the bit
/// masks are sufficient.
///
/// The bank overrides an invalid choice: an access that is not ready is replaced by the oldest
/// ready one, accesses to one row stay in order, and `scheduler.max_bypasses` prevents starvation.
pub trait Scheduler: Send {
    /// Returns the index in `queue.waiting` of the access to serve.
    fn choose(&mut self, queue: &BankQueue<'_>) -> usize {
        self.pick(queue.candidates) as usize
    }

    /// Returns the bit index in `candidates` of the access to serve.
    fn pick(&mut self, candidates: Candidates) -> u32 {
        candidates.ready.trailing_zeros()
    }
}

/// The built-in scheduling policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SchedulerPolicy {
    /// First come, first served.
    Fcfs,
    /// Row buffer hits first, then the oldest access.
    FrFcfs,
    /// Reads before writes, each in `FrFcfs` order.
    ReadsFirst,
}

impl Scheduler for SchedulerPolicy {
    #[inline]
    fn pick(&mut self, Candidates { ready, hits, reads }: Candidates) -> u32 {
        let prefer = |mask: u64, preferred: u64| match mask & preferred {
            0 => mask,
            subset => subset,
        };
        let selected = match self {
            Self::Fcfs => ready,
            Self::FrFcfs => prefer(ready, hits),
            Self::ReadsFirst => prefer(prefer(ready, reads), hits),
        };
        selected.trailing_zeros()
    }
}
