//! The sections that describe replayed traces.

use serde::{Deserialize, Serialize};

/// The `trace` section.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TraceSection {
    /// The name of the trace or the generated workload.
    pub name: String,
    /// The name of the trace's format, or `generated`.
    pub format: String,
    /// Whether a trace taken before the CPU's caches was replayed without the CPU-cache model.
    pub bypasses_cpu_cache: bool,
    /// The replay's counters.
    #[serde(flatten)]
    pub outcome: ReplayOutcome,
}

/// The counters of a replay that are not in the module's statistics.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplayOutcome {
    /// Requests issued to the module, including the warm-up.
    pub requests: u64,
    /// Requests excluded from the statistics.
    pub warmup: u64,
    /// Requests that completed with an error.
    pub poisoned: u64,
    /// The duration that the trace's own timestamps and pauses add up to, without the warm-up.
    pub own_ns: u64,
    /// Bytes of data that came with the writes.
    pub data_bytes: u64,
    /// Pages of the trace that were assigned an address in far memory on first touch.
    pub moved_pages: u64,
    /// The counters of the CPU-cache model, if the trace went through it.
    pub cpu_cache: Option<CpuCacheCounters>,
    /// Whether the caller stopped the replay before the end.
    pub interrupted: bool,
    /// The trace reader's warnings, such as about skipped lines.
    pub notes: Vec<String>,
}

/// The counters of the CPU-cache model for a trace, including the warm-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CpuCacheCounters {
    /// Loads in the trace.
    pub loads: u64,
    /// Stores in the trace.
    pub stores: u64,
    /// Lines read from the module.
    pub misses: u64,
    /// Writes to the module, including the lines that were still dirty at the end.
    pub write_backs: u64,
}

/// One trace of a multiprogrammed replay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CoreSection {
    /// The trace and its counters.
    #[serde(flatten)]
    pub trace: TraceSection,
    /// The time that the trace took among the others.
    pub elapsed_ns: f64,
    /// The time that it took alone, or `None` if a run was interrupted.
    pub alone_ns: Option<f64>,
    /// `elapsed_ns` divided by `alone_ns`.
    pub slowdown: Option<f64>,
}
