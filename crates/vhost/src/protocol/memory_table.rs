//! The regions of guest memory that a front end has shared.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::process::Pid;
use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

use super::sharing::{create_not_shared_error, is_mapped_privately};
use crate::virtio::GuestRam;

/// KVM's traditional limit on memory slots.
pub(super) const MAX_REGION_COUNT: usize = 509;

#[derive(Default)]
pub(super) struct MemoryTable {
    /// Each region with the inode number of its file.
    regions: Vec<(VhostUserMemoryRegion, u64)>,
    memory: GuestRam,
}

impl MemoryTable {
    pub(super) fn memory(&self) -> GuestRam {
        self.memory.clone()
    }

    /// Validates `region`, and maps it from `file`.
    pub(super) fn add_region(
        &mut self,
        region: VhostUserMemoryRegion,
        file: File,
    ) -> io::Result<()> {
        let VhostUserMemoryRegion {
            guest_phys_addr,
            memory_size,
            mmap_offset,
            ..
        } = region;
        if self.regions.len() == MAX_REGION_COUNT {
            return Err(io::Error::other(format!(
                "the memory table has more than {MAX_REGION_COUNT} memory regions"
            )));
        }
        // Mapping past the end of a file succeeds, but an access there raises SIGBUS.
        let metadata = file.metadata()?;
        if metadata.is_file() && metadata.len().saturating_sub(mmap_offset) < memory_size {
            return Err(io::Error::other(format!(
                "memory region of {memory_size} bytes at offset {mmap_offset} exceeds its file"
            )));
        }
        let mapping =
            MmapRegion::from_file(FileOffset::new(file, mmap_offset), memory_size as usize)
                .map_err(|error| {
                    io::Error::other(format!("cannot map a memory region: {error}"))
                })?;
        let mapped = GuestRegionMmap::new(mapping, GuestAddress(guest_phys_addr))
            .ok_or_else(|| io::Error::other("a memory region wraps around the address space"))?;
        self.memory = self
            .memory
            .insert_region(Arc::new(mapped))
            .map_err(io::Error::other)?;
        self.regions.push((region, metadata.ino()));
        Ok(())
    }

    /// Removes the region with the guest-physical address and size of `region`. Fails if there is
    /// none.
    pub(super) fn remove_region(&mut self, region: VhostUserMemoryRegion) -> io::Result<()> {
        let start = region.guest_phys_addr;
        let removed = self
            .memory
            .remove_region(GuestAddress(start), region.memory_size);
        self.memory = removed.map_err(io::Error::other)?.0;
        self.regions
            .retain(|(other, _)| { other.guest_phys_addr } != start);
        Ok(())
    }

    /// Translates `address` from the front end's address space to a guest-physical address. Fails
    /// if no region contains it, or if the process `front_end`, when given, maps that memory
    /// privately.
    pub(super) fn translate_address(
        &self,
        address: u64,
        front_end: Option<Pid>,
    ) -> io::Result<u64> {
        let translate = |&(region, inode): &(VhostUserMemoryRegion, u64)| {
            let offset = address.checked_sub(region.user_addr)?;
            let is_shared =
                || !front_end.is_some_and(|process| is_mapped_privately(process, address, inode));
            (offset < region.memory_size && is_shared()).then(|| region.guest_phys_addr + offset)
        };
        self.regions
            .iter()
            .find_map(translate)
            .ok_or_else(create_not_shared_error)
    }
}
