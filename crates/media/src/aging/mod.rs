//! How cells age: they get stuck, their read window narrows, and their resistance drifts.
//!
//! [`CellModel`] holds no per-line state. It computes which bits of a line are read wrongly from the
//! line's wear, the signal and the time of its last write, and the read signal.
//!
//! ```
//! use pcmdimm_media::aging::{AgingConfig, CellModel, ReadSignal, WriteSignal};
//! use pcmdimm_units::Time;
//!
//! let model = CellModel::new(&AgingConfig::default(), 1e8, 2, 0);
//! let levels = model.program_line(0, 0.0, &WriteSignal::NOMINAL);
//! let year: Time = "1y".parse()?;
//! let error_rate = |thresholds| model.error_rate(levels, year, &ReadSignal::NOMINAL, thresholds);
//! assert!(error_rate(model.nominal_thresholds()) > 0.05);
//! assert!(error_rate(model.best_thresholds(year)) < 1e-5);
//! # Ok::<(), pcmdimm_units::UnitError>(())
//! ```

mod bit_flips;
mod config;
mod drift;
mod endurance;
mod random;
mod read_window;
mod signal;

pub use bit_flips::BitFlips;
pub use config::AgingConfig;
pub use drift::Thresholds;
use random::RandomStream;
pub use random::mix_hash;
pub use read_window::ProgrammedLevels;
pub use signal::{ReadSignal, Waveform, WriteSignal};

/// The physics of one module's cells.
///
/// *Wear* is measured in writes of the nominal signal, and *relative wear* is a line's wear divided
/// by its endurance. Data is assumed to be scrambled, so all levels are equally common and errors
/// do not depend on the data.
#[derive(Clone, Debug)]
pub struct CellModel {
    config: AgingConfig,
    endurance: f64,
    bits_per_cell: u32,
    seed: u64,
}

impl CellModel {
    /// Creates a model of cells of 1 or 2 bits, whose lines have a mean of `endurance` writes.
    pub fn new(config: &AgingConfig, endurance: f64, bits_per_cell: u8, seed: u64) -> Self {
        Self {
            config: config.clone(),
            endurance,
            bits_per_cell: bits_per_cell.clamp(1, 2).into(),
            seed,
        }
    }

    /// Returns the mean number of writes to a line until its first cell gets stuck.
    pub fn endurance(&self) -> f64 {
        self.endurance
    }

    /// Returns the number of resistance levels of a cell: 2 or 4.
    pub fn level_count(&self) -> usize {
        1 << self.bits_per_cell
    }

    /// Returns the number of cells in a line: 512 or 256.
    pub fn cells_per_line(&self) -> u32 {
        BitFlips::BITS / self.bits_per_cell
    }

    /// Derives the key for the random values of `stream` for `line` from the seed.
    fn random_key(&self, stream: RandomStream, line: u64) -> u64 {
        mix_hash(mix_hash(self.seed, stream as u64), line)
    }
}
