//! The block interface: a module's block region as a vhost-user-blk device.
//!
//! A [`BlockServer`] accepts one front end at a time, such as QEMU or libblkio, and handles its
//! control messages. For each connection it attaches a [`BlockInterface`] to a [`BlockHost`]. The
//! host owns the device, polls the interface for requests, and decides when each one completes.
//! `pcmdimm-emulator` implements the host on its engine, and tests the two together.

#![deny(unsafe_code)]

mod error;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod host;
mod interface;
mod protocol;
mod qemu;
mod server;
mod socket;
mod virtio;

pub use error::Error;
pub use host::{AttachedInterface, BlockHost, InterfaceCondition};
pub use interface::{BlockInterface, RequestPort};
pub use qemu::build_qemu_arguments;
pub use server::{BlockServer, RunningBlockServer};
pub use socket::SocketFile;
