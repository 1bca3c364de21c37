//! The event log from which a crash test builds its crash states.

use pcmdimm_cpu::core_model::FenceKind;
use pcmdimm_cpu::stream::LineData;
use pcmdimm_units::LINE_LEN;
use rustc_hash::FxHashMap;

use super::{CallFrame, ViewSnapshot};

/// One recorded operation. The events of all vCPUs are in a single execution order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GuestEvent {
    /// The vCPU that executed the operation.
    pub vcpu: u8,
    /// The virtual address of the instruction. Kernel addresses have the top bit set.
    pub instruction_address: u64,
    /// The operation and its operands.
    pub operation: GuestOperation,
    /// The ID of the user thread that executed it or last ran on the vCPU, or 0 if unknown.
    pub thread: u32,
    /// The instruction's frame number in the [`CallTree`](super::CallTree), or 0.
    pub frame: u32,
    /// The kind of instruction, if the operation is a store.
    pub store_instruction: StoreInstruction,
}

/// A guest's operation that affects persistence. Addresses are offsets into far memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GuestOperation {
    /// A store within one line. QEMU splits a wide store into chunks of at most 16 bytes.
    Store {
        /// The address of the first byte.
        address: u64,
        /// The stored bytes.
        bytes: Box<[u8]>,
        /// Whether the store bypassed the cache, and so needs a fence but no flush.
        non_temporal: bool,
    },
    /// The next flush found bytes that no recorded store wrote, such as a device's DMA. They were
    /// written at an unknown time since the line's last event.
    ExternalWrite {
        /// The line's address.
        line: u64,
        /// The contents of the whole line.
        bytes: Box<[u8]>,
    },
    /// A flush of one line.
    Flush {
        /// The line's address.
        line: u64,
        /// Whether the instruction was `clflush`, which is ordered before later stores. The other
        /// flush instructions need a fence.
        ordered: bool,
    },
    /// A fence, after which the vCPU's earlier flushes and non-temporal stores are durable.
    ///
    /// A user thread's explicit fence is recorded once the thread has used far memory. The kernel's
    /// is recorded if it has stored or flushed since the vCPU's last fence. An implied fence is
    /// recorded if it orders a flush or a non-temporal store.
    Fence(FenceKind),
    /// The guest ran [`Marker::Note`](crate::memory::Marker::Note) with this value.
    Annotation(u64),
}

/// The kind of instruction that performed a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoreInstruction {
    /// Any other instruction.
    #[default]
    Plain,
    /// A locked read-modify-write instruction.
    Locked,
    /// The first store of a string instruction.
    StringStart,
    /// A later store of a string instruction.
    StringRest,
}

#[derive(Default)]
pub(crate) struct EventRecorder {
    pub events: Vec<GuestEvent>,
    pub initial_snapshot: Option<ViewSnapshot>,
    /// The frames of the [`CallTree`](super::CallTree).
    pub frames: Vec<CallFrame>,
    /// The contents of each recorded line, if only the recorded events had changed it.
    lines: FxHashMap<u64, LineData>,
}

impl EventRecorder {
    /// Makes `snapshot` the initial contents to which recorded events apply, and forgets the
    /// tracked line contents. The events and frames recorded so far are kept.
    pub(crate) fn restart(&mut self, snapshot: ViewSnapshot) {
        self.initial_snapshot = Some(snapshot);
        self.lines.clear();
    }

    /// Returns the contents of `line` according to the events recorded so far, for the caller to
    /// update. The first access copies them from the initial snapshot, or uses zeros without one.
    pub(crate) fn get_logged_line(&mut self, line: u64) -> &mut LineData {
        self.lines.entry(line).or_insert_with(|| {
            let initial = self
                .initial_snapshot
                .as_ref()
                .and_then(|snapshot| snapshot.get_line(line).first_chunk());
            initial.copied().unwrap_or([0; LINE_LEN])
        })
    }
}
