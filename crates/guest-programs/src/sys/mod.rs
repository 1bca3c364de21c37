//! The x86-64 Linux interfaces that the programs need, and that neither the standard library nor
//! rustix wraps safely.

mod extents;
mod markers;
mod network;
mod process;

pub use extents::{FiemapExtent, read_extents};
pub use markers::{MarkerFunction, emit_annotation};
pub use network::{Ipv4Config, bring_up_interface};
pub use process::{
    set_realtime_priority, signal_process_group, start_in_new_session, to_shell_status,
};
