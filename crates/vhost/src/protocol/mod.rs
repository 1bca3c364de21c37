//! The vhost-user control plane, which applies a front end's messages to its block interface.
//!
//! It uses the `vhost` crate directly. `vhost-user-backend` does not track in-flight requests,
//! which out-of-order completion needs, and it reads kicks on a separate thread, which would add a
//! second wake-up to each request.

mod memory_table;
mod messages;
mod session;
mod sharing;

pub(crate) use session::FrontEndSession;
pub(crate) use sharing::get_peer_pid;
