//! Changes to an image whose process was killed: it has a checkpoint, and a journal to replay.

#![no_main]

use std::fs;
use std::sync::LazyLock;

use pcmdimm_device::{Device, DeviceOptions, OpenMode, repair_image, verify_image};
use pcmdimm_fuzz::{exercise_device, get_scratch_path, make_small_options};

const PAGE_LEN: usize = 4096;

static ORIGINAL_IMAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let _ = fs::remove_file(get_scratch_path());
    let options = make_small_options().image(get_scratch_path());
    let mut device = Device::open(&options).unwrap();
    exercise_device(&mut device);
    device.power_cut().unwrap();
    let mut device = Device::open(&options).unwrap();
    exercise_device(&mut device);
    fs::read(get_scratch_path()).unwrap()
});

/// Returns a mutated image. Each four bytes of `changes` are a page, an offset in it and a value.
/// Offsets near the start of a page, where the headers are, are the most likely. Three remaining
/// bytes can truncate the file.
fn mutate_image(changes: &[u8]) -> Vec<u8> {
    let mut image = ORIGINAL_IMAGE.clone();
    let (changes, rest) = changes.as_chunks();
    for &[page, low, high, value] in changes {
        let offset = (usize::from(u16::from_le_bytes([low, high])) % PAGE_LEN) >> (high >> 5);
        image[(usize::from(page) * PAGE_LEN + offset) % ORIGINAL_IMAGE.len()] = value;
    }
    if let &[0, low, high] = rest {
        image.truncate(ORIGINAL_IMAGE.len() * usize::from(u16::from_le_bytes([low, high])) / 65536);
    }
    image
}

libfuzzer_sys::fuzz_target!(|changes: &[u8]| {
    let image = mutate_image(changes);
    let path = get_scratch_path();
    fs::write(&path, &image).unwrap();
    let _ = verify_image(&path);
    match Device::open(&DeviceOptions::new().image(&path).open_mode(OpenMode::Open)) {
        Ok(mut device) => {
            exercise_device(&mut device);
            let _ = device.shut_down().map(|statistics| statistics.summary());
        }
        Err(_) => {
            assert!(
                fs::read(&path).unwrap() == image,
                "a rejected image was changed"
            );
            let _ = repair_image(&path);
        }
    }
});
