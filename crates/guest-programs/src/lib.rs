//! Shared code of the two programs that pcmdimm runs in a guest. The agent is the guest's init
//! process, and the relay collects data for crash tests and hotspots.
//!
//! This crate is internal to pcmdimm, and may change in any release.

pub mod protocol;
#[cfg(feature = "programs")]
pub mod sys;
