//! The analog signals that read and write a cell, as multiples of the nominal ones.

use serde::{Deserialize, Serialize};

/// The shape of a programming pulse. A slower shape sets the levels more precisely.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Waveform {
    /// One rectangular pulse.
    #[default]
    Square,
    /// A pulse with a falling tail, which quenches the cell slowly.
    Ramp,
    /// Steps, with a verify after each.
    Staircase,
}

impl Waveform {
    /// Returns the duration relative to a square pulse.
    fn duration_factor(self) -> f64 {
        match self {
            Self::Square => 1.0,
            Self::Ramp => 1.5,
            Self::Staircase => 2.0,
        }
    }

    /// Returns the energy and the wear relative to a square pulse.
    pub(super) fn energy_factor(self) -> f64 {
        match self {
            Self::Square => 1.0,
            Self::Ramp => 1.25,
            Self::Staircase => 1.5,
        }
    }

    /// Returns the standard deviation of the levels relative to a square pulse.
    pub(super) fn spread_factor(self) -> f64 {
        match self {
            Self::Square => 1.0,
            Self::Ramp => 0.85,
            Self::Staircase => 0.7,
        }
    }
}

/// The signal that programs a line.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WriteSignal {
    /// The duration of the pulse.
    pub pulse_width: f64,
    /// The voltage of the pulse.
    pub voltage: f64,
    /// The current of the pulse.
    pub current: f64,
    /// The shape of the pulse.
    pub waveform: Waveform,
}

impl WriteSignal {
    /// The signal that the media's timing, energy and endurance are specified for.
    pub const NOMINAL: Self = Self {
        pulse_width: 1.0,
        voltage: 1.0,
        current: 1.0,
        waveform: Waveform::Square,
    };

    /// Creates a square pulse whose `compute_drive` is `drive`, by scaling width, voltage and
    /// current equally.
    pub fn with_drive(drive: f64) -> Self {
        let factor = libm::pow(drive, 0.4);
        Self {
            pulse_width: factor,
            voltage: factor,
            current: factor,
            waveform: Waveform::Square,
        }
    }

    /// Returns the drive, which is the heating of the cell relative to the nominal signal: the
    /// power times the square root of the pulse width.
    pub fn compute_drive(&self) -> f64 {
        self.voltage * self.current * self.pulse_width.sqrt()
    }

    /// Returns the duration relative to the nominal signal.
    pub fn duration_factor(&self) -> f64 {
        self.pulse_width * self.waveform.duration_factor()
    }

    /// Returns the energy relative to the nominal signal.
    pub fn energy_factor(&self) -> f64 {
        self.voltage * self.current * self.pulse_width * self.waveform.energy_factor()
    }
}

impl Default for WriteSignal {
    fn default() -> Self {
        Self::NOMINAL
    }
}

/// The signal that senses a line.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReadSignal {
    /// The duration of the sensing.
    pub pulse_width: f64,
    /// The voltage across the cell.
    pub voltage: f64,
}

impl ReadSignal {
    /// The signal that the media's timing and energy are specified for.
    pub const NOMINAL: Self = Self {
        pulse_width: 1.0,
        voltage: 1.0,
    };

    /// Returns the duration relative to the nominal signal.
    pub fn duration_factor(&self) -> f64 {
        self.pulse_width
    }

    /// Returns the energy relative to the nominal signal.
    pub fn energy_factor(&self) -> f64 {
        self.voltage * self.voltage * self.pulse_width
    }

    /// Returns the sensing noise relative to the nominal signal.
    pub(super) fn noise_factor(&self) -> f64 {
        1.0 / (self.voltage * self.pulse_width.sqrt())
    }
}

impl Default for ReadSignal {
    fn default() -> Self {
        Self::NOMINAL
    }
}
