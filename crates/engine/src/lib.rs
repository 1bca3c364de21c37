//! The thread that runs a [`Device`](pcmdimm_device::Device) for a guest.
//!
//! The engine polls every attached [`Interface`] for requests, and delivers each completion when it
//! is due under the [`TimingMode`]. With a [`memory::MemoryInterface`], it also simulates the
//! guest's cores and caches from the QEMU plugin's event stream. Other threads access the device
//! through an [`EngineHandle`], and other processes through the [`control`] socket.
//!
//! ```
//! use pcmdimm_device::{Device, DeviceOptions};
//! use pcmdimm_engine::{Engine, TimingMode};
//!
//! let device = Device::open(&DeviceOptions::new().profile("simple"))?;
//! let engine = Engine::start(device, TimingMode::UNDILATED)?;
//! engine.handle().with_device(|device| device.write_untimed(0, b"hello"))??;
//! println!("{}", engine.stop()?.shut_down()?.summary());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod control;
mod dispatcher;
mod engine;
mod event_flag;
mod handle;
mod idle_policy;
mod interface;
mod lateness;
pub mod memfd;
pub mod memory;
mod port;
mod run_queue;
mod simulation;
#[cfg(test)]
mod tests;
mod timing;
mod worker;

pub use engine::{Engine, StoppedEngine};
pub use handle::{EngineHandle, EngineStopped, InterfaceHandle};
pub use interface::{Interface, PollOutcome};
pub use port::DevicePort;
pub use timing::TimingMode;
