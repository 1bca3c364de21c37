//! Logs any load or store, with timing on or off. The callbacks in `hooks` have fast paths for the
//! common ones.

use pcmdimm_cpu::core_model::Serialization;
use pcmdimm_cpu::split_at_lines;
use pcmdimm_cpu::stream::{CodeLocation, EventHeader, FAR_BIT, Opcode, WriteKind};
use pcmdimm_units::PAGE_SIZE;

use crate::qemu::MemoryInfo;
use crate::timed;
use crate::vcpu::{TranslatedPage, Vcpu};
use crate::x86::registers::RCX;

/// One load or store that QEMU has performed.
#[derive(Clone, Copy)]
pub(crate) struct GuestAccess {
    pub info: MemoryInfo,
    pub virtual_address: u64,
    pub opcode: Opcode,
    /// The index of its operation in the block.
    pub slot: u16,
    pub is_locked: bool,
    pub in_kernel: bool,
}

impl GuestAccess {
    /// Returns whether an x86 string instruction, such as `movs`, makes the access.
    #[inline]
    fn is_string(&self) -> bool {
        matches!(self.opcode, Opcode::StringLoad | Opcode::StringStore)
    }

    /// Classifies a store for its `LineData` event, or returns `None` for a load. `is_string_start`
    /// marks the first element of a string instruction.
    #[inline]
    fn get_write_kind(&self, is_string_start: bool) -> Option<WriteKind> {
        match self.opcode {
            Opcode::Store if self.is_locked => Some(WriteKind::Locked),
            Opcode::Store => Some(WriteKind::Plain),
            Opcode::NonTemporalStore => Some(WriteKind::NonTemporal),
            Opcode::StringStore if is_string_start => Some(WriteKind::StringStart),
            Opcode::StringStore => Some(WriteKind::StringRest),
            _ => None,
        }
    }
}

/// A load of a line that is or may be poisoned. Its instruction must not complete.
pub(crate) enum PoisonedLoad {
    /// Events that have not been simulated yet may have overwritten the line.
    Unconfirmed,
    /// The line at this offset into far memory is poisoned.
    Confirmed(u64),
}

impl Vcpu {
    /// Logs `access`, in one event for each line that it touches. With timing off, it logs only far
    /// memory and non-temporal stores to RAM. It stops with an error at a load of a line that is or
    /// may be poisoned.
    pub(crate) fn log_access(&mut self, access: GuestAccess) -> Result<(), PoisonedLoad> {
        let start = access.virtual_address;
        let end = start.saturating_add(access.info.size());
        let mut is_string_start =
            access.is_string() && self.record_string_element(access, end - start);
        for (address, len) in split_at_lines(start, end) {
            let Some(page) = self.find_accessed_page(access.info, address) else {
                continue;
            };
            let header = EventHeader::new(access.opcode)
                .with_slot(access.slot)
                .with_len(len)
                .with_flag(std::mem::take(&mut is_string_start));
            let is_timed = self.machine.setup.is_timed();
            let logs_ram = is_timed || access.opcode == Opcode::NonTemporalStore;
            let translated_address = page.translate_address(address);
            if page.is_far() || logs_ram && !page.is_device() {
                let part = GuestAccess {
                    virtual_address: address,
                    ..access
                };
                self.log_line_access(part, page, header.with_address(translated_address))?;
            } else if is_timed && access.info.is_io(address) {
                // SAFETY: this vCPU has the grant.
                let batch = unsafe { timed::get_batch() };
                batch.log_device_access(header, translated_address, access.info.is_store());
            }
        }
        Ok(())
    }

    /// Records `access`, of `len` bytes, as the latest element of a string instruction. Returns
    /// whether it is that instruction's first.
    fn record_string_element(&mut self, access: GuestAccess, len: u64) -> bool {
        let element = &mut self.string_elements[usize::from(access.opcode == Opcode::StringStore)];
        let is_adjacent = element.virtual_address.abs_diff(access.virtual_address) == len;
        element.virtual_address = access.virtual_address;
        element.position = None;
        if !self.machine.setup.is_recording {
            return !is_adjacent;
        }
        // Two instructions may write adjacent ranges. x86 orders those, so a recording separates
        // them.
        let count = self.registers.read(RCX);
        let previous_count = std::mem::replace(&mut element.remaining_count, count);
        !is_adjacent || previous_count != count.wrapping_add(1)
    }

    /// Logs the event `header` of an `access` within one line of `page`. A store to far memory is
    /// preceded by the line's data. Fails if `access` loads a line that is or may be poisoned.
    #[inline]
    fn log_line_access(
        &mut self,
        access: GuestAccess,
        page: TranslatedPage,
        header: EventHeader,
    ) -> Result<(), PoisonedLoad> {
        let write_kind = access.get_write_kind(header.flag());
        let is_store = write_kind.is_some();
        let is_non_temporal = write_kind == Some(WriteKind::NonTemporal);
        let offset = header.address() % FAR_BIT;
        let may_be_poisoned = page.is_far() && !is_non_temporal && self.may_be_poisoned(offset);
        let is_poisoned_load =
            may_be_poisoned && !is_store && self.confirm_poison(access, offset)?;
        self.track_dependence(page, access.virtual_address, is_store);
        let is_kernel_copy = access.in_kernel && !CodeLocation(access.virtual_address).is_kernel();
        let mut position = 0;
        self.log_events(|writer| {
            if let Some(kind) = write_kind
                && page.is_far()
            {
                let data_header = EventHeader::new(Opcode::LineData)
                    .with_slot(if is_kernel_copy {
                        WriteKind::KERNEL_COPY
                    } else {
                        0
                    })
                    .with_len(header.len())
                    .with_flag(may_be_poisoned);
                self.push_line_data(writer, data_header, kind, offset);
            }
            position = writer.position();
            writer.push(header, [page.operand]);
        });
        if page.is_far() && is_store {
            self.has_unfenced_writes |= is_non_temporal;
            if is_kernel_copy {
                self.record_kernel_copy(access.virtual_address / PAGE_SIZE);
            }
        } else if access.is_string() {
            self.string_elements[usize::from(is_store)].position = Some(position);
        }
        if is_poisoned_load {
            return Err(PoisonedLoad::Confirmed(offset));
        }
        Ok(())
    }

    /// Logs a wait for this vCPU's earlier stores, and returns whether the line at `far_offset` is
    /// still poisoned. Fails with `Unconfirmed` if a timed instruction must first be restarted, so
    /// that those stores are simulated.
    fn confirm_poison(
        &mut self,
        access: GuestAccess,
        far_offset: u64,
    ) -> Result<bool, PoisonedLoad> {
        self.log_event(
            EventHeader::new(Opcode::Serialize).with_variant(Serialization::Stores as u8),
            [],
        );
        // A locked instruction has stored already, and so cannot be restarted.
        if self.machine.setup.is_timed() && !self.is_restarted && !access.is_locked {
            return Err(PoisonedLoad::Unconfirmed);
        }
        Ok(self.probe_line(far_offset))
    }
}
