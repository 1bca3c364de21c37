//! The images and settings files that earlier releases wrote still open. Never regenerate them.
//!
//! - `version-1.img` is a `hybrid` module with 64 KiB each of far and block memory, whose process
//!   was killed. It has moved blocks, dirty near memory, a save and a journal.
//! - The other `version-1-*.img` were levelled across three channels, as the first release did.
//! - `138cfbd/` has files of that commit, each with the JSON that its binary printed for the file.

use std::io::Read;
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use pcmdimm_device::{
    Device, DeviceOptions, OpenMode, Region, Request, Status, StickyRegister, verify_image,
};
use serde_json::Value;

use crate::{TempImage, assert_close, execute_request, open_device, persist_bytes, read_bytes};

fn get_fixture_path(name: &str) -> PathBuf {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).join(name)
}

fn decompress_fixture(name: &str) -> Vec<u8> {
    let file = std::fs::File::open(get_fixture_path(&format!("138cfbd/{name}.gz"))).unwrap();
    let mut bytes = Vec::new();
    GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    bytes
}

fn read_json_fixture(name: &str) -> Value {
    serde_json::from_slice(&decompress_fixture(&format!("{name}.json"))).unwrap()
}

/// Fills `image` from the fixture `138cfbd/NAME.img.gz`, and opens it.
fn open_fixture(image: &TempImage, name: &str, mode: OpenMode) -> Device {
    image.write_file(&decompress_fixture(&format!("{name}.img")));
    verify_image(&image.path).unwrap();
    open_device(&image.options().open_mode(mode))
}

/// Asserts that the 64 KiB at `address` have the pattern that was written to the `138cfbd` images.
#[track_caller]
fn assert_has_pattern(device: &mut Device, address: u64) {
    let expected = Vec::from_iter((0..1024).flat_map(|line| [(line % 251 + 1) as u8; 64]));
    assert!(read_bytes(device, address, 64 << 10) == expected);
}

/// Asserts that `actual` has each key of `expected`, with the same value. `path` is for messages.
fn assert_json_includes(actual: &Value, expected: &Value, path: &str) {
    match expected {
        Value::Object(fields) => {
            for (key, expected) in fields {
                let path = format!("{path}.{key}");
                assert_json_includes(actual.get(key).expect(&path), expected, &path);
            }
        }
        Value::Array(items) => {
            assert_eq!(actual.as_array().map(Vec::len), Some(items.len()), "{path}");
            for (index, expected) in items.iter().enumerate() {
                assert_json_includes(&actual[index], expected, &format!("{path}[{index}]"));
            }
        }
        Value::Number(number) => {
            let actual = actual.as_f64().expect(path);
            let expected = number.as_f64().unwrap();
            let is_close = (actual - expected).abs() <= expected * 1e-12;
            assert!(is_close, "{path}: {actual}, expected {expected}");
        }
        _ => assert_eq!(actual, expected, "{path}"),
    }
}

#[test]
fn version_1_image_keeps_its_data_and_state() {
    for image in [TempImage::new(), TempImage::on_tmpfs()] {
        image.write_file(include_bytes!("../fixtures/version-1.img"));
        verify_image(&image.path).unwrap();
        let mut device = open_device(&image.options());

        assert_eq!(read_bytes(&mut device, 0, 12), b"levelled 199");
        assert_eq!(read_bytes(&mut device, 0x2000, 8), b"restored");
        assert_eq!(read_bytes(&mut device, 0x3000, 6), b"cached");
        assert_eq!(read_bytes(&mut device, 0x4000, 5), b"poked");
        assert_eq!(read_bytes(&mut device, 0x1_0000, 10), b"jour\0\0lled");
        let completion = execute_request(&mut device, Request::read(0x1_1000, 64));
        assert_eq!(completion.status, Status::Poisoned { address: 0x1_1000 });

        assert_eq!(device.read_parameter(16).unwrap().unwrap(), b"parameter");
        assert_eq!(device.sticky_register(StickyRegister::Scratchpad0), 0xbeef);
        assert_eq!(device.health().power_cycles, 3);
        assert_eq!(device.health().unsafe_shutdowns, 2);
        assert_eq!(device.settings().controller.wear.swap_after, 64);
        let statistics = device.shut_down().unwrap();
        let wear = &statistics.model().wear;
        assert_eq!(wear.aged_writes, 1000);
        assert_eq!(wear.age_years.round(), 2.0);
        assert!(wear.max_writes > 1050);
    }
}

/// Each image has 40 KiB of 2-bit cells, aged by 1,200 of their 2,000 writes. Then each line of the
/// first 16 KiB was filled with its number, and line 1 was written 40 more times.
#[test]
fn images_leveled_across_channels_keep_their_data_and_wear() {
    let expected = Vec::from_iter((0..=255u8).flat_map(|line| [line; 64]));
    for (name, max_writes, years) in [
        ("start-gap", 1240, 1.5422e-11),
        ("hot-cold", 1234, 1.6348e-11),
    ] {
        let image = TempImage::new();
        let fixture = get_fixture_path(&format!("version-1-{name}.img"));
        std::fs::copy(fixture, &image.path).unwrap();

        let mut device = open_device(&image.options());
        let wear = device.statistics().model().wear.clone();
        assert_eq!(wear.max_writes, max_writes, "{name}");
        assert_eq!(wear.aged_writes, 1200, "{name}");
        assert_close(wear.lifetime_years.unwrap(), years, 0.001);
        assert!(read_bytes(&mut device, 0, 16 << 10) == expected, "{name}");
        for _ in 0..100 {
            persist_bytes(&mut device, 64, &[1; 64]);
        }
        assert!(device.shut_down().unwrap().model().wear.moves > 0);
        let mut device = open_device(&image.options());
        assert!(read_bytes(&mut device, 0, 16 << 10) == expected, "{name}");
    }
}

#[test]
fn each_image_keeps_its_settings_wear_health_and_backup_state() {
    for name in ["hot-cold", "start-gap", "saved", "killed", "labels"] {
        for image in [TempImage::new(), TempImage::on_tmpfs()] {
            let mut device = open_fixture(&image, name, OpenMode::ReadOnly);
            let mut actual = device.build_status_report().json;
            actual["file"]["format"] = device.image_format_version().into();
            actual["unreadable_lines"] = device.poisoned_lines().len().into();
            assert_json_includes(&actual, &read_json_fixture(name), name);
        }
    }
}

#[test]
fn worn_images_keep_their_data_through_further_leveling() {
    for name in ["hot-cold", "start-gap"] {
        let image = TempImage::new();
        let mut device = open_fixture(&image, name, OpenMode::Open);
        assert_has_pattern(&mut device, 0);
        for _ in 0..300 {
            persist_bytes(&mut device, 0, &[1; 64]);
        }
        assert!(device.shut_down().unwrap().model().wear.moves > 0, "{name}");
        assert_has_pattern(&mut open_device(&image.options()), 0);
    }
}

#[test]
fn poisoned_line_stays_poisoned() {
    let image = TempImage::new();
    let mut device = open_fixture(&image, "hot-cold", OpenMode::Open);
    let completion = execute_request(&mut device, Request::read(0x11000, 64));
    assert_eq!(completion.status, Status::Poisoned { address: 0x11000 });
}

/// The module's backup energy is too small for a save, so a power cut returns it to the stored one.
#[test]
fn saved_image_restores_its_save_and_keeps_its_parameter() {
    let image = TempImage::new();
    let mut device = open_fixture(&image, "saved", OpenMode::Open);
    persist_bytes(&mut device, 0, &[0xff; 4096]);
    device.power_cut().unwrap();
    let mut device = open_device(&image.options());
    assert_has_pattern(&mut device, 0);
    assert_eq!(device.read_parameter(16).unwrap().unwrap(), b"rack 4");
}

/// Its process was killed after a change of the cache mode, with a guest's writes linked in the journal.
#[test]
fn image_killed_on_a_tmpfs_keeps_every_acknowledged_write() {
    for image in [TempImage::new(), TempImage::on_tmpfs()] {
        let mut device = open_fixture(&image, "killed", OpenMode::Open);
        let disk_start = device.region_range(Region::Block).start;
        assert_has_pattern(&mut device, disk_start);
    }
}

#[test]
fn image_keeps_the_labels_that_ndctl_wrote() {
    let image = TempImage::new();
    let mut area = vec![0; 128 << 10];
    assert!(open_fixture(&image, "labels", OpenMode::Open).read_labels(&mut area));
    let text = String::from_utf8_lossy(&area);
    for expected in ["NAMESPACE_INDEX", "first\0", "second\0"] {
        assert!(text.contains(expected), "{expected}");
    }
}

#[test]
fn settings_files_resolve_to_the_same_settings() {
    for name in ["hybrid", "tables"] {
        let options =
            DeviceOptions::new().config(get_fixture_path(&format!("138cfbd/{name}.toml")));
        let mut expected = read_json_fixture(name);
        if name == "tables" {
            // The file leaves this key to its profile, whose value has changed.
            expected["near"].as_object_mut().unwrap().remove("start");
        }
        let actual = serde_json::to_value(options.resolve_settings().unwrap()).unwrap();
        assert_json_includes(&actual, &expected, name);
    }
}
