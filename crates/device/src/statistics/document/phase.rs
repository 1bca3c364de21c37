//! The metrics of a named phase. They are the additive metrics of a run, under the same keys.

use serde::{Deserialize, Serialize};

use super::CpuSection;

/// An element of `phases`. Each of its groups is either complete or missing, so a field that is
/// added to a group must be an `Option` for earlier files to be readable.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Phase {
    /// The name with which the phase was marked.
    pub name: String,
    /// The modelled time spent in the phase.
    pub elapsed_ns: f64,
    /// The energy used.
    pub energy_pj: Option<PhaseEnergy>,
    /// The reads and writes.
    pub requests: Option<PhaseRequests>,
    /// The media's traffic.
    pub media: Option<PhaseMedia>,
    /// The accesses to near memory.
    pub near: Option<PhaseNear>,
    /// The metrics of the guest's CPU.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<CpuSection>,
}

/// A phase's energy.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseEnergy {
    /// The sum over all parts of the module, in picojoules.
    pub total: f64,
}

/// A phase's requests, by kind.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseRequests {
    /// The reads.
    pub read: PhaseTransfers,
    /// The writes, persistent or not.
    pub write: PhaseTransfers,
}

/// A phase's requests of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseTransfers {
    /// The number of requests.
    pub count: u64,
    /// Their total size.
    pub bytes: u64,
    /// Their latency, or `None` with timing off.
    pub latency_ns: Option<PhaseLatency>,
}

/// The latency of a phase's requests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseLatency {
    /// The mean, in nanoseconds.
    pub mean: f64,
}

/// A phase's media traffic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseMedia {
    /// Bytes read from the array.
    pub bytes_read: u64,
    /// Bytes written to the array.
    pub bytes_written: u64,
}

/// A phase's accesses to near memory.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseNear {
    /// Accesses that hit.
    pub hits: u64,
    /// Accesses that missed.
    pub misses: u64,
}
