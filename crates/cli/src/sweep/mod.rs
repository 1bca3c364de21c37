//! The implementation of `pcmdimm sweep`.
//!
//! A [`Grid`] lists the designs, and a [`SweepInput`] is a trace, a generated workload or a guest
//! command. A [`Schedule`] runs each input on each design in parallel. A [`RunStore`] caches the
//! results under a hash of the input, the settings and this executable, so a sweep can be resumed
//! or sharded, and a replay is never repeated. A guest run is reused only until its sweep ends.

#![forbid(unsafe_code)]

mod custom_metric;
mod error;
mod grid;
mod guest;
mod hash;
mod input;
mod job;
mod schedule;
mod store;

pub(crate) use custom_metric::CustomMetric;
pub(crate) use grid::{Axis, Grid, GridSpec};
pub(crate) use guest::GuestWorkload;
pub(crate) use input::SweepInput;
pub(crate) use schedule::{PendingRuns, Schedule};
pub(crate) use store::RunStore;
