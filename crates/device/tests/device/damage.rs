//! Images that are damaged, truncated, foreign, from a newer release, or in use.

use pcmdimm_device::{
    Device, DeviceOptions, OpenMode, Request, Status, repair_image, verify_image,
};

use crate::{
    SMALL_REGION_SIZE as BLOCK_START, TempImage, assert_contains_all, assert_open_fails,
    execute_request, open_device, persist_bytes, read_bytes, set_all, write_bytes,
};

const DATA: [u8; 4096] = [0xa5; 4096];

/// Creates an image with [`DATA`] at address 0 and `b"other"` at 8 KiB.
fn create_image() -> TempImage {
    let image = TempImage::new();
    let mut device = open_device(&image.small_options().profile("pcm-buffered"));
    write_bytes(&mut device, 0, &DATA);
    write_bytes(&mut device, 8192, b"other");
    device.shut_down().unwrap();
    image
}

/// Returns the image's bytes, with one bit flipped in the first occurrence of `needle`.
fn flip_bit_in(image: &TempImage, needle: &[u8]) -> Vec<u8> {
    let mut bytes = image.read_file();
    let offset = bytes
        .windows(needle.len())
        .position(|window| window == needle);
    bytes[offset.unwrap()] ^= 1;
    bytes
}

fn replace_byte(bytes: &[u8], offset: usize, value: u8) -> Vec<u8> {
    let mut changed = bytes.to_vec();
    changed[offset] = value;
    changed
}

/// Asserts that an image of `bytes` is rejected with its name and `expected_phrase`, and unchanged.
#[track_caller]
fn assert_rejected_unchanged(image: &TempImage, bytes: &[u8], expected_phrase: &str) {
    image.write_file(bytes);
    assert_open_fails(&image.options(), &["module.img", expected_phrase]);
    assert!(image.read_file() == bytes);
}

#[test]
fn damaged_image_is_rejected() {
    let image = create_image();
    let intact = image.read_file();
    assert_rejected_unchanged(&image, &flip_bit_in(&image, &DATA), "damaged");
    assert_rejected_unchanged(&image, &replace_byte(&intact, 0, b'X'), "damaged");
    assert_rejected_unchanged(&image, &replace_byte(&intact, 4096 + 100, 1), "damaged");
}

#[test]
fn image_with_a_newer_format_version_is_rejected() {
    let image = create_image();
    assert_rejected_unchanged(&image, &replace_byte(&image.read_file(), 8, 3), "newer");
}

#[test]
fn truncated_image_is_rejected() {
    let image = create_image();
    let intact = image.read_file();
    for len in [4096, 5000, 8192, intact.len() / 2, intact.len() - 1] {
        assert_rejected_unchanged(&image, &intact[..len], "truncated");
    }
}

#[test]
fn other_file_or_directory_is_rejected() {
    let image = TempImage::new();
    for contents in [&b"x"[..], b"my thesis, all of it", &[0; 1 << 16]] {
        assert_rejected_unchanged(&image, contents, "not a pcmdimm image");
    }
    let options = DeviceOptions::new().image(image.directory.path());
    assert_open_fails(&options, &["not a pcmdimm"]);
}

#[test]
fn no_damaged_page_gives_wrong_data() {
    let image = create_image();
    let intact = image.read_file();
    for offset in (20..intact.len()).step_by(4096) {
        image.write_file(&replace_byte(&intact, offset, intact[offset] ^ 0x10));
        match Device::open(&image.options().open_mode(OpenMode::ReadOnly)) {
            Ok(mut device) => assert_eq!(read_bytes(&mut device, 0, 4096), DATA),
            Err(error) => assert_contains_all(&error.to_string(), &["damaged"]),
        }
    }
}

#[test]
fn damage_while_running_poisons_every_request_and_stops_all_writes() {
    let image = create_image();
    let mut device = open_device(&image.options());
    let damaged = flip_bit_in(&image, &DATA);
    image.write_file(&damaged);
    for request in [
        Request::read(0, 64),
        Request::persistent_write(8192, b"later"),
    ] {
        let completion = execute_request(&mut device, request);
        assert_eq!(completion.status, Status::STORAGE_FAILED);
        assert!(completion.data.is_empty());
    }
    let error = device.shut_down().unwrap_err();
    assert_contains_all(&error.to_string(), &["fails its checksum"]);
    assert!(image.read_file() == damaged);
}

#[test]
fn repair_drops_only_the_damaged_parts() {
    let image = create_image();
    let mut bytes = flip_bit_in(&image, &DATA);
    bytes[30] ^= 1;
    image.write_file(&bytes);
    let report = repair_image(&image.path).unwrap();
    assert!(report.superblock_rewritten);
    assert_eq!(report.pages_dropped, 1);
    verify_image(&image.path).unwrap();
    let mut device = open_device(&image.options());
    assert_eq!(read_bytes(&mut device, 0, 4), [0; 4]);
    assert_eq!(read_bytes(&mut device, 8192, 5), b"other");
}

#[test]
fn bad_checksum_in_a_synced_journal_record_is_damage() {
    let image = create_image();
    let mut device = open_device(&image.options());
    write_bytes(&mut device, BLOCK_START, b"first");
    write_bytes(&mut device, BLOCK_START + 64, b"second");
    execute_request(&mut device, Request::flush());
    drop(device);
    assert_rejected_unchanged(&image, &flip_bit_in(&image, b"second"), "journal");
    assert!(repair_image(&image.path).unwrap().journal_truncated);
    let mut device = open_device(&image.options());
    assert_eq!(read_bytes(&mut device, BLOCK_START, 5), b"first");
}

#[test]
fn bad_checksum_in_an_unsynced_journal_record_is_a_torn_write() {
    let image = create_image();
    let mut device = open_device(&image.options().set("image.sync_on_flush=false"));
    write_bytes(&mut device, BLOCK_START, b"whole");
    write_bytes(&mut device, BLOCK_START + 5, b"torn!");
    execute_request(&mut device, Request::flush());
    drop(device);
    image.write_file(&flip_bit_in(&image, b"torn!"));
    let mut device = open_device(&image.options());
    assert_eq!(read_bytes(&mut device, BLOCK_START, 7), b"whole\0\0");
}

#[test]
fn readers_share_an_image_and_their_writes_stay_private() {
    let image = create_image();
    let original = image.read_file();
    let options = image.options().open_mode(OpenMode::ReadOnly);
    let mut first = open_device(&options);
    let mut second = open_device(&options);
    persist_bytes(&mut first, 8192, b"mine!");
    assert_eq!(read_bytes(&mut second, 8192, 5), b"other");
    first.shut_down().unwrap();
    drop(second);
    assert!(image.read_file() == original);
}

#[test]
fn second_writer_is_rejected() {
    let image = create_image();
    let _writer = open_device(&image.options());
    assert_open_fails(&image.options(), &["in use"]);
}

/// Reads and writes random pages of a small module. Returns the number of poisoned completions.
fn run_random_requests(device: &mut Device, seed: u64) -> usize {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut poisoned_count = 0;
    for page_count in [4, 128].repeat(50) {
        let address = rng.u64(..page_count) * 4096;
        let request = match rng.u8(..4) {
            0 => Request::read(address, 4096),
            _ => Request::persistent_write(address, &DATA),
        };
        poisoned_count += usize::from(execute_request(device, request).status != Status::Ok);
    }
    poisoned_count
}

#[test]
fn losing_any_table_page_causes_no_panic() {
    /// The superblocks and the journal precede it.
    const FIRST_DATA_PAGE: usize = 2 + 16;
    for leveling in ["hot-cold", "start-gap"] {
        let image = TempImage::new();
        let assignments = "wear.swap_after=4 wear.gap_interval=1 image.cache_size=16KiB";
        let options =
            set_all(image.small_options(), assignments).set(format!("wear.leveling={leveling}"));
        run_random_requests(&mut open_device(&options), 1);
        let intact = image.read_file();
        let read_only = options.open_mode(OpenMode::ReadOnly);
        let mut poisoned_count = 0;
        let pages = intact.chunks(4096).enumerate().skip(FIRST_DATA_PAGE);
        for (index, page) in pages.filter(|(_, page)| *page != DATA) {
            image.write_file(&intact);
            let mut device = open_device(&read_only);
            image.write_file(&replace_byte(&intact, index * 4096, page[0] ^ 1));
            poisoned_count += run_random_requests(&mut device, 2);
            drop(device.power_cut());
            if repair_image(&image.path).is_ok() {
                let mut device = open_device(&read_only);
                run_random_requests(&mut device, 2);
                device.shut_down().unwrap();
            }
        }
        assert!(poisoned_count > 0);
    }
}
