//! The open batch, and the decision at each block whether it ends.

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use pcmdimm_cpu::stream::{EndReason, EventHeader, Grant, Opcode};
use pcmdimm_units::{PAGE_SIZE, Time};

use super::clock_loop::ClockLoopPredictor;
use super::conflicts::{self, ConflictTable};
use crate::qemu::cpu;
use crate::vcpu::{Vcpu, get_vcpu_pointer};
use crate::writer::EventWriter;

/// The engine can start on a batch once it has this many words.
const PUBLISH_INTERVAL: usize = 256;
/// While another core's request is in flight, the owner of a line continues a short loop for this
/// many words of the stream, or about 100 instructions. This is an assumption.
const OWNERSHIP_WORD_COUNT: u64 = 96;
const LOCAL_APIC: std::ops::Range<u64> = 0xfee0_0000..0xfee0_1000;
/// QEMU gives a virtio device 16 KiB. These address bits select its last page, which has the
/// doorbells.
const DOORBELL_PAGE_BITS: u64 = 0x3000;
const DOORBELL_SPACING: u64 = 4;

/// The properties of a block, in the `variant` of its header.
pub(crate) struct BlockFlags;

impl BlockFlags {
    /// The block branches to itself, and changes no state.
    pub(crate) const SPIN_LOOP: u8 = 1;
    /// The block is short, and has no locked instruction.
    pub(crate) const REPEATABLE: u8 = 2;
    /// The block consists of one instruction that is a synchronization point.
    pub(crate) const LONE_SYNC_POINT: u8 = 4;
}

/// A block that has run at its exact modelled time.
#[derive(Clone, Copy)]
struct OrderedBlock {
    id: u64,
    position: u64,
}

/// The state of the vCPU that has the grant, and of the batch that it logs.
#[repr(C, align(64))]
pub(crate) struct Batch {
    pub writer: EventWriter,
    vcpu: *mut Vcpu,
    pub conflicts: ConflictTable,
    /// Whether the vCPU is at its exact modelled time, having run nothing since its grant.
    pub(super) is_synchronized: bool,
    /// The first block of the batch, if it has run in modelled-time order.
    ordered_block: Option<OrderedBlock>,
    needs_sync_point: bool,
    /// Whether the vCPU may have set a timer or interrupted another vCPU.
    pub(super) has_signaled: bool,
    /// The virtio queue that the vCPU has notified.
    pub(super) notified_queue: Option<u64>,
    pub(super) clock_loop: ClockLoopPredictor,
}

struct SharedBatch(UnsafeCell<Batch>);

// SAFETY: the callers of `get_batch` guarantee exclusive access.
unsafe impl Sync for SharedBatch {}

static BATCH: SharedBatch = SharedBatch(UnsafeCell::new(Batch {
    writer: EventWriter::new(),
    vcpu: null_mut(),
    conflicts: ConflictTable::new(),
    is_synchronized: false,
    ordered_block: None,
    needs_sync_point: false,
    has_signaled: false,
    notified_queue: None,
    clock_loop: ClockLoopPredictor::new(),
}));

/// QEMU's state of the vCPU that has the grant, or null.
pub(super) static GRANT_OWNER: AtomicPtr<c_void> = AtomicPtr::new(null_mut());

/// # Safety
///
/// The caller must be a callback of the vCPU that has the grant; or hold the scheduler's lock while
/// no vCPU with a grant can run. It must not use an earlier result after another call.
#[inline(always)]
pub(crate) unsafe fn get_batch<'a>() -> &'a mut Batch {
    // SAFETY: the caller guarantees exclusive access.
    unsafe { &mut *BATCH.0.get() }
}

/// Whether the calling thread's vCPU has the grant.
#[inline(always)]
pub(crate) fn has_grant() -> bool {
    GRANT_OWNER.load(Relaxed) == cpu::get_current()
}

impl Batch {
    /// The time of a port access or a load from a device: a round trip over a bus. This is an
    /// assumption.
    pub(crate) const ROUND_TRIP_TIME: Time = Time::from_ns(1000);
    /// The time of a store to a device, which is posted, or of any access to the local APIC.
    pub(crate) const POSTED_WRITE_TIME: Time = Time::from_ns(50);

    /// The vCPU that has the grant.
    #[inline(always)]
    pub(crate) fn vcpu<'a>(&self) -> &'a mut Vcpu {
        // SAFETY: `begin_batch` has set the pointer, and access to the batch includes its vCPU.
        unsafe { &mut *self.vcpu }
    }

    /// Starts a batch of events for the vCPU that `grant` lets run: makes it the current vCPU,
    /// opens its buffer, and resets the per-batch state.
    pub(super) fn begin_batch(&mut self, grant: Grant) {
        self.vcpu = get_vcpu_pointer(grant.vcpu);
        self.vcpu().refresh_poison_generation();
        self.conflicts.begin_batch(grant, self.writer.position());
        self.writer.begin_batch(&self.vcpu().machine.link, grant);
        self.is_synchronized = grant.is_resumption;
        self.ordered_block = None;
        self.needs_sync_point = false;
    }

    /// Logs the block event `header` and returns true, on the fast path. Returns false without
    /// logging if the writer has reached its limit, or with `IS_SMP` if the block is marked as
    /// contended; the scheduler must then handle it.
    #[inline(always)]
    pub(crate) fn try_log_block<const IS_SMP: bool>(&mut self, header: EventHeader) -> bool {
        if !self.writer.is_below_limit() || IS_SMP && conflicts::is_marked(header.address()) {
            return false;
        }
        if IS_SMP {
            self.conflicts.block_id = header.address();
        }
        self.writer.push(header, []);
        true
    }

    /// Whether other vCPUs are running.
    #[inline]
    pub(crate) fn has_concurrent_vcpus(&self) -> bool {
        self.conflicts.window != 0
    }

    /// Returns why the batch must end before the block `header`, or `None` if the block may run. It
    /// ends at a requested synchronization point, at a contended block or spin loop while other
    /// vCPUs run, or when its budget is used up.
    pub(super) fn get_end_reason(&self, header: EventHeader) -> Option<EndReason> {
        let block_id = header.address();
        if self.needs_sync_point {
            return Some(EndReason::SyncPoint);
        }
        if self.has_concurrent_vcpus() && !self.is_synchronized && conflicts::is_marked(block_id) {
            let Some(first_execution) = self.ordered_block.filter(|block| block.id == block_id)
            else {
                return Some(EndReason::SyncPoint);
            };
            if has_block_flag(header, BlockFlags::SPIN_LOOP) && block_id == self.conflicts.block_id
            {
                return Some(EndReason::Spin);
            }
            let word_count = self.writer.position() - first_execution.position;
            let keeps_ownership =
                word_count < OWNERSHIP_WORD_COUNT && has_block_flag(header, BlockFlags::REPEATABLE);
            return (!keeps_ownership).then_some(EndReason::SyncPoint);
        }
        self.writer
            .is_budget_exhausted()
            .then_some(EndReason::Budget)
    }

    /// Logs the block `header`, for which [`get_end_reason`](Self::get_end_reason) has returned
    /// `None`. It also counts down the block's contention mark, publishes the events periodically,
    /// and sets how long later blocks may take the fast path.
    pub(super) fn log_block(&mut self, header: EventHeader) {
        let vcpu = self.vcpu();
        vcpu.is_restarted = std::mem::take(&mut vcpu.was_preempted);
        let is_ordered = self.has_concurrent_vcpus() && conflicts::is_marked(header.address());
        if vcpu.machine.qemu.is_smp() {
            conflicts::age_mark(header.address());
        }
        if is_ordered && self.is_synchronized {
            self.ordered_block = Some(OrderedBlock {
                id: header.address(),
                position: self.writer.position(),
            });
        }
        self.conflicts.block_id = header.address();
        self.is_synchronized = false;
        if self.writer.position() - self.writer.published_position >= PUBLISH_INTERVAL as u64 {
            self.writer.publish_events();
        }
        // The engine has simulated a restarted instruction as the end of the block in which it was
        // preempted.
        if !(vcpu.is_restarted && has_block_flag(header, BlockFlags::LONE_SYNC_POINT)) {
            self.writer.push(header.with_flag(is_ordered), []);
        }
        if vcpu.is_restarted {
            self.writer.clear_limit();
        } else {
            self.writer.set_limit(PUBLISH_INTERVAL);
        }
    }

    /// Logs a dependence if another vCPU stored last to the line `line_index`, and records this
    /// access if `is_store`. See [`ConflictTable::track_access`].
    #[inline(always)]
    pub(crate) fn track_access(&mut self, line_index: usize, is_store: bool) {
        self.conflicts
            .track_access(&mut self.writer, line_index, is_store);
    }

    /// Makes the batch end before the next block, so that the vCPU waits there until the engine has
    /// simulated all earlier events.
    pub(crate) fn request_sync_point(&mut self) {
        self.needs_sync_point = true;
        self.writer.clear_limit();
    }

    /// Records that the vCPU may have set a timer or interrupted another vCPU, so that the next
    /// translation block checks for both.
    pub(crate) fn request_timer_and_wake_check(&mut self) {
        self.has_signaled = true;
        self.writer.clear_limit();
    }

    /// Logs the access `header` to the device register at `physical` as a fixed delay, and records
    /// a store to a virtio doorbell. A doorbell or a load ends the batch before the next block.
    pub(crate) fn log_device_access(&mut self, header: EventHeader, physical: u64, is_store: bool) {
        let is_posted = is_store || LOCAL_APIC.contains(&physical);
        let delay = if is_posted {
            Self::POSTED_WRITE_TIME
        } else {
            Self::ROUND_TRIP_TIME
        };
        self.writer.push(
            EventHeader::new(Opcode::Serialize).with_slot(header.slot()),
            [],
        );
        self.writer.push(
            EventHeader::new(Opcode::Delay).with_address(delay.ticks()),
            [],
        );
        let is_doorbell = is_store
            && physical & DOORBELL_PAGE_BITS == DOORBELL_PAGE_BITS
            && matches!(header.len(), 2 | 4);
        if is_doorbell {
            self.notified_queue = Some(physical % PAGE_SIZE / DOORBELL_SPACING);
        }
        // A loop that polls a device's counter must see the time advance.
        if is_doorbell || !is_store {
            self.request_sync_point();
        }
        // An interrupt must not reach a running vCPU before the modelled time of its sending.
        if is_store && self.has_concurrent_vcpus() {
            conflicts::mark_contended(self.conflicts.block_id);
        }
        self.request_timer_and_wake_check();
    }
}

#[inline]
fn has_block_flag(header: EventHeader, flag: u8) -> bool {
    header.variant() as u8 & flag != 0
}
