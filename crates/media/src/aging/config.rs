//! The settings under `media.ageing`.

use serde::{Deserialize, Serialize};

use crate::ConfigError;

/// The parameters of the cell model. Each is an assumption, which is explained in `docs/ageing.md`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AgingConfig {
    /// Whether wear and drift cause errors. Writes are counted either way.
    pub enabled: bool,
    /// The standard deviation of a line's endurance, as a fraction of `media.endurance`.
    pub endurance_variation: f64,
    /// The wear between one stuck cell of a line and the next, as a fraction of its endurance.
    pub stuck_spacing: f64,
    /// The fraction of the read window that a fully worn cell has lost, even at its required
    /// drive.
    pub window_loss: f64,
    /// How much more drive than a new cell a fully worn one needs, as a fraction.
    pub hardening: f64,
    /// The wear of a write is its drive raised to this power.
    pub stress_exponent: f64,
    /// The standard deviation of a freshly written level, in decades of resistance.
    pub level_spread: f64,
    /// The drift exponent of each level, from crystalline to amorphous. 1-bit cells use the
    /// first and the last.
    pub drift: [f64; 4],
    /// The standard deviation of a cell's drift exponent, as a fraction of its level's.
    pub drift_variation: f64,
}

impl Default for AgingConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            endurance_variation: 0.1,
            stuck_spacing: 0.02,
            window_loss: 0.05,
            hardening: 0.5,
            stress_exponent: 2.0,
            level_spread: 0.08,
            drift: [0.005, 0.02, 0.06, 0.1],
            drift_variation: 0.2,
        }
    }
}

impl AgingConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let drift = self.drift.map(|exponent| ("drift", exponent, 0.0..=0.5));
        [
            ("endurance_variation", self.endurance_variation, 0.0..=0.25),
            ("stuck_spacing", self.stuck_spacing, 0.0..=1.0),
            ("window_loss", self.window_loss, 0.0..=0.5),
            ("hardening", self.hardening, 0.0..=2.0),
            ("stress_exponent", self.stress_exponent, 0.0..=8.0),
            ("level_spread", self.level_spread, 0.001..=1.0),
            ("drift_variation", self.drift_variation, 0.0..=1.0),
        ]
        .into_iter()
        .chain(drift)
        .try_for_each(|(key, value, range)| {
            ConfigError::check_range(&format!("media.ageing.{key}"), value, range)
        })
    }
}
