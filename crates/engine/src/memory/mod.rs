//! The memory interface, which turns a guest's accesses to far memory into requests to the module.
//!
//! QEMU maps a [`CpuView`] of far memory, which holds what the CPU sees. The QEMU plugin logs the
//! guest's accesses, and the engine runs them through its cache model. A store reaches the module
//! when the model writes its line back, or at an orderly shutdown.
//!
//! ```
//! use pcmdimm_device::{Device, DeviceOptions};
//! use pcmdimm_engine::memory::{MemoryInterface, MemoryOptions};
//! use pcmdimm_engine::{Engine, TimingMode};
//!
//! let mut device = Device::open(&DeviceOptions::new().profile("simple"))?;
//! let options = MemoryOptions::new();
//! let (interface, memory) = MemoryInterface::new(&mut device, TimingMode::Off, &options)?;
//! let engine = Engine::start(device, TimingMode::Off)?;
//! engine.handle().attach_memory(interface)?;
//!
//! // QEMU would map `memory.view().path()` here, and load the plugin.
//! memory.view().write(4096, b"stored")?;
//!
//! let mut device = engine.stop()?;
//! memory.merge_view(&mut device)?;
//! let mut bytes = [0; 6];
//! device.read_untimed(4096, &mut bytes)?;
//! assert_eq!(&bytes, b"stored");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod call_tree;
pub(crate) mod cpu_counters;
mod dilation;
mod error;
mod guest_client;
mod handle;
pub mod hotspots;
mod interface;
mod options;
mod recording;
pub(crate) mod state;
mod stream_memory;
mod view;

pub use call_tree::{CallFrame, CallTree};
pub use dilation::{compute_bandwidth_dilation, compute_latency_dilation};
pub use error::{MemoryError, MemoryFault};
pub use guest_client::send_command_from_guest;
pub use handle::MemoryHandle;
pub use interface::MemoryInterface;
pub use options::MemoryOptions;
pub use pcmdimm_cpu::core_model::FenceKind;
pub use pcmdimm_cpu::stream::{CodeLocation, Marker};
pub use recording::{GuestEvent, GuestOperation, StoreInstruction};
pub use view::{CpuView, ViewSnapshot};
