//! Tests of the device through its public interface.

mod compatibility;
mod damage;
mod killed;
mod metrics;
mod phases;
mod policies;
mod power;
mod settings;
mod statistics;
mod tmpfs;

use std::fs;
use std::path::PathBuf;

use pcmdimm_device::{Completion, Device, DeviceOptions, Request};
use tempfile::TempDir;

/// The size of far memory, and of the block region after it, in [`TempImage::small_options`].
const SMALL_REGION_SIZE: u64 = 256 << 10;

/// The path of an image in a directory that is removed on drop.
struct TempImage {
    path: PathBuf,
    directory: TempDir,
}

impl TempImage {
    fn new() -> Self {
        Self::in_directory(tempfile::tempdir().unwrap())
    }

    /// Puts the image on a tmpfs, where it is mapped and its journal links to whole pages.
    fn on_tmpfs() -> Self {
        Self::in_directory(tempfile::tempdir_in("/dev/shm").unwrap())
    }

    fn in_directory(directory: TempDir) -> Self {
        let path = directory.path().join("module.img");
        Self { path, directory }
    }

    fn options(&self) -> DeviceOptions {
        DeviceOptions::new().image(&self.path)
    }

    /// Returns a module so small that a few writes evict blocks, level wear and fill the journal.
    fn small_options(&self) -> DeviceOptions {
        make_small(self.options())
    }

    fn read_file(&self) -> Vec<u8> {
        fs::read(&self.path).unwrap()
    }

    fn write_file(&self, bytes: &[u8]) {
        fs::write(&self.path, bytes).unwrap();
    }
}

fn make_small(options: DeviceOptions) -> DeviceOptions {
    let assignments = "far.size=256KiB block.size=256KiB image.journal_size=64KiB";
    set_all(options, assignments)
}

/// Applies `assignments`, which are separated by whitespace.
fn set_all(options: DeviceOptions, assignments: &str) -> DeviceOptions {
    let assignments = assignments.split_whitespace();
    assignments.fold(options, DeviceOptions::set)
}

/// Parses `module`, which is the name of a profile followed by assignments.
fn parse_options(module: &str) -> DeviceOptions {
    let (profile, assignments) = module.split_once(' ').unwrap_or((module, ""));
    set_all(DeviceOptions::new().profile(profile), assignments)
}

#[track_caller]
fn open_device(options: &DeviceOptions) -> Device {
    Device::open(options).unwrap()
}

#[track_caller]
fn execute_request(device: &mut Device, request: Request<'_>) -> Completion {
    device.execute(request).unwrap()
}

#[track_caller]
fn read_bytes(device: &mut Device, address: u64, len: u64) -> Vec<u8> {
    execute_request(device, Request::read(address, len)).data
}

#[track_caller]
fn write_bytes(device: &mut Device, address: u64, data: &[u8]) {
    execute_request(device, Request::write(address, data));
}

#[track_caller]
fn persist_bytes(device: &mut Device, address: u64, data: &[u8]) {
    execute_request(device, Request::persistent_write(address, data));
}

#[track_caller]
fn assert_contains_all(text: &str, expected_phrases: &[&str]) {
    for phrase in expected_phrases {
        assert!(text.contains(phrase), "no {phrase:?} in: {text}");
    }
}

#[track_caller]
fn assert_open_fails(options: &DeviceOptions, expected_phrases: &[&str]) {
    let error = Device::open(options).expect_err("opening should fail");
    assert_contains_all(&error.to_string(), expected_phrases);
}

/// Asserts that `actual` differs from `expected` by at most the relative `tolerance`.
#[track_caller]
fn assert_close(actual: f64, expected: f64, tolerance: f64) {
    let error = (actual / expected - 1.0).abs();
    assert!(
        error <= tolerance,
        "{actual} is not within {tolerance} of {expected}"
    );
}
