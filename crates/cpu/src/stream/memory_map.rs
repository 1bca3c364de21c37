//! The addresses of RAM and far memory on a q35 board.

use super::FarMemoryRole;

const GIB: u64 = 1 << 30;
/// With this much RAM or more, the board moves all but 2 GiB above the PCI hole.
const RAM_SPLIT_THRESHOLD: u64 = 0xb000_0000;
const PCI_HOLE_END: u64 = 4 * GIB;

/// The memory at a guest-physical address, with the offset into that memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressTarget {
    /// Far memory.
    Far(u64),
    /// Ordinary RAM.
    Ram(u64),
    /// Anything else.
    Device,
}

/// The guest-physical map of a q35 board whose first pluggable module is the emulated one.
#[derive(Clone, Copy, Debug)]
pub struct MemoryMap {
    low_ram_size: u64,
    /// The size of RAM in bytes.
    pub ram_size: u64,
    far_start: u64,
    /// The size of far memory in bytes.
    pub far_size: u64,
    /// Whether far memory serves as the board's RAM.
    is_main_memory: bool,
}

impl MemoryMap {
    /// The map of a board with `ram_size` bytes of RAM.
    pub fn new(ram_size: u64, far_size: u64, role: FarMemoryRole) -> Self {
        let low_ram_size = if ram_size >= RAM_SPLIT_THRESHOLD {
            2 * GIB
        } else {
            ram_size
        };
        let far_start =
            (PCI_HOLE_END + ram_size - low_ram_size).next_multiple_of(GIB) + role.prefix_size();
        Self {
            low_ram_size,
            ram_size,
            far_start,
            far_size,
            is_main_memory: role == FarMemoryRole::Main,
        }
    }

    /// Returns the memory at the guest-physical address `physical`.
    #[inline]
    pub fn decode_address(&self, physical: u64) -> AddressTarget {
        let in_ram = |offset| {
            if self.is_main_memory {
                AddressTarget::Far(offset)
            } else {
                AddressTarget::Ram(offset)
            }
        };
        if physical < self.low_ram_size {
            in_ram(physical)
        } else if physical.wrapping_sub(PCI_HOLE_END) < self.ram_size - self.low_ram_size {
            in_ram(physical - PCI_HOLE_END + self.low_ram_size)
        } else if physical.wrapping_sub(self.far_start) < self.far_size && !self.is_main_memory {
            AddressTarget::Far(physical - self.far_start)
        } else {
            AddressTarget::Device
        }
    }

    /// The guest-physical address of `offset` in far memory.
    pub fn get_far_address(&self, offset: u64) -> u64 {
        if !self.is_main_memory {
            self.far_start + offset
        } else if offset < self.low_ram_size {
            offset
        } else {
            offset - self.low_ram_size + PCI_HOLE_END
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use pcmdimm_units::PAGE_SIZE;

    #[test]
    fn far_memory_follows_a_small_ram_at_4_gib() {
        let map = MemoryMap::new(GIB, GIB, FarMemoryRole::Storage);
        assert_eq!(map.decode_address(GIB - 1), AddressTarget::Ram(GIB - 1));
        assert_eq!(map.decode_address(0xfee0_0000), AddressTarget::Device);
        assert_eq!(map.decode_address(4 * GIB + 5), AddressTarget::Far(5));
        assert_eq!(map.decode_address(5 * GIB), AddressTarget::Device);
    }

    #[test]
    fn large_ram_is_split_and_moves_far_memory_up() {
        let map = MemoryMap::new(3 * GIB + 4096, GIB, FarMemoryRole::Storage);
        assert_eq!(map.decode_address(2 * GIB), AddressTarget::Device);
        assert_eq!(map.decode_address(5 * GIB), AddressTarget::Ram(3 * GIB));
        assert_eq!(map.decode_address(5 * GIB + 4096), AddressTarget::Device);
        assert_eq!(map.decode_address(6 * GIB), AddressTarget::Far(0));
    }

    #[test]
    fn system_memory_follows_its_prefix_or_replaces_ram() {
        let node = MemoryMap::new(
            GIB,
            GIB,
            FarMemoryRole::Node {
                prefix_size: PAGE_SIZE,
            },
        );
        let main = MemoryMap::new(3 * GIB, 3 * GIB, FarMemoryRole::Main);
        assert_eq!(
            [node.decode_address(4 * GIB), main.decode_address(5 * GIB)],
            [AddressTarget::Device; 2]
        );
        for (map, physical, offset) in [
            (node, 4 * GIB + PAGE_SIZE, 0),
            (main, 5, 5),
            (main, 4 * GIB, 2 * GIB),
        ] {
            assert_eq!(map.decode_address(physical), AddressTarget::Far(offset));
            assert_eq!(map.get_far_address(offset), physical);
        }
    }
}
