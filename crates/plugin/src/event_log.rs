//! A vCPU's access to the event stream, with timing on or off.

use pcmdimm_cpu::stream::{EventHeader, Opcode, PluginRequest, WriteKind};
use pcmdimm_units::LINE_SIZE;

use crate::vcpu::{TranslatedPage, Vcpu};
use crate::writer::EventWriter;
use crate::{timed, untimed};

impl Vcpu {
    /// Calls `append` with the writer for this vCPU's events: that of its current batch, or with
    /// timing off the one that all vCPUs share.
    #[inline(always)]
    pub(crate) fn log_events(&self, append: impl FnOnce(&mut EventWriter)) {
        if self.machine.setup.is_timed() {
            // SAFETY: only the vCPU that has the grant gets past the callback of its block.
            append(&mut unsafe { timed::get_batch() }.writer);
        } else {
            untimed::log_events(&self.machine.link, self.index, append);
        }
    }

    #[inline(always)]
    pub(crate) fn log_event<const N: usize>(&self, header: EventHeader, operands: [u64; N]) {
        self.log_events(|writer| writer.push(header, operands));
    }

    /// Publishes this vCPU's events, sends `request` to the engine, and blocks until it can return
    /// the reply.
    pub(crate) fn send_request(&self, request: PluginRequest) -> u64 {
        self.log_events(EventWriter::publish_events);
        self.machine.link.send_request(request)
    }

    /// Logs a `Site` event with the location of the instruction at `page_offset` in the running
    /// page of code, so that the next events are attributed to it. It does nothing unless the
    /// stream has call stacks.
    #[inline]
    pub(crate) fn log_site(&mut self, page_offset: u16) {
        let setup = &self.machine.setup;
        if setup.has_call_stacks() {
            let location = self.code_page.0 + u64::from(page_offset);
            let address = if setup.is_recording {
                self.registers.read_instruction_address(page_offset)
            } else {
                0
            };
            self.log_event(EventHeader::new(Opcode::Site), [location, address]);
        }
    }

    /// Records a load or a store at `virtual_address` in `page`, and logs a dependence if it
    /// observes another vCPU's store. It does nothing unless the guest is timed and has several
    /// vCPUs.
    #[inline]
    pub(crate) fn track_dependence(
        &self,
        page: TranslatedPage,
        virtual_address: u64,
        is_store: bool,
    ) {
        if self.machine.setup.is_timed() && self.machine.qemu.is_smp() {
            // SAFETY: this vCPU has the grant.
            unsafe { timed::get_batch() }
                .track_access(page.get_line_index(virtual_address), is_store);
        }
    }

    /// Completes the `LineData` `header` for a write of this `kind` at `far_offset`, and appends it
    /// with the current bytes of the line.
    #[inline]
    pub(crate) fn push_line_data(
        &self,
        writer: &mut EventWriter,
        header: EventHeader,
        kind: WriteKind,
        far_offset: u64,
    ) {
        let machine = self.machine;
        let line = far_offset - far_offset % LINE_SIZE;
        let words = if !machine.setup.is_timed() && machine.qemu.is_smp() {
            machine.memory.read_far_line_consistently(line)
        } else {
            machine.memory.read_far_line(line)
        };
        writer.push(
            header.with_slot(kind as u16).with_address(far_offset),
            words,
        );
    }
}
