//! Resistance drift, R = R0 (t / t0)^v, and the misreads of levels that cross their thresholds.
//!
//! Resistances are in decades (log10 of ohms), so drift is linear in log10 of the time.

use std::f64::consts::SQRT_2;

use pcmdimm_units::Time;

use super::random::{RandomStream, mix_hash, permute_indexes, to_uniform};
use super::{BitFlips, CellModel, ProgrammedLevels, ReadSignal};

/// The resistance of the lowest level.
const CRYSTALLINE_RESISTANCE: f64 = 3.0;
/// The distance from the lowest to the highest level of a new cell.
const NEW_CELL_WINDOW: f64 = 3.0;
/// The standard deviation of the noise of the nominal read signal.
const READ_NOISE: f64 = 0.02;
/// Levels are truncated at this many standard deviations, which omits 1 cell in 1e12.
const MAX_DEVIATIONS: f64 = 7.0;

const NEW_CELL_LEVELS: ProgrammedLevels = ProgrammedLevels {
    window: 1.0,
    spread: 1.0,
};

/// The ascending resistances that separate the levels, in log10 of ohms. 1-bit cells use only the
/// first.
pub type Thresholds = [f64; 3];

/// The normal distribution of the sensed resistance of the cells at one level.
#[derive(Clone, Copy)]
struct LevelDistribution {
    mean: f64,
    deviation: f64,
}

/// Returns log10(`age` / t0), or 0 before t0, which is one second.
fn age_in_decades(age: Time) -> f64 {
    let seconds = age.as_secs_f64();
    if seconds <= 1.0 {
        0.0
    } else {
        libm::log10(seconds)
    }
}

/// Returns the probability that a standard normal variable exceeds `deviations`, or 0 above
/// `MAX_DEVIATIONS`.
fn truncated_normal_tail(deviations: f64) -> f64 {
    if deviations > MAX_DEVIATIONS {
        0.0
    } else {
        0.5 * libm::erfc(deviations / SQRT_2)
    }
}

impl CellModel {
    /// Returns the thresholds midway between the freshly written levels of a new cell.
    pub fn nominal_thresholds(&self) -> Thresholds {
        self.best_thresholds(Time::ZERO)
    }

    /// Returns the read thresholds that suit a new cell at `age` after a write. Each is equally
    /// many standard deviations from the two drifted resistance levels that it separates.
    pub fn best_thresholds(&self, age: Time) -> Thresholds {
        let distribution = |level| {
            self.level_distribution(level, NEW_CELL_LEVELS, age_in_decades(age), READ_NOISE)
        };
        std::array::from_fn(|index| {
            let level = index.min(self.level_count() - 2);
            let lower = distribution(level);
            let upper = distribution(level + 1);
            lower.mean
                + (upper.mean - lower.mean) * lower.deviation / (lower.deviation + upper.deviation)
        })
    }

    /// Returns the probability that a cell is misread with `signal` and `thresholds`, at `age`
    /// after a write that produced the resistance `levels`.
    pub fn error_rate(
        &self,
        levels: ProgrammedLevels,
        age: Time,
        signal: &ReadSignal,
        thresholds: Thresholds,
    ) -> f64 {
        let decades = age_in_decades(age);
        let noise = READ_NOISE * signal.noise_factor();
        let mut lower = self.level_distribution(0, levels, decades, noise);
        let mut tail_sum = 0.0;
        for (level, threshold) in (1..self.level_count()).zip(thresholds) {
            let upper = self.level_distribution(level, levels, decades, noise);
            tail_sum += truncated_normal_tail((threshold - lower.mean) / lower.deviation);
            tail_sum += truncated_normal_tail((upper.mean - threshold) / upper.deviation);
            lower = upper;
        }
        (tail_sum / self.level_count() as f64).min(1.0)
    }

    /// Returns the bits of `line` that are misread at `error_rate` after write number `write_count`.
    ///
    /// Each cell has a fixed margin, so a higher rate only adds bits. Levels are Gray-coded, so a
    /// misread cell flips one bit.
    pub fn misread_flips(&self, line: u64, write_count: u64, error_rate: f64) -> BitFlips {
        let mut flips = BitFlips::NONE;
        if error_rate <= 0.0 {
            return flips;
        }
        // The margins are generated in sorted order, as order statistics of uniform numbers. That
        // takes one iteration for each error instead of one for each cell.
        let key = mix_hash(self.random_key(RandomStream::Misreads, line), write_count);
        let cell_count = self.cells_per_line();
        let ln_success_rate = libm::log1p(-error_rate);
        let mut ln_sample = 0.0;
        for (remaining_count, cell) in (1..=cell_count).rev().zip(permute_indexes(key, cell_count))
        {
            let random = mix_hash(key, u64::from(remaining_count));
            ln_sample += libm::log(to_uniform(random)) / f64::from(remaining_count);
            if ln_sample < ln_success_rate {
                break;
            }
            flips.insert(cell * self.bits_per_cell + random as u32 % self.bits_per_cell);
        }
        flips
    }

    /// Returns the fraction of the cells that drift toward a threshold by more than `level_spread`
    /// in `age`. A write must program those even if their data is unchanged.
    pub fn drifted_fraction(&self, age: Time) -> f64 {
        let has_drifted = |&level: &usize| {
            self.drift_exponent(level) * age_in_decades(age) > self.config.level_spread
        };
        (0..self.level_count() - 1).filter(has_drifted).count() as f64 / self.level_count() as f64
    }

    /// Returns the drift exponent of resistance level `level`. 1-bit cells use the first and the
    /// last of the four configured exponents.
    fn drift_exponent(&self, level: usize) -> f64 {
        self.config.drift[level * 3 / (self.level_count() - 1)]
    }

    /// Returns the distribution of the sensed resistance of level number `level` of `levels`, at 10
    /// to the power `decades` seconds after the write. `noise` is the read's standard deviation.
    fn level_distribution(
        &self,
        level: usize,
        levels: ProgrammedLevels,
        decades: f64,
        noise: f64,
    ) -> LevelDistribution {
        let window_fraction = level as f64 / (self.level_count() - 1) as f64;
        let drift = self.drift_exponent(level) * decades;
        let write_spread = self.config.level_spread * f64::from(levels.spread);
        let drift_spread = drift * self.config.drift_variation;
        LevelDistribution {
            mean: CRYSTALLINE_RESISTANCE
                + NEW_CELL_WINDOW * f64::from(levels.window) * window_fraction
                + drift,
            deviation: (write_spread * write_spread + drift_spread * drift_spread + noise * noise)
                .sqrt(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aging::AgingConfig;

    fn create_model(bits_per_cell: u8) -> CellModel {
        CellModel::new(&AgingConfig::default(), 1e8, bits_per_cell, 0)
    }

    fn compute_error_rate(bits_per_cell: u8, age: &str, signal: ReadSignal) -> f64 {
        let model = create_model(bits_per_cell);
        model.error_rate(
            NEW_CELL_LEVELS,
            age.parse().unwrap(),
            &signal,
            model.nominal_thresholds(),
        )
    }

    #[test]
    fn amorphous_resistance_follows_the_power_law() {
        let ohms_after = |seconds: u64| {
            let decades = age_in_decades(Time::from_us(seconds * 1_000_000));
            10f64.powf(
                create_model(1)
                    .level_distribution(1, NEW_CELL_LEVELS, decades, 0.0)
                    .mean,
            )
        };
        assert!((ohms_after(100_000) / ohms_after(1) - 100_000f64.powf(0.1)).abs() < 1e-9);
    }

    #[test]
    fn drift_causes_errors_only_in_two_bit_cells() {
        let rates =
            ["1s", "1h", "1d", "1y"].map(|age| compute_error_rate(2, age, ReadSignal::NOMINAL));
        assert!(
            rates.is_sorted() && rates[0] < 1e-8 && rates[3] > 0.05,
            "{rates:?}"
        );
        assert_eq!(compute_error_rate(1, "70y", ReadSignal::NOMINAL), 0.0);
    }

    #[test]
    fn weak_read_signal_raises_the_error_rate() {
        let weak = ReadSignal {
            voltage: 0.25,
            ..ReadSignal::NOMINAL
        };
        let nominal_rate = compute_error_rate(2, "1h", ReadSignal::NOMINAL);
        assert!(compute_error_rate(2, "1h", weak) > 5.0 * nominal_rate);
    }

    #[test]
    fn misread_count_matches_the_error_rate() {
        let model = create_model(2);
        let total: u32 = (0..10_000)
            .map(|line| model.misread_flips(line, 0, 0.01).bit_count())
            .sum();
        assert!(total.abs_diff(25_600) < 600, "{total}");
        assert_eq!(model.misread_flips(1, 0, 1.0).bit_count(), 256);
    }

    #[test]
    fn higher_error_rate_only_adds_misreads() {
        let [fewer, more] = [0.05, 0.2].map(|rate| create_model(2).misread_flips(1, 0, rate));
        assert!(fewer.bit_count() > 0 && fewer | more == more);
    }
}
