//! The definition of the statistics' JSON, which `docs/statistics.md` describes.
//!
//! The fields are in the order of the JSON. Their names are its keys, so a field that is renamed needs
//! `#[serde(rename)]`. The metrics of the model and of the CPU are defined in their own crates.

mod cpu;
mod disk;
mod emulator;
mod health;
pub mod hotspots;
pub mod phase;
mod run;
mod trace;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use cpu::CpuSection;
pub use disk::DiskErrors;
pub use emulator::{ClockSource, EmulatorSection, Lateness};
pub use health::Health;
pub use hotspots::HotspotsSection;
pub use phase::Phase;
pub use run::{AssumedMetric, PowerCut, RunSection};
pub use trace::{CoreSection, CpuCacheCounters, ReplayOutcome, TraceSection};

/// The version of the JSON. It changes only if a field is removed or changes its meaning.
pub const SCHEMA_VERSION: u64 = 2;

/// A complete statistics file. A section that a run does not have is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Document {
    /// The [`SCHEMA_VERSION`] of the release that wrote the file.
    pub schema: u64,
    /// The settings. They are untyped, since each release has different keys.
    pub config: Value,
    /// Whether the run is complete and measured.
    pub run: RunSection,
    /// The metrics that are computed from assumed parameters.
    pub assumed: Vec<AssumedMetric>,
    /// The model's metrics, which are top-level keys of the JSON.
    #[serde(flatten)]
    pub model: pcmdimm_controller::ModelStatistics,
    /// The guest's clock, and the host's lateness.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub emulator: Option<EmulatorSection>,
    /// The counters that cover the module's whole life.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<Health>,
    /// The phases, in the order of their first use. Empty unless a phase was marked.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub phases: Vec<Phase>,
    /// The failed requests, if the block region was served as a disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskErrors>,
    /// The metrics of the guest's CPU.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<CpuSection>,
    /// The costs by source location, if they were collected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hotspots: Option<HotspotsSection>,
    /// The guest's command line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<Vec<String>>,
    /// The end of the command's output, in a sweep.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// The replayed trace, if there was exactly one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<TraceSection>,
    /// The traces of a multiprogrammed replay.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cores: Vec<CoreSection>,
    /// Present if the run ended with a power cut.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_cut: Option<PowerCut>,
    /// The warnings, as the summary prints them.
    pub warnings: Vec<String>,
}

impl Document {
    /// Returns the name of the profile that the settings started from.
    pub fn profile(&self) -> Option<&str> {
        self.config["profile"].as_str()
    }

    /// Returns whether `metric` is computed from assumed parameters.
    pub fn is_assumed(&self, metric: AssumedMetric) -> bool {
        self.assumed.contains(&metric)
    }

    /// Returns whether the metrics that need modelled time are available. They are not with timing
    /// off, nor during a fast-forward.
    pub fn is_timed(&self) -> bool {
        self.run.is_measured
            && self
                .emulator
                .is_none_or(|emulator| emulator.timing != Some(false))
    }
}
