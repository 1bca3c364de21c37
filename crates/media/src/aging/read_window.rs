//! The read window: the distance between the lowest and the highest resistance level.
//!
//! A worn cell needs more drive to melt. Less drive than that narrows the window, and more widens it.

use super::{CellModel, WriteSignal};

/// The relative growth of the window per unit of relative excess drive.
const WINDOW_PER_DRIVE: f64 = 0.5;
const MAX_WINDOW: f64 = 2.0;

/// The resistance levels that a write has produced in a line.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ProgrammedLevels {
    /// The read window, as a multiple of a new cell's.
    pub window: f32,
    /// The standard deviation of each level, as a multiple of that of a square pulse.
    pub spread: f32,
}

impl CellModel {
    /// Returns the levels that `signal` produces in `line`, which has already had `wear`.
    pub fn program_line(&self, line: u64, wear: f64, signal: &WriteSignal) -> ProgrammedLevels {
        self.program_at_relative_wear(wear / self.line_endurance(line), signal)
    }

    /// Returns the levels that `signal` produces in a line with `relative_wear`.
    pub fn program_at_relative_wear(
        &self,
        relative_wear: f64,
        signal: &WriteSignal,
    ) -> ProgrammedLevels {
        let excess_drive = signal.compute_drive() / self.required_drive(relative_wear) - 1.0;
        let window =
            1.0 - self.config.window_loss * relative_wear + WINDOW_PER_DRIVE * excess_drive;
        ProgrammedLevels {
            window: window.clamp(0.0, MAX_WINDOW) as f32,
            spread: signal.waveform.spread_factor() as f32,
        }
    }

    /// Returns the drive (the heating by a write pulse, nominally 1) that gives a line with
    /// `relative_wear` the read window of a new line.
    pub fn restoring_drive(&self, relative_wear: f64) -> f64 {
        self.required_drive(relative_wear)
            * (1.0 + self.config.window_loss * relative_wear / WINDOW_PER_DRIVE)
    }

    /// Returns the drive (the heating by a write pulse, nominally 1) that melts a cell with
    /// `relative_wear`.
    fn required_drive(&self, relative_wear: f64) -> f64 {
        1.0 + self.config.hardening * relative_wear
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aging::AgingConfig;

    fn create_model() -> CellModel {
        CellModel::new(&AgingConfig::default(), 1e6, 2, 0)
    }

    #[test]
    fn wear_narrows_the_window() {
        let [new, half_worn, worn_out] = [0.0, 0.5, 1.0].map(|wear| {
            create_model()
                .program_at_relative_wear(wear, &WriteSignal::NOMINAL)
                .window
        });
        assert_eq!(new, 1.0);
        assert!(worn_out < half_worn && half_worn < 0.9);
    }

    #[test]
    fn restoring_drive_reopens_the_window_and_costs_wear_time_and_energy() {
        let model = create_model();
        let signal = WriteSignal::with_drive(model.restoring_drive(0.5));
        assert!((model.program_at_relative_wear(0.5, &signal).window - 1.0).abs() < 1e-6);
        assert!(model.wear_per_write(&signal) > 1.5);
        assert!(signal.duration_factor() > 1.0 && signal.energy_factor() > 1.0);
    }
}
