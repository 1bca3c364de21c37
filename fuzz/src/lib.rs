//! Helpers for the fuzz targets.

use std::path::PathBuf;
use std::sync::LazyLock;

use pcmdimm_device::{Device, DeviceOptions, Region, Request, Settings};

/// Returns the default profile, with sizes small enough to create a module for each input.
pub fn make_small_options() -> DeviceOptions {
    let sizes = [
        "far.size=2MiB",
        "block.size=2MiB",
        "near.size=64KiB",
        "image.journal_size=16KiB",
    ];
    sizes
        .into_iter()
        .fold(DeviceOptions::new(), DeviceOptions::set)
}

pub fn make_small_settings() -> Settings {
    static SETTINGS: LazyLock<Settings> =
        LazyLock::new(|| make_small_options().resolve_settings().unwrap());
    SETTINGS.clone()
}

/// Returns a path under `TMPDIR` that is unique to this process.
pub fn get_scratch_path() -> PathBuf {
    std::env::temp_dir().join(format!("pcmdimm-fuzz-{}", std::process::id()))
}

/// Sends each kind of request to both ends of both regions. They may fail, but not panic or hang.
pub fn exercise_device(device: &mut Device) {
    for region in [Region::Far, Region::Block].map(|region| device.region_range(region)) {
        for address in [region.start, region.end.saturating_sub(256)] {
            let requests = [
                Request::read(address, 256),
                Request::write(address + 7, &[0x5a; 100]),
                Request::persistent_write(address + 128, &[0xa5; 64]),
                Request::flush(),
                Request::discard(address + 192, 64),
                Request::write(address, &[1; 64]),
            ];
            requests
                .into_iter()
                .for_each(|request| drop(device.execute(request)));
        }
    }
}
