//! The file that QEMU maps as the nvdimm: far memory as the CPU sees it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use pcmdimm_device::{Device, Region, for_each_allocated_page};
use pcmdimm_units::{LINE_LEN, PAGE_LEN};

use crate::memfd::{create_zeroed_memfd, get_proc_path};
use crate::memory::MemoryError;

const ZERO_PAGE: [u8; PAGE_LEN] = [0; PAGE_LEN];

/// Far memory as the guest's CPU sees it. It takes host memory only for the pages that were used.
///
/// A running guest sees a change at once. Change it only where the guest's kernel holds no state
/// about the old bytes, as under a file system that is not mounted.
#[derive(Debug)]
pub struct CpuView {
    file: File,
    /// The offset of far memory in `file`.
    base_offset: u64,
    size: u64,
}

/// The contents of a [`CpuView`] at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ViewSnapshot {
    /// The pages that are not all zeros, by address.
    pages: BTreeMap<u64, Box<[u8]>>,
}

impl ViewSnapshot {
    /// The 4 KiB pages that are not all zeros, with their addresses, in ascending order.
    pub fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.pages
            .iter()
            .map(|(&address, bytes)| (address, &**bytes))
    }

    /// Returns the contents of the line that contains `address`.
    pub(crate) fn get_line(&self, address: u64) -> &[u8] {
        let offset = address as usize % PAGE_LEN;
        let page = self
            .pages
            .get(&(address - offset as u64))
            .map_or(&ZERO_PAGE[..], |page| page);
        &page[offset - offset % LINE_LEN..][..LINE_LEN]
    }
}

impl CpuView {
    /// Opens `device`'s view file if it has one. Otherwise copies its far memory to `base_offset`
    /// in a new in-memory file.
    pub(crate) fn new(device: &mut Device, base_offset: u64) -> Result<Self, MemoryError> {
        let size = device.region_range(Region::Far).end;
        if let Some(file) = device.open_view_file()? {
            return Ok(Self {
                file,
                base_offset: 0,
                size,
            });
        }
        let file = create_zeroed_memfd("pcmdimm-far", base_offset + size)?;
        device.copy_far_memory_to(&file, base_offset)?;
        Ok(Self {
            file,
            base_offset,
            size,
        })
    }

    /// The path for QEMU's `memory-backend-file`, which must have `share=on`.
    pub fn path(&self) -> PathBuf {
        get_proc_path(&self.file)
    }

    /// The size of far memory in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Writes `bytes` at `address` in the view only. The module is not changed.
    pub fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        self.file
            .write_all_at(bytes, address.saturating_add(self.base_offset))
    }

    /// Copies the whole view.
    pub fn take_snapshot(&self) -> io::Result<ViewSnapshot> {
        let mut snapshot = ViewSnapshot::default();
        for_each_allocated_page(&self.file, self.base_offset, |address, page| {
            if *page != ZERO_PAGE {
                snapshot.pages.insert(address, page[..].into());
            }
            Ok(())
        })?;
        Ok(snapshot)
    }

    /// Writes the view's contents to `device`, without modelled time or wear. Unless `cpu.eadr` is
    /// set, it then removes the device's view file.
    pub(crate) fn merge_into(&self, device: &mut Device) -> Result<(), MemoryError> {
        device.merge_far_memory_from(&self.file, self.base_offset)?;
        // Without eADR, every durable store reaches the module from now on, so the file is not
        // needed.
        if !device.settings().cpu.eadr {
            device.remove_view_file().map_err(io::Error::other)?;
        }
        Ok(())
    }
}
