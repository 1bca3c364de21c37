//! Reads the kernel's symbols and the extents of far memory's files from a running guest.

use std::collections::BTreeMap;

use pcmdimm_guest::Guest;
use pcmdimm_guest::pmem::Namespace;
use pcmdimm_guest::symbols::KernelSymbols;
use pcmdimm_guest::symbols::relay::{self, FileExtent};

/// The names that only the guest knows. Those that cannot be read are missing, without an error.
#[derive(Default)]
pub(crate) struct GuestSymbols {
    pub(crate) kernel: KernelSymbols,
    has_read_kernel: bool,
    paths: Vec<String>,
    /// The extents by far-memory address, each with its index into `paths`.
    extents: BTreeMap<u64, (FileExtent, usize)>,
}

impl GuestSymbols {
    /// Reads the kernel's symbols. Only the first call has an effect.
    pub(crate) fn read_kernel_symbols(&mut self, guest: &mut Guest) {
        if !std::mem::replace(&mut self.has_read_kernel, true) && install_relay(guest) {
            self.kernel = relay::read_kernel_symbols(guest, "").unwrap_or_default();
        }
    }

    /// Reads the extents of the files that now exist in `namespace`.
    pub(crate) fn read_file_extents(&mut self, guest: &mut Guest, namespace: Namespace) {
        let can_list = namespace.has_ext4() && install_relay(guest);
        let entries = can_list.then(|| relay::list_files(guest, namespace).ok().flatten());
        for entry in entries.flatten().unwrap_or_default() {
            for extent in entry.extents {
                self.extents
                    .insert(extent.address, (extent, self.paths.len()));
            }
            self.paths.push(entry.path.to_string_lossy().into());
        }
    }

    /// Returns the path of the file that contains the far-memory `address`, and the offset in that
    /// file.
    pub(crate) fn find_file(&self, address: u64) -> Option<(&str, u64)> {
        let (start, (extent, path_index)) = self.extents.range(..=address).next_back()?;
        let offset = address - start;
        (offset < extent.len).then(|| {
            (
                &*self.paths[*path_index],
                extent.offset.saturating_add(offset),
            )
        })
    }
}

/// Copies the relay program into `guest`, and returns whether that succeeded.
fn install_relay(guest: &mut Guest) -> bool {
    guest.write_file(relay::PATH, relay::PROGRAM).is_ok()
}
