//! Helpers that the `cli` and `guest` test binaries share.

#![allow(dead_code, reason = "each test binary uses only some of the helpers")]

mod blkio_disk;
mod links;
mod sandbox;
mod server;

pub(crate) use blkio_disk::BlkioDisk;
pub(crate) use links::assert_links_resolve;
pub(crate) use sandbox::{CommandOutput, Sandbox};
pub(crate) use server::ServerProcess;

/// The path of the executable under test.
pub(crate) const PCMDIMM: &str = env!("CARGO_BIN_EXE_pcmdimm");
pub(crate) const REPOSITORY_ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

#[track_caller]
pub(crate) fn assert_contains(text: &str, substrings: &[&str]) {
    for substring in substrings {
        assert!(
            text.contains(substring),
            "expected {substring:?} in:\n{text}"
        );
    }
}

#[track_caller]
pub(crate) fn assert_lacks(text: &str, substrings: &[&str]) {
    for substring in substrings {
        assert!(
            !text.contains(substring),
            "unexpected {substring:?} in:\n{text}"
        );
    }
}
