//! The conditions under which the statistics were collected.

use serde::{Deserialize, Serialize};

/// The `run` section. Files of schema 1 lack it, and get the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunSection {
    /// False if a signal or a failure ended the workload early.
    pub is_complete: bool,
    /// False until a fast-forward has ended.
    pub is_measured: bool,
}

impl Default for RunSection {
    fn default() -> Self {
        Self {
            is_complete: true,
            is_measured: true,
        }
    }
}

/// The `power_cut` section. The data that the cut lost is in the `backup` section.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PowerCut {
    /// Whether this cut started `backup.last_save`.
    pub started_save: bool,
}

/// A group of metrics that is computed from assumed parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AssumedMetric {
    /// `energy_pj` and `power_w`.
    #[serde(rename = "energy")]
    Energy,
    /// The lifetimes in `wear`.
    #[serde(rename = "lifetime")]
    Lifetime,
}

impl AssumedMetric {
    /// Returns the metrics whose `assumed.*` setting is true in the settings tree `config`.
    pub(crate) fn list_from_settings(config: &serde_json::Value) -> Vec<Self> {
        let metrics = [("energy", Self::Energy), ("lifetime", Self::Lifetime)].into_iter();
        metrics
            .filter(|(key, _)| config["assumed"][key] == true)
            .map(|(_, metric)| metric)
            .collect()
    }
}
