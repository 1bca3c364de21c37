//! The memory chips of a pcmdimm module: the time, energy and wear of each access.
//!
//! [`Media`] models channels of banks with row buffers, in virtual time. Phase-change memory, PRAM
//! and DRAM differ only in their [`MediaConfig`]. [`aging`] models bit errors, and [`storage`] holds
//! the data. Most programs use this crate through `pcmdimm-controller`.
//!
//! ```
//! use pcmdimm_media::{AccessKind, Media, MediaAccess, MediaAddress, MediaConfig, MediaLayout};
//! use pcmdimm_units::{Size, Time};
//!
//! let mut media = Media::new(&MediaConfig::default(), &MediaLayout::new(Size::gib(1)))?;
//! let mut now = Time::ZERO;
//! let read = MediaAccess::new(AccessKind::Read, MediaAddress(0), 64);
//! media.enqueue_access(0, now, &read, 0);
//! let completion = media.run_until_completion(&mut now, Time::MAX).unwrap();
//! assert_eq!(completion.end_time.as_ns_f64(), 77.5); // tRCD + tCL + one burst
//! # Ok::<(), pcmdimm_media::ConfigError>(())
//! ```

#![forbid(unsafe_code)]

mod access;
mod activity;
pub mod aging;
pub mod area;
mod bank;
pub mod bits;
mod bus;
mod channel;
mod command;
mod config;
mod config_error;
mod layout;
pub mod line;
mod media;
mod prefetch;
mod ring_queue;
mod row_write;
pub mod scheduler;
pub mod storage;
mod translation;
mod wrapping_time;
mod write_counts;

pub use access::{
    AccessCompletion, AccessKind, AccessMetadata, InFlightRowWrites, MediaAccess, MediaAddress,
    SignalCost,
};
pub use activity::{MediaActivity, MediaEnergy};
pub use command::{BankCommand, CommandKind};
pub use config::{EnergyConfig, MediaConfig, PartialWrites, PersistenceDomain, TwoBitConfig};
pub use config_error::{ConfigError, check_setting};
pub use layout::{Interleave, MediaLayout};
pub use media::Media;
pub use ring_queue::RingQueue;
pub use row_write::{LineChange, LineWrite, RowWrite};
pub use storage::{MemoryStorage, NullStorage, Space, Storage};
pub use translation::TranslationConfig;
pub use wrapping_time::WrappingTime;
pub use write_counts::{HotLine, WearCell, WearTotals, WriteCounts};
