//! The plugin's own mappings of the guest's RAM and of the *view*: the file that QEMU maps as far
//! memory.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use memmap2::{MmapOptions, MmapRaw};
use pcmdimm_cpu::stream::{AddressTarget, MemoryMap};

use crate::qemu::exit_with_error;
use crate::x86::paging::{self, PageWalk, PagingRegisters};

const WORD_SIZE: usize = size_of::<u64>();
const WORDS_PER_LINE: usize = 8;
/// How often a line that other vCPUs keep changing is read again.
const MAX_REREAD_COUNT: u32 = 64;

/// Maps `len` bytes of `file` for the rest of the process's life.
pub(crate) fn map_file(file: &File, len: u64) -> io::Result<&'static [AtomicU64]> {
    let mapping: &MmapRaw = Box::leak(Box::new(
        MmapOptions::new().len(len as usize).map_raw(file)?,
    ));
    // SAFETY: the mapping is page-aligned and never unmapped, and atomics allow others to write it.
    Ok(unsafe { std::slice::from_raw_parts(mapping.as_ptr().cast(), mapping.len() / WORD_SIZE) })
}

/// Maps `count` zeroed elements for the rest of the process's life. Only written pages take memory.
pub(crate) fn map_zeros<T>(count: usize) -> io::Result<*mut T> {
    let mapping = MmapOptions::new()
        .len(count * size_of::<T>())
        .no_reserve_swap()
        .map_anon()?;
    Ok(Box::leak(Box::new(mapping)).as_mut_ptr().cast())
}

/// Maps the guest's RAM: the `memory-backend-memfd` of `size` bytes among QEMU's open files.
/// Returns `None` if there is none that can be mapped.
fn map_ram_memfd(size: u64) -> Option<&'static [AtomicU64]> {
    let mut descriptors = std::fs::read_dir("/proc/self/fd").ok()?.flatten();
    descriptors.find_map(|entry| {
        let target = std::fs::read_link(entry.path()).ok()?;
        target
            .to_str()?
            .strip_prefix("/memfd:memory-backend-memfd")?;
        let file = File::options()
            .read(true)
            .write(true)
            .open(entry.path())
            .ok()?;
        if file.metadata().ok()?.len() != size {
            return None;
        }
        map_file(&file, size).ok()
    })
}

/// One of this process's mappings of the view's file.
struct ViewMapping {
    host_addresses: Range<u64>,
    file_offset: u64,
}

impl ViewMapping {
    /// Parses a `line` of `/proc/self/maps`.
    fn parse(line: &str) -> Option<Self> {
        // The permissions are skipped, since they are never a hexadecimal number.
        let mut numbers = line
            .split([' ', '-'])
            .filter_map(|field| u64::from_str_radix(field, 16).ok());
        Some(Self {
            host_addresses: numbers.next()?..numbers.next()?,
            file_offset: numbers.next()?,
        })
    }
}

/// Finds this process's mappings of the file that backs far memory, in `/proc/self/maps`.
fn read_view_mappings() -> Vec<ViewMapping> {
    let table = std::fs::read("/proc/self/maps").unwrap_or_default();
    String::from_utf8_lossy(&table)
        .lines()
        .filter(|line| line.trim_end_matches(" (deleted)").ends_with("pcmdimm-far"))
        .filter_map(ViewMapping::parse)
        .collect()
}

pub(crate) struct GuestMemory {
    pub map: MemoryMap,
    ram: OnceLock<&'static [AtomicU64]>,
    view: &'static [AtomicU64],
    /// The number of bytes before far memory in the view's file.
    prefix_size: u64,
    /// Read at first use, since QEMU maps the view after it has loaded the plugin.
    view_mappings: OnceLock<Vec<ViewMapping>>,
}

impl GuestMemory {
    /// Without `ram`, QEMU's own memfd is mapped at first use. It does not exist yet when the
    /// plugin is loaded.
    pub(crate) fn new(
        map: MemoryMap,
        ram: Option<&'static [AtomicU64]>,
        view: &'static [AtomicU64],
        prefix_size: u64,
    ) -> Self {
        Self {
            map,
            ram: ram.map(OnceLock::from).unwrap_or_default(),
            view,
            prefix_size,
            view_mappings: OnceLock::new(),
        }
    }

    /// Converts `host_address`, in QEMU's mapping of the file that backs far memory, to an offset
    /// into far memory. Returns `None` for any address outside far memory.
    pub(crate) fn to_far_offset(&self, host_address: u64) -> Option<u64> {
        let mut mappings = self.view_mappings.get_or_init(read_view_mappings).iter();
        let mapping = mappings.find(|mapping| mapping.host_addresses.contains(&host_address))?;
        (host_address - mapping.host_addresses.start + mapping.file_offset)
            .checked_sub(self.prefix_size)
    }

    /// Translates the virtual `address` with the guest's page tables, or returns `None` if it is
    /// not mapped.
    pub(crate) fn walk_page_tables(
        &self,
        registers: PagingRegisters,
        address: u64,
    ) -> Option<PageWalk> {
        paging::walk_page_tables(registers, address, |physical| {
            Some(self.get_word(physical)?.load(Acquire))
        })
    }

    /// Returns the aligned word that contains the virtual `address`, if that is mapped to memory.
    pub(crate) fn get_virtual_word(
        &self,
        registers: PagingRegisters,
        address: u64,
    ) -> Option<&AtomicU64> {
        self.get_word(self.walk_page_tables(registers, address)?.physical)
    }

    /// Copies the line at `line_offset` in far memory.
    #[inline]
    pub(crate) fn read_far_line(&self, line_offset: u64) -> [u64; WORDS_PER_LINE] {
        let words = &self.view[line_offset as usize / WORD_SIZE..][..WORDS_PER_LINE];
        std::array::from_fn(|index| words[index].load(Acquire))
    }

    /// Copies the line at `line_offset`, to which other vCPUs may be storing, until two consecutive
    /// copies are equal or `MAX_REREAD_COUNT` is reached. A single copy could include a later store
    /// and miss an earlier one.
    pub(crate) fn read_far_line_consistently(&self, line_offset: u64) -> [u64; WORDS_PER_LINE] {
        let mut copy = self.read_far_line(line_offset);
        for _ in 0..MAX_REREAD_COUNT {
            if std::mem::replace(&mut copy, self.read_far_line(line_offset)) == copy {
                break;
            }
        }
        copy
    }

    /// Returns the aligned word that contains the guest-physical address `physical`, or `None` if
    /// that is in neither RAM nor far memory.
    fn get_word(&self, physical: u64) -> Option<&AtomicU64> {
        match self.map.decode_address(physical) {
            AddressTarget::Far(offset) => self.view.get(offset as usize / WORD_SIZE),
            AddressTarget::Ram(offset) => self.ram().get(offset as usize / WORD_SIZE),
            AddressTarget::Device => None,
        }
    }

    /// Returns the guest's RAM, which it maps at first use. Exits QEMU if that fails.
    fn ram(&self) -> &'static [AtomicU64] {
        let size = self.map.ram_size;
        self.ram.get_or_init(|| {
            map_ram_memfd(size).unwrap_or_else(|| {
                exit_with_error(&format!(
                    "the guest's RAM is not one shared memory-backend-memfd of {size} bytes"
                ))
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapping_is_parsed_from_a_line_of_proc_maps() {
        let mapping =
            ViewMapping::parse("7f00-7fa0 rw-s 00200000 00:01 42 /memfd:pcmdimm-far").unwrap();
        assert_eq!(mapping.host_addresses, 0x7f00..0x7fa0);
        assert_eq!(mapping.file_offset, 0x20_0000);
    }
}
