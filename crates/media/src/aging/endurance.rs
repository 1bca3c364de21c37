//! The endurance of each line, and the cells that get stuck when its wear exceeds that.

use super::random::{MAX_NORMAL_DEVIATION, RandomStream, mix_hash, permute_indexes, to_normal};
use super::{BitFlips, CellModel, WriteSignal};

impl CellModel {
    /// Returns the wear above which the first cell of `line` is stuck.
    pub(super) fn line_endurance(&self, line: u64) -> f64 {
        let deviation = to_normal(self.random_key(RandomStream::Endurance, line));
        self.endurance * (1.0 + self.config.endurance_variation * deviation)
    }

    /// Returns a lower bound on the endurance of every line.
    pub fn min_endurance(&self) -> f64 {
        self.endurance * (1.0 - self.config.endurance_variation * MAX_NORMAL_DEVIATION)
    }

    /// Returns the wear that one write with `signal` causes.
    pub fn wear_per_write(&self, signal: &WriteSignal) -> f64 {
        libm::pow(signal.compute_drive(), self.config.stress_exponent)
            * signal.waveform.energy_factor()
    }

    /// Returns the number of stuck cells in `line` at `wear`: none up to the line's endurance, then
    /// one, and one more for each further `stuck_spacing` of that endurance.
    fn stuck_cell_count(&self, line: u64, wear: f64) -> u32 {
        let excess_wear = wear / self.line_endurance(line) - 1.0;
        if excess_wear <= 0.0 {
            return 0;
        }
        let further_count = (excess_wear / self.config.stuck_spacing) as u32;
        further_count.saturating_add(1).min(self.cells_per_line())
    }

    /// Returns the bits of `line` that its stuck cells corrupt after write number `write_count`.
    ///
    /// The stuck cells have fixed positions. Each of their bits matches the data in half the writes.
    pub fn stuck_flips(&self, line: u64, write_count: u64, wear: f64) -> BitFlips {
        let key = self.random_key(RandomStream::StuckCells, line);
        let stuck_count = self.stuck_cell_count(line, wear) as usize;
        let mut flips = BitFlips::NONE;
        for cell in permute_indexes(key, self.cells_per_line()).take(stuck_count) {
            let wrong_bits = mix_hash(mix_hash(key, write_count), u64::from(cell));
            for bit in (0..self.bits_per_cell).filter(|bit| wrong_bits >> bit & 1 == 1) {
                flips.insert(cell * self.bits_per_cell + bit);
            }
        }
        flips
    }

    /// Returns `bit_count` distinct bits of `line`, for error injection.
    pub fn injected_flips(&self, line: u64, bit_count: u32) -> BitFlips {
        let key = self.random_key(RandomStream::InjectedErrors, line);
        let mut flips = BitFlips::NONE;
        for bit in permute_indexes(key, BitFlips::BITS).take(bit_count as usize) {
            flips.insert(bit);
        }
        flips
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aging::AgingConfig;

    const ENDURANCE: f64 = 1e6;
    const LINE: u64 = 5;

    fn create_model(seed: u64) -> CellModel {
        CellModel::new(&AgingConfig::default(), ENDURANCE, 1, seed)
    }

    #[test]
    fn line_endurance_has_the_configured_distribution() {
        let model = create_model(1);
        let samples: Vec<_> = (0..20_000).map(|line| model.line_endurance(line)).collect();
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let variance = samples
            .iter()
            .map(|sample| (sample - mean).powi(2))
            .sum::<f64>()
            / count;
        assert!((mean / ENDURANCE - 1.0).abs() < 0.003, "{mean}");
        assert!(
            (variance.sqrt() / ENDURANCE - 0.1).abs() < 0.003,
            "{variance}"
        );
        assert!(
            samples
                .iter()
                .all(|&sample| sample >= model.min_endurance())
        );
    }

    #[test]
    fn line_endurance_depends_on_the_seed() {
        assert_ne!(
            create_model(1).line_endurance(0),
            create_model(2).line_endurance(0)
        );
    }

    #[test]
    fn stuck_cell_count_grows_with_wear_above_the_endurance() {
        let model = create_model(0);
        let counts = [1.0, 1.01, 1.03, 1.09, 1e9].map(|relative_wear| {
            model.stuck_cell_count(LINE, relative_wear * model.line_endurance(LINE))
        });
        assert_eq!(counts, [0, 1, 2, 5, 512]);
    }

    #[test]
    fn stuck_cells_have_fixed_positions() {
        let model = create_model(0);
        let wear = 1.09 * model.line_endurance(LINE);
        let all_flips = (0..100)
            .map(|write_count| model.stuck_flips(LINE, write_count, wear))
            .fold(BitFlips::NONE, |union, flips| union | flips);
        assert_eq!(all_flips.bit_count(), 5);
    }
}
