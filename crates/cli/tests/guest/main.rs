//! Tests that boot a guest. `qemu-scripts/quickstart.sh --install-for-tests` installs what they
//! need.
//!
//! A boot takes about ten seconds, so a test often makes several checks in one guest.

#[path = "../common/mod.rs"]
mod common;
mod support;

mod clock;
mod core;
mod crash_test;
mod ctl;
mod dma;
mod external_vm;
mod failures;
mod fast_forward;
mod file_access;
mod hotspots;
mod memory_interface;
mod package;
mod persistence;
mod platform;
mod recording;
mod streams;
mod threads;
mod unsupported_qemu;
mod worn_out;
