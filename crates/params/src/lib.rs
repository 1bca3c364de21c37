//! A store for small, frequently written values on bit-alterable memory, after Micron's technical note
//! on extending the endurance of 90 nm phase-change memory.
//!
//! Each parameter is a ring of up to 1,024 frames, and each write goes to the next one, so cells
//! that endure a million writes allow a billion updates. After a power cut at any moment, a
//! parameter has its old value or its new one. The store needs neither `std` nor an allocator.
//!
//! ```
//! use pcmdimm_params::{Parameter, SerialPcm, ParameterStore};
//!
//! const TABLE: [Parameter; 2] = [Parameter::new(0), Parameter::new(1).with_frame_count(16)];
//!
//! let mut store = ParameterStore::init(SerialPcm::new(), TABLE)?;
//! store.write(0, b"17 kWh")?;
//!
//! let mut restarted = ParameterStore::init(store.into_storage(), TABLE)?;
//! assert_eq!(restarted.read(0)?.as_deref(), Some(&b"17 kWh"[..]));
//! assert_eq!(restarted.read(1)?, None);
//! # Ok::<(), pcmdimm_params::StoreError<pcmdimm_params::SerialPcmError>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "model")]
extern crate alloc;

mod error;
mod frame;
mod ring;
#[cfg(feature = "model")]
mod serial_pcm;
mod store;

pub use embedded_storage::{ReadStorage, Storage};
pub use error::StoreError;
pub use frame::ParameterValue;
pub use ring::Parameter;
#[cfg(feature = "model")]
pub use serial_pcm::{BusTraffic, SerialPcm, SerialPcmError};
pub use store::ParameterStore;
