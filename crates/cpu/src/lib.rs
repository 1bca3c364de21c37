//! The CPU model of pcmdimm, which decides which loads and stores reach the module, and when.
//!
//! A [`Cache`] filters a trace: it reports which accesses miss and which lines are written back. A
//! guest is timed by the [`core_model`], which reads the event [`stream`] of the QEMU plugin. Those
//! two modules connect the plugin to the engine, and are not part of the stable interface.
//!
//! ```
//! use pcmdimm_cpu::{Cache, Config};
//!
//! let mut cache = Cache::new(&Config::default());
//! assert!(cache.store(0x1000).is_miss);
//! assert!(!cache.load(0x1008).is_miss);
//! assert_eq!(cache.take_dirty_lines(), [0x1000]);
//! ```

#![forbid(unsafe_code)]

#[cfg(feature = "config")]
mod cache;
#[cfg(feature = "config")]
mod config;
pub mod core_model;
mod lines;
mod settings;
mod statistics;
pub mod stream;

pub use lines::{iter_line_addresses, split_at_lines};
pub use settings::Parameters;
pub use statistics::Statistics;
#[cfg(feature = "config")]
pub use {
    cache::{Cache, CacheOutcome},
    config::{ConfigError, CpuIdentity, CpuModel, Decimal},
    settings::Config,
};

/// 2^64 divided by the golden ratio, for multiplicative hashing.
const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
