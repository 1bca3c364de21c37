//! Timed execution: one vCPU runs at a time, for as long as the engine's grant allows.

mod batch;
mod clock;
mod clock_loop;
mod conflicts;
mod idle;
mod scheduler;

pub(crate) use batch::{Batch, BlockFlags, get_batch, has_grant};
pub(crate) use conflicts::reset_mark;
pub(crate) use scheduler::GrantScheduler;
