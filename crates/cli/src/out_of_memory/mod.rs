//! Reports exhaustion of host memory as an error with a cause and a remedy.
//!
//! The process exits immediately, because a clean shutdown also allocates. For an open image this
//! is equivalent to a power cut.

mod allocator;
mod handler;

pub use allocator::Allocator;
pub(crate) use handler::{set_exit_status, spawn_monitor};
