//! What an image keeps from one start to the next.

use std::os::unix::fs::MetadataExt;

use pcmdimm_device::{Device, DeviceOptions, OpenMode, Profile, Region, Request};

use crate::{
    TempImage, assert_contains_all, assert_open_fails, execute_request, open_device, persist_bytes,
    read_bytes, set_all, write_bytes,
};

#[test]
fn every_profile_keeps_durable_writes_however_it_is_switched_off() {
    for profile in Profile::ALL {
        let image = TempImage::new();
        let open_and_persist = |options: DeviceOptions, address, value| -> Device {
            let mut device = open_device(&options);
            persist_bytes(&mut device, address, &[value; 100]);
            device
        };
        let first_options = image.options().profile(profile.name());
        open_and_persist(first_options, 0, 1).shut_down().unwrap();
        open_and_persist(image.options(), 1 << 20, 2)
            .power_cut()
            .unwrap();
        drop(open_and_persist(image.options(), 1 << 30, 3));

        let mut device = open_device(&image.options());
        let actual = [0, 1 << 20, 1 << 30].map(|address| read_bytes(&mut device, address + 99, 2));
        assert_eq!(actual, [[1, 0], [2, 0], [3, 0]], "{}", profile.name());
        let health = device.health();
        assert_eq!(health.power_cycles, 4);
        assert_eq!(health.unsafe_shutdowns, 2);
        assert_eq!(health.bytes_written, 300);
        assert_eq!(health.data_losses, 0);
        assert_eq!(device.settings().profile(), profile.name());
    }
}

#[test]
fn too_little_backup_energy_loses_data_and_the_next_start_warns_once() {
    for profile in ["hybrid", "nvdimm-n"] {
        let image = TempImage::new();
        let mut device = open_device(&image.small_options().profile(profile));
        write_bytes(&mut device, 0, b"old");
        device.shut_down().unwrap();
        let mut device = open_device(&image.options().set("backup.energy=1uJ"));
        persist_bytes(&mut device, 0, b"new");
        assert_contains_all(&device.power_cut().unwrap().summary(), &["lost 64 B"]);

        let mut device = open_device(&image.options());
        assert_eq!(read_bytes(&mut device, 0, 3), b"old");
        assert_eq!(device.health().data_losses, 1);
        let summary = device.shut_down().unwrap().summary();
        assert_contains_all(&summary, &["warning: the last power cut lost 64 B"]);
        let next_summary = open_device(&image.options()).statistics().summary();
        assert!(!next_summary.contains("warning"));
    }
}

#[test]
fn write_longer_than_the_journal_survives_a_crash() {
    let image = TempImage::new();
    let data = [7; 200 << 10];
    persist_bytes(&mut open_device(&image.small_options()), 0, &data);
    assert!(read_bytes(&mut open_device(&image.options()), 0, 200 << 10) == data);
}

#[test]
fn wear_accumulates_across_starts() {
    let image = TempImage::new();
    for expected in 1..=3 {
        let mut device = open_device(&image.small_options().profile("simple"));
        persist_bytes(&mut device, 0, &[1; 64]);
        assert_eq!(
            device.shut_down().unwrap().model().wear.max_writes,
            expected
        );
    }
}

#[test]
fn disk_usage_follows_the_written_data_and_not_the_capacity() {
    let image = TempImage::new();
    let get_disk_usage = || image.path.metadata().unwrap().blocks() * 512;
    let options = image.options().profile("pcm-buffered").set("far.size=1TiB");
    let address = (1 << 40) - (4 << 20);
    let mut device = open_device(&options);
    device.write_untimed(address, &vec![1; 4 << 20]).unwrap();
    device.shut_down().unwrap();
    assert!((4 << 20..5 << 20).contains(&get_disk_usage()));

    let mut device = open_device(&options);
    let last_range = device.written_ranges(Region::Far).pop();
    assert_eq!(last_range, Some(address..1 << 40));
    execute_request(&mut device, Request::discard(address, 4 << 20));
    device.shut_down().unwrap();
    assert!(get_disk_usage() < 1 << 20);
}

#[test]
fn override_lasts_one_run_unless_the_image_is_reconfigured() {
    let image = TempImage::new();
    let get_ways = |options| open_device(&options).settings().controller.near.ways;
    assert_eq!(get_ways(image.options().set("near.ways=2")), 2);
    assert_eq!(
        get_ways(image.options().set("near.ways=8").profile("hybrid")),
        8
    );
    assert_eq!(get_ways(image.options()), 2);
    let reconfigure = image.options().open_mode(OpenMode::Reconfigure);
    assert_eq!(get_ways(reconfigure.set("near.ways=16")), 16);
    assert_eq!(get_ways(image.options()), 16);
}

#[test]
fn crashed_cache_is_recovered_before_new_settings_apply() {
    let image = TempImage::new();
    let mut device = open_device(&image.small_options());
    persist_bytes(&mut device, 0, b"cached");
    device.write_parameter(16, b"forces a checkpoint").unwrap();
    drop(device);
    let mut device = open_device(&set_all(image.options(), "near.size=0 backup.energy=0J"));
    assert_eq!(read_bytes(&mut device, 0, 6), b"cached");
}

#[test]
fn options_that_contradict_an_image_are_rejected_with_the_conflict() {
    let image = TempImage::new();
    open_device(&image.small_options()).shut_down().unwrap();
    let phrases = [
        "far.size = 256KiB",
        "1GiB",
        "can be changed with --set, except",
    ];
    assert_open_fails(&image.options().set("far.size=1GiB"), &phrases);
    let phrases = ["profile = hybrid", "simple"];
    assert_open_fails(&image.options().profile("simple"), &phrases);
    let options = image.options().open_mode(OpenMode::Create);
    assert_open_fails(&options, &["exists already"]);
}

#[test]
fn failed_open_creates_no_file() {
    let image = TempImage::new();
    assert_open_fails(&image.options().set("near.ways=0"), &["near.ways"]);
    let options = image.options().open_mode(OpenMode::Open);
    assert_open_fails(&options, &["does not exist"]);
    assert!(!image.path.exists());
}
