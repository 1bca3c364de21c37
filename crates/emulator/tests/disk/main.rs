//! The block server on a running engine, tested over its socket with a mock front end and driver.

mod driver;
mod front_end;
mod handshake;
mod malformed;
mod requests;
mod rings;
