//! The page walk. QEMU runs flushes as NOPs, and so translates no address for them.

/// The size of a page-table entry in bytes.
pub(crate) const ENTRY_SIZE: u64 = 8;
const PRESENT: u64 = 1;
const HUGE: u64 = 1 << 7;
const FRAME_MASK: u64 = 0x000f_ffff_ffff_f000;
const CR4_FIVE_LEVELS: u64 = 1 << 12;
const PAGE_OFFSET_BITS: u32 = 12;
const TABLE_INDEX_BITS: u32 = 9;

/// The control registers that select the page tables.
#[derive(Clone, Copy)]
pub(crate) struct PagingRegisters {
    pub cr3: u64,
    pub cr4: u64,
}

/// The result of a page walk.
#[derive(Clone, Copy)]
pub(crate) struct PageWalk {
    pub physical: u64,
    /// The physical address of the last-level entry.
    pub entry_address: u64,
    pub is_huge: bool,
}

/// Translates the virtual `address`. `read_entry` reads a table entry by its physical address.
/// Returns `None` if an entry is unreadable or not present. Permissions are not checked.
pub(crate) fn walk_page_tables(
    registers: PagingRegisters,
    address: u64,
    read_entry: impl Fn(u64) -> Option<u64>,
) -> Option<PageWalk> {
    let level_count = if registers.cr4 & CR4_FIVE_LEVELS == 0 {
        4
    } else {
        5
    };
    let mut table = registers.cr3 & FRAME_MASK;
    for level in (0..level_count).rev() {
        let shift = PAGE_OFFSET_BITS + TABLE_INDEX_BITS * level;
        let entry_address = table + (address >> shift) % (1 << TABLE_INDEX_BITS) * ENTRY_SIZE;
        let entry = read_entry(entry_address).filter(|entry| entry & PRESENT != 0)?;
        if level == 0 || (level <= 2 && entry & HUGE != 0) {
            let offset_mask = (1 << shift) - 1;
            let physical = entry & FRAME_MASK & !offset_mask | address & offset_mask;
            return Some(PageWalk {
                physical,
                entry_address,
                is_huge: level != 0,
            });
        }
        table = entry & FRAME_MASK;
    }
    None
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    /// Index 1 at the top of four levels, then 2, 3 and 4, and byte 5.
    const ADDRESS: u64 = 1 << 39 | 2 << 30 | 3 << 21 | 4 << 12 | 5;
    const NO_EXECUTE: u64 = 1 << 63;
    /// In a huge page's entry, bit 12 selects the memory type and is no part of the address.
    const HUGE_PAT: u64 = 1 << 12;

    fn translate_address(cr3: u64, cr4: u64, changes: &[(u64, u64)]) -> Option<u64> {
        let chain = [
            (0x9000, 0x1001),
            (0x1008, 0x2001),
            (0x2010, 0x3001),
            (0x3018, 0x4001),
        ];
        let mut tables = HashMap::from(chain);
        tables.insert(0x4020, NO_EXECUTE | 0x1_0000_7001);
        tables.extend(changes.iter().copied());
        Some(
            walk_page_tables(PagingRegisters { cr3, cr4 }, ADDRESS, |address| {
                tables.get(&address).copied()
            })?
            .physical,
        )
    }

    #[test]
    fn four_and_five_levels_reach_the_same_page() {
        assert_eq!(translate_address(0x1018, 0, &[]), Some(0x1_0000_7005));
        assert_eq!(
            translate_address(0x9000, CR4_FIVE_LEVELS, &[]),
            Some(0x1_0000_7005)
        );
    }

    #[test]
    fn huge_pages_end_the_walk_early() {
        let page = 1 << 32 | HUGE_PAT | HUGE | PRESENT;
        assert_eq!(
            translate_address(0x1000, 0, &[(0x3018, page)]),
            Some(0x1_0000_4005)
        );
        assert_eq!(
            translate_address(0x1000, 0, &[(0x2010, page)]),
            Some(0x1_0060_4005)
        );
    }

    #[test]
    fn absent_page_or_table_outside_ram_has_no_address() {
        assert_eq!(
            translate_address(0x1000, 0, &[(0x4020, 0x1_0000_7000)]),
            None
        );
        assert_eq!(translate_address(0x1000, 0, &[(0x2010, 0xdead_0001)]), None);
    }
}
