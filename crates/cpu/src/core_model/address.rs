//! Identifiers for the lines of all memories, and the translation of a virtual address.

use pcmdimm_units::LINE_SIZE;

use crate::stream::FAR_BIT;

// These bits of a `LineId` select its address space. Without any of them, the line is in RAM.
const FAR_LINE_BIT: u64 = 1 << 44;
const CODE_LINE_BIT: u64 = 1 << 45;
const PAGE_TABLE_LINE_BIT: u64 = 1 << 46;
const LINE_NUMBER_MASK: u64 = FAR_LINE_BIT - 1;

const PAGE_ENTRY_SIZE: u64 = 8;
/// Set in the number of a page-table entry that is in far memory.
const FAR_ENTRY_BIT: u64 = 1 << 37;
// The page operand of an access event has the entry's number in its low bits, and then these
// fields.
const HUGE_PAGE_BIT: u64 = 1 << 38;
const VIRTUAL_PAGE_SHIFT: u32 = 39;

/// Identifies a line of physical memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LineId(u64);

impl LineId {
    #[inline]
    pub(super) fn from_ram_offset(offset: u64) -> Self {
        Self((offset / LINE_SIZE) & LINE_NUMBER_MASK)
    }

    /// The line at `offset` in far memory.
    #[inline]
    pub fn from_far_offset(offset: u64) -> Self {
        Self(Self::from_ram_offset(offset).0 | FAR_LINE_BIT)
    }

    /// The line at an `address` of the event stream: an offset into far memory if `FAR_BIT` is set,
    /// and otherwise into RAM.
    #[inline]
    pub fn from_stream_address(address: u64) -> Self {
        if address & FAR_BIT == 0 {
            Self::from_ram_offset(address)
        } else {
            Self::from_far_offset(address - FAR_BIT)
        }
    }

    /// The line of code with `line_number`. Code has an address space of its own, since its
    /// addresses are hashes.
    #[inline]
    pub(super) fn from_code_line(line_number: u32) -> Self {
        Self(u64::from(line_number) | CODE_LINE_BIT)
    }

    /// The line that holds the page-table entry with the number `page_entry`.
    #[inline]
    pub(super) fn from_page_entry(page_entry: u64) -> Self {
        if page_entry & FAR_ENTRY_BIT == 0 {
            let line_number = page_entry / (LINE_SIZE / PAGE_ENTRY_SIZE);
            Self(line_number & LINE_NUMBER_MASK | PAGE_TABLE_LINE_BIT)
        } else {
            Self::from_far_offset((page_entry - FAR_ENTRY_BIT) * PAGE_ENTRY_SIZE)
        }
    }

    /// The inverse of [`Self::to_key`].
    #[inline]
    pub(super) fn from_key(key: u64) -> Self {
        Self(key)
    }

    /// The line's key in the table of a cache.
    #[inline]
    pub(super) fn to_key(self) -> u64 {
        self.0
    }

    #[inline]
    pub(super) fn is_far(self) -> bool {
        self.0 & FAR_LINE_BIT != 0
    }

    /// The line's offset into far memory, if it is there.
    #[inline]
    pub(super) fn far_address(self) -> Option<u64> {
        self.is_far()
            .then_some((self.0 & LINE_NUMBER_MASK) * LINE_SIZE)
    }

    /// The line that is `line_count` lines further on. It must be in the same page.
    #[inline]
    pub(super) fn add_lines(self, line_count: i64) -> Self {
        Self(self.0.wrapping_add_signed(line_count))
    }
}

/// The translation of a virtual address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressMapping {
    /// The physical line.
    pub line: LineId,
    /// The number of the page-table entry, among all words of the page tables.
    pub(super) page_entry: u64,
    /// Whether the page has 2 MiB or more.
    pub(super) is_huge: bool,
    /// The low bits of the number of the virtual 4 KiB page.
    pub(super) virtual_page: u64,
}

impl AddressMapping {
    /// Returns the number that identifies the page-table entry at byte `offset` in far memory: its
    /// word index, with a bit that distinguishes it from entries in RAM.
    pub fn encode_far_entry(offset: u64) -> u64 {
        (offset / PAGE_ENTRY_SIZE) | FAR_ENTRY_BIT
    }

    /// Packs the number of a page-table entry, the huge-page flag and the low bits of the virtual
    /// page number into the word that follows a load's or a store's header in the event stream.
    #[inline]
    pub fn encode_page(page_entry: u64, is_huge: bool, virtual_page: u64) -> u64 {
        (virtual_page << VIRTUAL_PAGE_SHIFT)
            | (u64::from(is_huge) * HUGE_PAGE_BIT)
            | (page_entry % HUGE_PAGE_BIT)
    }

    /// Builds the mapping from the stream `address` of a load or store event, and its
    /// `page_operand`, which `encode_page` has packed.
    #[inline]
    pub fn decode(address: u64, page_operand: u64) -> Self {
        Self {
            line: LineId::from_stream_address(address),
            page_entry: page_operand % HUGE_PAGE_BIT,
            is_huge: page_operand & HUGE_PAGE_BIT != 0,
            virtual_page: page_operand >> VIRTUAL_PAGE_SHIFT,
        }
    }
}
