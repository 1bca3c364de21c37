//! The source of the guest's clock, and how late the host delivered completions.

use serde::{Deserialize, Serialize};

/// The `emulator` section. The optional fields are present only if the engine ran the module.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EmulatorSection {
    /// Whether timing was on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timing: Option<bool>,
    /// The source of the guest's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clock: Option<ClockSource>,
    /// The host time for each unit of modelled time.
    pub dilation: u64,
    /// The lateness of the completions.
    pub late_ns: Lateness,
    /// The number of completions that had a deadline on the host's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deadlines: Option<u64>,
    /// The number of those that were late by over 2 us and by over a tenth of their latency.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missed_deadlines: Option<u64>,
}

/// The default describes a run in virtual time, which has no dilation and no lateness.
impl Default for EmulatorSection {
    fn default() -> Self {
        Self {
            timing: None,
            clock: None,
            dilation: 1,
            late_ns: Lateness::default(),
            deadlines: None,
            missed_deadlines: None,
        }
    }
}

/// The clock that the guest's clock follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClockSource {
    /// The model's virtual time.
    #[serde(rename = "model")]
    Model,
    /// The host's real time.
    #[serde(rename = "host")]
    Host,
}

/// How long after their modelled time completions were delivered, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lateness {
    /// The median.
    pub p50: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The maximum.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
}
