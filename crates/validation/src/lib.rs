//! Runs the experiments of the model's source papers on the built-in profiles.
//!
//! `ci/validate.sh` writes the resulting tables into `docs/validation.md`, and this crate's tests
//! assert the values that follow from the papers' parameters.
//!
//! ```
//! let comparisons = pcmdimm_validation::bibim::compare_latencies()?;
//! assert!(comparisons.iter().all(|comparison| comparison.relative_error() < 0.01));
//! # Ok::<(), anyhow::Error>(())
//! ```

#![forbid(unsafe_code)]

pub mod aging;
pub mod bibim;
mod comparison;
mod experiment;
pub mod lee;
mod lifetime;
pub mod optane;
pub mod page;
pub mod snapshot;

pub use comparison::{Comparison, format_comparisons, mean_relative_error};
