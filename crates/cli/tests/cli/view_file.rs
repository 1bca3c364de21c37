//! Tests of the recovery of the view file that a killed process leaves beside its image.

use std::fs;
use std::os::unix::fs::FileExt;

use pcmdimm_device::{Device, DeviceOptions};

use crate::common::Sandbox;

/// Leaves m.img with "old" at address 0, and a view file that adds "new". Returns that file's path.
fn simulate_kill(sandbox: &Sandbox) -> String {
    let options = DeviceOptions::new()
        .set("far.size=1MiB")
        .image(sandbox.join("m.img"));
    let mut device = Device::open(&options).unwrap();
    device.write_untimed(0, b"old").unwrap();
    device.create_view_file().unwrap();
    device
        .open_view_file()
        .unwrap()
        .unwrap()
        .write_all_at(b"new", 3)
        .unwrap();
    drop(device);
    let mut paths = fs::read_dir(sandbox.directory())
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .find(|path| !path.ends_with("m.img"))
        .unwrap()
        .display()
        .to_string()
}

/// Returns the nonzero bytes of far memory.
fn read_far_memory(sandbox: &Sandbox, image: &str) -> String {
    sandbox
        .run_ok(format!("image export {image} - --region far"))
        .stdout
        .replace('\0', "")
}

#[test]
fn view_file_is_private() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.get_mode(&simulate_kill(&sandbox)), 0o600);
}

#[test]
fn reader_sees_the_view_file_even_after_the_image_is_renamed() {
    let sandbox = Sandbox::new();
    let view_file = simulate_kill(&sandbox);
    fs::rename(sandbox.join("m.img"), sandbox.join("renamed.img")).unwrap();
    assert_eq!(read_far_memory(&sandbox, "renamed.img"), "oldnew");
    assert!(fs::exists(view_file).unwrap());
}

#[test]
fn writer_merges_the_view_file_once() {
    let sandbox = Sandbox::new();
    let view_file = simulate_kill(&sandbox);
    let stale_contents = sandbox.read(&view_file);
    fs::rename(sandbox.join("m.img"), sandbox.join("renamed.img")).unwrap();
    sandbox.write("input", "OLD");
    sandbox.run_ok("image import renamed.img input --region far");
    assert!(!fs::exists(&view_file).unwrap());
    sandbox.write(&view_file, stale_contents);
    assert_eq!(read_far_memory(&sandbox, "renamed.img"), "OLDnew");
}

#[test]
fn missing_or_truncated_view_file_is_an_error() {
    let sandbox = Sandbox::new();
    let view_file = simulate_kill(&sandbox);
    let image_before = sandbox.read("m.img");
    fs::remove_file(&view_file).unwrap();
    sandbox.assert_rejected("image info m.img", &[&view_file, "an empty one"]);
    sandbox.write(&view_file, "short");
    sandbox.assert_rejected("image age m.img --writes 1", &[&view_file, "has 5 bytes"]);
    assert!(sandbox.read("m.img") == image_before);
}

#[test]
fn empty_view_file_discards_its_data() {
    let sandbox = Sandbox::new();
    sandbox.write(&simulate_kill(&sandbox), "");
    assert_eq!(read_far_memory(&sandbox, "m.img"), "old");
}
