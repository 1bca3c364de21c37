//! State that the platform's firmware stores in the module: the namespace labels, and whether far
//! memory is used as volatile system memory.

use pcmdimm_controller::Controller;
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::PAGE_SIZE;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::backing::BackingStorage;

/// Holds the [`PlatformFlags`] in its first page, followed by the label area.
const SPACE: Space = Space(129);
const LABEL_AREA_OFFSET: u64 = PAGE_SIZE;

/// Each flag is set if it is not 0.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PlatformFlags {
    has_labels: u8,
    is_system_memory: u8,
}

fn read_flags(storage: &mut dyn Storage) -> PlatformFlags {
    let mut flags = PlatformFlags::new_zeroed();
    storage.read(SPACE, 0, flags.as_mut_bytes());
    flags
}

fn update_flags(storage: &mut dyn Storage, update: fn(&mut PlatformFlags)) {
    let mut flags = read_flags(storage);
    update(&mut flags);
    storage.write(SPACE, 0, flags.as_bytes());
}

/// Fills `area` from the label area. Returns false if that was never written.
pub(super) fn read_labels(storage: &mut dyn Storage, area: &mut [u8]) -> bool {
    storage.read(SPACE, LABEL_AREA_OFFSET, area);
    read_flags(storage).has_labels != 0
}

/// Writes `area` to the namespace label area, and marks that area as written.
pub(super) fn write_labels(storage: &mut dyn Storage, area: &[u8]) {
    storage.write(SPACE, LABEL_AREA_OFFSET, area);
    update_flags(storage, |flags| flags.has_labels = 1);
}

/// Erases far memory, and sets the flag for [`erase_stale_system_memory`].
pub(super) fn use_as_system_memory(controller: &mut Controller<BackingStorage>) {
    controller.erase_far_region();
    update_flags(controller.storage_mut(), |flags| flags.is_system_memory = 1);
}

/// Erases far memory if the previous run used it as system memory, which is volatile.
pub(super) fn erase_stale_system_memory(controller: &mut Controller<BackingStorage>) {
    if read_flags(controller.storage_mut()).is_system_memory != 0 {
        controller.erase_far_region();
        update_flags(controller.storage_mut(), |flags| flags.is_system_memory = 0);
    }
}
