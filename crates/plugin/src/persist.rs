//! Logs flushes and fences, and waits for the engine where the guest relies on their durability.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pcmdimm_cpu::core_model::{FenceKind, FlushKind};
use pcmdimm_cpu::stream::{EventHeader, FAR_BIT, Opcode, PluginRequest, WriteKind};
use pcmdimm_units::LINE_SIZE;

use crate::timed;
use crate::vcpu::{TranslatedPage, Vcpu};

/// A bit for each vCPU that has not waited for the engine since a program last persisted a line.
static UNSYNCHRONIZED_MASK: AtomicU64 = AtomicU64::new(0);

impl Vcpu {
    /// Logs a flush of the line at `virtual_address`. `page` is `None` if the address is not
    /// mapped. In far memory it also logs the line's bytes, and a `Clflush` may wait for the
    /// engine. Flushes of devices are ignored, as are those of RAM without timing or hotspots.
    pub(crate) fn log_flush(
        &mut self,
        kind: FlushKind,
        virtual_address: u64,
        page: Option<TranslatedPage>,
        in_kernel: bool,
    ) {
        let header = EventHeader::new(Opcode::Flush).with_variant(kind as u8);
        let Some(page) = page else {
            return self.log_event(header.with_flag(true), []);
        };
        let setup = &self.machine.setup;
        let is_far = page.is_far();
        if page.is_device() || !(is_far || setup.is_timed() || setup.has_hotspots) {
            return;
        }
        let line = page.translate_address(virtual_address) & !(LINE_SIZE - 1);
        // The flush carries the line's bytes, so it must keep its order among the stores.
        self.track_dependence(page, virtual_address, is_far);
        self.log_events(|writer| {
            if is_far {
                let data_header = EventHeader::new(Opcode::LineData).with_len(LINE_SIZE);
                self.push_line_data(writer, data_header, WriteKind::Flush, line - FAR_BIT);
            }
            writer.push(header.with_address(line), []);
        });
        if is_far && kind.needs_fence() {
            self.has_unfenced_writes = true;
        } else if is_far {
            self.synchronize_persists(in_kernel);
        }
    }

    /// Logs the fence at `page_offset` of the running block, and calls `synchronize_persists` if it
    /// makes lines durable. `header` is its `Serialize` event, still without the `kind`. A fence
    /// that persists nothing is logged only with timing or call stacks.
    #[inline]
    pub(crate) fn log_fence(
        &mut self,
        header: EventHeader,
        kind: FenceKind,
        page_offset: u16,
        in_kernel: bool,
    ) {
        let persists_lines =
            std::mem::take(&mut self.has_unfenced_writes) || kind == FenceKind::WriteBackAll;
        let setup = &self.machine.setup;
        if persists_lines || setup.is_timed() || setup.has_call_stacks() {
            self.log_site(page_offset);
            self.log_event(header.with_address(kind as u64 + 1), []);
        }
        if persists_lines {
            self.synchronize_persists(in_kernel);
        }
    }

    /// Returns whether a program has persisted lines since this vCPU last waited for the engine, so
    /// that its system call must wait. It clears that condition for this vCPU.
    #[inline]
    pub(crate) fn take_unsynchronized_persists(&self) -> bool {
        let vcpu_bit = 1 << self.index;
        UNSYNCHRONIZED_MASK.load(Relaxed) & vcpu_bit != 0
            && UNSYNCHRONIZED_MASK.fetch_and(!vcpu_bit, Relaxed) != 0
    }

    /// Makes the persisted lines reach the module before the guest can report them as durable,
    /// since the engine lags behind the guest. The kernel can notify a device at any time, so it
    /// waits at once. A program needs a system call for that, so the wait is deferred to the next
    /// one.
    fn synchronize_persists(&self, in_kernel: bool) {
        if !in_kernel {
            UNSYNCHRONIZED_MASK.store(u64::MAX, Relaxed);
        } else if self.machine.setup.is_timed() {
            // SAFETY: this vCPU has the grant.
            unsafe { timed::get_batch() }.request_sync_point();
        } else {
            self.send_request(PluginRequest::Drain);
        }
    }
}
