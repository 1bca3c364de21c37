//! The controller of a pcmdimm module: phase-change memory behind a DRAM cache, in virtual time.
//!
//! It does no I/O and reads no clock, so the same requests and seed always give the same bytes,
//! times and statistics.
//!
//! ```
//! use pcmdimm_controller::{Config, Controller, MemoryStorage, Request, Size};
//!
//! let mut config = Config::default();
//! config.near.size = Size::mib(64).into();
//! let mut module = Controller::new(config, MemoryStorage::new())?;
//! module.execute(Request::persistent_write(0, b"kept"))?;
//! module.execute(Request::write(64, b"lost"))?; // still in the DRAM cache
//! module.power_cut();
//! assert_eq!(module.execute(Request::read(0, 4))?.data, b"kept");
//! assert_eq!(module.execute(Request::read(64, 4))?.data, [0; 4]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! To keep many requests in flight, call [`submit`](Controller::submit) for each,
//! [`advance`](Controller::advance) to the [`next_event_time`](Controller::next_event_time), and
//! collect the results with [`take_completion`](Controller::take_completion).
//!
//! # Layout
//!
//! [`Controller`] wraps a `module`, which handles each request in two steps. First `data_path`
//! moves the request's bytes through `near` and `far` memory, and records every access in a `plan`.
//! Then `timing` simulates that plan in virtual time. `system` joins the two, and `backup` saves
//! and restores volatile memory around a power cut.

#![forbid(unsafe_code)]

mod backlog;
mod backup;
mod config;
mod controller;
mod data_path;
mod decode;
mod ecc;
mod far;
mod lifetime;
mod log;
mod module;
mod near;
mod pages;
mod plan;
mod protocol;
mod records;
pub mod statistics;
mod system;
mod timing;
mod transfer;
mod undo_log;
mod usage;
mod wear;

pub use backup::{
    BackupConfig, BackupStatus, RestoreOutcome, RestoreReport, SaveReport, SaveTrigger,
    StickyRegister,
};
pub use config::{Config, PersistenceConfig, RegionConfig};
pub use controller::{Controller, OpenError};
pub use decode::Region;
pub use ecc::EccConfig;
pub use log::{LogEntry, TransactionRecord};
pub use near::{
    AllocationPolicy, CacheMode, ModeRange, NearConfig, NearEnergyConfig, NearSize, NearStart,
};
pub use pcmdimm_media::aging::{AgingConfig, ReadSignal, Waveform, WriteSignal};
pub use pcmdimm_media::scheduler::{
    BankQueue, Candidates, Scheduler, SchedulerConfig, SchedulerPolicy, Waiting, Work,
};
pub use pcmdimm_media::{
    BankCommand, CommandKind, ConfigError, MediaConfig, MemoryStorage, NullStorage, PartialWrites,
    PersistenceDomain, Space, Storage, TranslationConfig, TwoBitConfig,
};
pub use pcmdimm_units::{Energy, Rate, Size, Time};
pub use protocol::{
    BusTopology, Completion, Credits, Kind, LinkConfig, Request, RequestId, SpeculationPolicy,
    Status, SubmitError,
};
pub use records::RecordError;
pub use statistics::ModelStatistics;
pub use usage::{DecoderKind, SignatureRow, ThresholdRow, TrackerPlacement, UsageConfig};
pub use wear::{Leveling, Leveller, WearConfig};
