//! The plugin's state for one vCPU, and its address translation.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

use pcmdimm_cpu::core_model::AddressMapping;
use pcmdimm_cpu::stream::{AddressTarget, CodeLocation, FAR_BIT, FarMemoryRole, MAX_VCPUS};
use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};

use crate::machine::Machine;
use crate::pending_reads::UnloggedRead;
use crate::qemu::{MemoryInfo, RegisterReader};
use crate::tlb::Tlb;
use crate::x86::paging::{ENTRY_SIZE, PageWalk, PagingRegisters};

/// Pages whose tables are unknown get entry numbers from here on, above all real ones.
const FIRST_SYNTHETIC_ENTRY: u64 = 1 << 36;

static VCPUS: [AtomicPtr<Vcpu>; MAX_VCPUS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

/// Returns the plugin's state of the vCPU `index`. It is null until logging starts.
#[inline(always)]
pub(crate) fn get_vcpu_pointer(index: u8) -> *mut Vcpu {
    VCPUS[usize::from(index) % MAX_VCPUS].load(Acquire)
}

/// The translation of a virtual 4 KiB page.
#[derive(Clone, Copy, Default)]
pub(crate) struct TranslatedPage {
    /// Its stream address, or the physical address of a device, with the flags below.
    address_and_flags: u64,
    /// The page operand of its access events.
    pub operand: u64,
    /// The index of its first line, where the lines of far memory follow those of RAM.
    first_line_index: u64,
}

impl TranslatedPage {
    pub(crate) const FAR: u64 = 1;
    pub(crate) const DEVICE: u64 = 2;
    /// The page is in a far memory that has poisoned lines.
    pub(crate) const MAY_HAVE_POISON: u64 = 4;

    #[inline(always)]
    pub(crate) fn has_any_flag(self, flags: u64) -> bool {
        self.address_and_flags & flags != 0
    }

    #[inline(always)]
    pub(crate) fn is_far(self) -> bool {
        self.has_any_flag(Self::FAR)
    }

    #[inline]
    pub(crate) fn is_device(self) -> bool {
        self.has_any_flag(Self::DEVICE)
    }

    /// Returns the stream address (the offset into RAM, or into far memory plus `FAR_BIT`) of a
    /// `virtual_address` in this page. For a device it is the physical address.
    #[inline(always)]
    pub(crate) fn translate_address(self, virtual_address: u64) -> u64 {
        self.address_and_flags & !(PAGE_SIZE - 1) | (virtual_address % PAGE_SIZE)
    }

    /// The index of the line at `virtual_address`, among all lines of RAM and far memory.
    #[inline(always)]
    pub(crate) fn get_line_index(self, virtual_address: u64) -> usize {
        (self.first_line_index + virtual_address % PAGE_SIZE / LINE_SIZE) as usize
    }
}

/// The latest element that a string instruction has loaded, or stored.
#[derive(Default)]
pub(crate) struct StringElement {
    pub virtual_address: u64,
    /// The stream position of its event, if later elements may extend that event.
    pub position: Option<u64>,
    /// In a recording, the value of `rcx`.
    pub remaining_count: u64,
}

pub(crate) struct Vcpu {
    pub pages: Tlb<TranslatedPage, 4096>,
    pub machine: &'static Machine,
    pub index: u8,
    pub registers: RegisterReader,
    /// As of the guest's latest write to CR3.
    pub paging_registers: Option<PagingRegisters>,
    /// The value of `ControlBlock::poison_generation` for which `poisoned_lines` is valid.
    pub poison_generation: u64,
    /// A bit for each poisoned line of a page, by the page's offset into far memory.
    pub poisoned_lines: Tlb<u64, 8192>,
    /// The page of the running block, if the stream has call stacks.
    pub code_page: CodeLocation,
    /// For loads at index 0, and for stores at index 1.
    pub string_elements: [StringElement; 2],
    /// Whether far memory has a flush or a non-temporal store that no fence follows yet.
    pub has_unfenced_writes: bool,
    /// The number of the user page in far memory to which the kernel stored last.
    pub last_copy_page: u64,
    pub unlogged_read: Option<UnloggedRead>,
    /// Whether the vCPU has left its block at a synchronization point, and not entered another yet.
    pub was_preempted: bool,
    /// Whether the running block is the first after a preemption, and so has the exact time.
    pub is_restarted: bool,
}

impl Vcpu {
    /// Replaces the state of the vCPU `index` with a new one.
    ///
    /// # Safety
    ///
    /// All vCPUs must be stopped.
    pub(crate) unsafe fn reset_state(machine: &'static Machine, index: u8) {
        let vcpu = Box::new(Self {
            pages: Tlb::new(),
            machine,
            index,
            registers: RegisterReader::default(),
            paging_registers: None,
            poison_generation: 0,
            poisoned_lines: Tlb::new(),
            code_page: CodeLocation::default(),
            string_elements: Default::default(),
            has_unfenced_writes: false,
            last_copy_page: 0,
            unlogged_read: None,
            was_preempted: false,
            is_restarted: false,
        });
        let previous = VCPUS[usize::from(index)].swap(Box::into_raw(vcpu), Release);
        if !previous.is_null() {
            // SAFETY: `previous` came from `Box::into_raw` above, and no callback is running.
            drop(unsafe { Box::from_raw(previous) });
        }
    }

    /// Discards the cached probes and translations if the module may have newly poisoned lines.
    #[inline]
    pub(crate) fn refresh_poison_generation(&mut self) {
        let generation = self.machine.link.control.poison_generation.load(Acquire);
        if std::mem::replace(&mut self.poison_generation, generation) != generation {
            self.poisoned_lines.clear();
            self.pages.clear();
        }
    }

    /// Translates the virtual `address` of the access `info`. QEMU provides the physical address,
    /// and the page tables provide the entry and the page size. The result is cached. It is `None`
    /// if QEMU has no physical address.
    #[inline]
    pub(crate) fn find_accessed_page(
        &mut self,
        info: MemoryInfo,
        address: u64,
    ) -> Option<TranslatedPage> {
        self.pages.get(address).or_else(|| {
            let physical = info.get_physical_address(address)? & !(PAGE_SIZE - 1);
            let walk = self
                .paging_registers
                .and_then(|registers| self.walk_to_page(registers, address));
            let page = match walk.filter(|walk| walk.physical == physical) {
                Some(walk) => self.translate_walk(address, walk),
                None => {
                    self.make_page(address, physical, self.make_synthetic_entry(address), false)
                }
            };
            self.pages.insert(address, page);
            Some(page)
        })
    }

    /// Translates a virtual `address` that QEMU does not access, such as that of a flush, from the
    /// cache or by a page walk. Returns `None` if it is not mapped. The callback must be able to
    /// read registers.
    pub(crate) fn find_page(&mut self, address: u64) -> Option<TranslatedPage> {
        self.pages.get(address).or_else(|| {
            let registers = self.registers.read_paging_registers();
            let page = self.translate_walk(address, self.walk_to_page(registers, address)?);
            self.pages.insert(address, page);
            Some(page)
        })
    }

    /// Walks the page tables for the start of the 4 KiB page that contains `address`.
    fn walk_to_page(&self, registers: PagingRegisters, address: u64) -> Option<PageWalk> {
        self.machine
            .memory
            .walk_page_tables(registers, address & !(PAGE_SIZE - 1))
    }

    /// Builds the translation of the virtual `address` from its page `walk`, whose last entry's
    /// position gives the page-table entry number.
    fn translate_walk(&self, address: u64, walk: PageWalk) -> TranslatedPage {
        let page_entry = match self.machine.memory.map.decode_address(walk.entry_address) {
            AddressTarget::Far(offset) => AddressMapping::encode_far_entry(offset),
            _ => walk.entry_address / ENTRY_SIZE,
        };
        self.make_page(address, walk.physical, page_entry, walk.is_huge)
    }

    /// Derives a substitute page-table entry number, which keys the modelled TLBs, from the virtual
    /// `address` of a page whose tables are unknown.
    fn make_synthetic_entry(&self, address: u64) -> u64 {
        let page_number = address / PAGE_SIZE;
        if self.machine.setup.role == FarMemoryRole::Main {
            // The guest has no other memory that could hold the tables.
            AddressMapping::encode_far_entry(
                page_number * ENTRY_SIZE % self.machine.memory.map.far_size,
            )
        } else {
            FIRST_SYNTHETIC_ENTRY + page_number % FIRST_SYNTHETIC_ENTRY
        }
    }

    /// Builds the translation of the virtual `address`, whose page starts at the guest-physical
    /// address `physical`, and flags it as far memory or a device. `page_entry` is the number of
    /// its page-table entry.
    fn make_page(
        &self,
        address: u64,
        physical: u64,
        page_entry: u64,
        is_huge: bool,
    ) -> TranslatedPage {
        let map = &self.machine.memory.map;
        let poison_flag = if self.poison_generation == 0 {
            0
        } else {
            TranslatedPage::MAY_HAVE_POISON
        };
        let (address_and_flags, offset) = match map.decode_address(physical) {
            AddressTarget::Far(offset) => (
                FAR_BIT | offset | TranslatedPage::FAR | poison_flag,
                map.ram_size + offset,
            ),
            AddressTarget::Ram(offset) => (offset % FAR_BIT, offset),
            AddressTarget::Device => (physical | TranslatedPage::DEVICE, 0),
        };
        TranslatedPage {
            address_and_flags,
            operand: AddressMapping::encode_page(page_entry, is_huge, address / PAGE_SIZE),
            first_line_index: offset / LINE_SIZE,
        }
    }
}
