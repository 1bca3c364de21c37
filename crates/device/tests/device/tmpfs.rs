//! Images on a tmpfs, whose journal links to whole pages.

use std::fs::File;
use std::os::unix::fs::FileExt;

use pcmdimm_device::{Device, OpenMode, Request, Status, repair_image, verify_image};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};

use crate::{
    SMALL_REGION_SIZE, TempImage, assert_open_fails, execute_request, open_device, read_bytes,
};

const BLOCK_COUNT: u64 = SMALL_REGION_SIZE / PAGE_SIZE;

/// Returns the address of the 4 KiB block `index` of a small module's block region.
fn get_block_address(index: u64) -> u64 {
    SMALL_REGION_SIZE + index * PAGE_SIZE
}

fn fill_block(device: &mut Device, index: u64, value: u8) {
    let data = [value; PAGE_LEN];
    let request = Request::write(get_block_address(index), &data);
    assert_eq!(execute_request(device, request).status, Status::Ok);
}

/// Asserts that the first blocks are filled with the `expected` values, one for each.
#[track_caller]
fn assert_blocks_equal(device: &mut Device, expected: &[u8]) {
    let actual = read_bytes(
        device,
        get_block_address(0),
        expected.len() as u64 * PAGE_SIZE,
    );
    assert!(actual == Vec::from_iter(expected.iter().flat_map(|&value| [value; PAGE_LEN])));
}

/// Returns the offsets at which the file `bytes` has 4 KiB of `value`, aligned or not.
fn find_copies(bytes: &[u8], value: u8) -> Vec<usize> {
    let mut offsets = Vec::new();
    let mut start = 0;
    for run in bytes.chunk_by(u8::eq) {
        if run[0] == value {
            offsets.extend((0..run.len() / PAGE_LEN).map(|index| start + index * PAGE_LEN));
        }
        start += run.len();
    }
    offsets
}

#[test]
fn block_is_stored_once_on_its_way_through_near_memory_to_the_cells() {
    let image = TempImage::on_tmpfs();
    let mut device = open_device(&image.small_options());
    // These blocks map to the same sets of near memory, which hold four of them.
    for value in 1..=10 {
        fill_block(&mut device, 2 * u64::from(value), value);
    }
    assert!(device.statistics().model().near.write_backs > 0);
    let bytes = image.read_file();
    assert!((1..=10).all(|value| find_copies(&bytes, value).len() == 1));
}

#[test]
fn image_has_version_2_only_while_running_and_opens_on_any_file_system() {
    const VERSION_OFFSET: usize = 8;
    let image = TempImage::on_tmpfs();
    let mut device = open_device(&image.small_options());
    for (index, value) in (0..).zip([7, 0, 9]) {
        fill_block(&mut device, index, value);
    }
    let copy = TempImage::new();
    copy.write_file(&image.read_file());
    device.shut_down().unwrap();
    assert_eq!(copy.read_file()[VERSION_OFFSET], 2);
    assert_eq!(image.read_file()[VERSION_OFFSET], 1);
    assert_blocks_equal(&mut open_device(&copy.options()), &[7, 0, 9]);
}

/// Creates the image of a crashed process that wrote the blocks 1 and 2, flushed, and wrote 3.
fn create_crashed_image() -> TempImage {
    let image = TempImage::on_tmpfs();
    let mut device = open_device(&image.small_options());
    fill_block(&mut device, 0, 1);
    fill_block(&mut device, 1, 2);
    execute_request(&mut device, Request::flush());
    fill_block(&mut device, 2, 3);
    image
}

#[test]
fn truncated_linked_block_is_detected() {
    let image = create_crashed_image();
    let bytes = image.read_file();
    image.write_file(&bytes[..find_copies(&bytes, 3)[0]]);
    assert!(verify_image(&image.path).is_err());
}

#[test]
fn damaged_linked_block_is_detected_whether_flushed_or_not() {
    for (damaged_value, expected) in [(3, [1, 2, 0]), (2, [1, 0, 0])] {
        let image = create_crashed_image();
        let mut bytes = image.read_file();
        let offset = find_copies(&bytes, damaged_value)[0];
        bytes[offset + 100] ^= 1;
        image.write_file(&bytes);
        assert_open_fails(&image.options(), &["damaged", "journal"]);
        assert!(verify_image(&image.path).is_err());
        assert!(image.read_file() == bytes);
        assert!(repair_image(&image.path).unwrap().journal_truncated);
        assert_blocks_equal(&mut open_device(&image.options()), &expected);
    }
}

#[test]
fn repair_overwrites_no_linked_block() {
    let image = TempImage::on_tmpfs();
    let mut device = open_device(&image.small_options());
    fill_block(&mut device, 0, 1);
    device.shut_down().unwrap();
    let mut device = open_device(&image.options());
    (1..9).for_each(|index| fill_block(&mut device, index, 2));
    drop(device);
    let mut bytes = image.read_file();
    for offset in find_copies(&bytes, 1) {
        bytes[offset] ^= 1;
    }
    image.write_file(&bytes);
    assert!(repair_image(&image.path).unwrap().pages_dropped > 0);
    let mut device = open_device(&image.options());
    assert_blocks_equal(&mut device, &[0, 2, 2, 2, 2, 2, 2, 2, 2]);
}

#[test]
fn block_damaged_while_running_is_never_returned() {
    let image = TempImage::on_tmpfs();
    let mut device = open_device(&image.small_options());
    fill_block(&mut device, 0, 1);
    let offset = find_copies(&image.read_file(), 1)[0];
    let file = File::options().write(true).open(&image.path).unwrap();
    file.write_all_at(&[0], offset as u64).unwrap();
    let completion = execute_request(&mut device, Request::read(get_block_address(0), PAGE_SIZE));
    assert_eq!(completion.status, Status::STORAGE_FAILED);
    assert!(completion.data.is_empty());
}

#[test]
fn power_cut_undoes_in_flight_block_writes() {
    let image = TempImage::on_tmpfs();
    let mut device = open_device(&image.small_options().set("near.size=128KiB"));
    fill_block(&mut device, 0, 1);
    fill_block(&mut device, 1, 2);
    for (index, data) in [
        (0, &[3; PAGE_LEN][..]),
        (0, &[4; 2 * PAGE_LEN]),
        (1, &[5; PAGE_LEN]),
    ] {
        let request = Request::write(get_block_address(index), data);
        device.submit(device.now(), request).unwrap();
    }
    device.power_cut().unwrap();
    assert_blocks_equal(&mut open_device(&image.options()), &[1, 2]);
}

#[test]
fn image_and_prefetching_change_neither_data_nor_statistics() {
    for profile in ["hybrid", "pcm-buffered"] {
        let image = TempImage::on_tmpfs();
        let options = image.small_options().profile(profile);
        let mut device = open_device(&options.set("wear.swap_after=4"));
        let mut reference = Device::new(device.settings().clone()).unwrap();
        let mut rng = fastrand::Rng::with_seed(3);
        let mut expected = [0; BLOCK_COUNT as usize];
        for _ in 0..1500 {
            let index = rng.u64(..BLOCK_COUNT);
            let value = rng.u8(..4);
            let is_read = rng.u8(..3) == 0;
            device.prefetch_page_state(rng.u64(..3 * SMALL_REGION_SIZE), rng.bool());
            for device in [&mut device, &mut reference] {
                if is_read {
                    let actual = read_bytes(device, get_block_address(index), PAGE_SIZE);
                    assert!(actual == [expected[index as usize]; PAGE_LEN]);
                } else {
                    fill_block(device, index, value);
                    expected[index as usize] = value;
                }
            }
        }
        assert_eq!(device.statistics().model(), reference.statistics().model());
        assert!(image.path.metadata().unwrap().len() <= 2 << 20);
        drop(device);
        verify_image(&image.path).unwrap();
        let mut device = open_device(&image.options().open_mode(OpenMode::ReadOnly));
        assert_blocks_equal(&mut device, &expected);
    }
}
