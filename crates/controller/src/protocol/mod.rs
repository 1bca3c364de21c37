//! The NVDIMM-P-style protocol between the host and the module.

mod config;
mod credits;
mod link;
mod request;

pub use config::{BusTopology, LinkConfig, SpeculationPolicy};
pub use credits::Credits;
pub(crate) use link::{Links, TransferRate};
pub use request::{Completion, Kind, Request, RequestId, Status, SubmitError};
