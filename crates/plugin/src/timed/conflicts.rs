//! Finds the accesses that depend on another vCPU's store, and the blocks that contend for lines.
//!
//! The engine simulates a dependent access after its store, so causality always holds. That alone
//! would serialize whole batches, so a block that has had a recent conflict becomes a
//! synchronization point, and runs in the order of modelled time.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU8};

use pcmdimm_cpu::stream::{BLOCK_ID_COUNT, EventHeader, Grant, MAX_VCPUS, MemoryMap, Opcode};
use pcmdimm_units::LINE_SIZE;

use crate::guest_memory::map_zeros;
use crate::writer::EventWriter;

/// A block is a synchronization point for this many executions after its latest conflict.
const ORDERED_EXECUTION_COUNT: u8 = 64;
/// The mark of a spin loop, which never expires.
const PERMANENT: u8 = u8::MAX;

/// The *mark* of each block: for how many more executions it is a synchronization point.
static MARKS: AtomicPtr<AtomicU8> = AtomicPtr::new(null_mut());

/// Returns the mark of the block `block_id`: for how many more executions it must wait for its
/// exact modelled time, because it contends for a line.
#[inline(always)]
fn get_mark(block_id: u64) -> &'static AtomicU8 {
    // SAFETY: a guest with several vCPUs has the table, in which any ID has a zeroed byte.
    unsafe { &*MARKS.load(Relaxed).add(block_id as usize % BLOCK_ID_COUNT) }
}

/// Initializes the contention mark of the newly translated block `block_id`. A spin loop
/// (`is_spin_loop`) is permanently a synchronization point, and any other block starts unmarked.
pub(crate) fn reset_mark(block_id: u64, is_spin_loop: bool) {
    get_mark(block_id).store(if is_spin_loop { PERMANENT } else { 0 }, Relaxed);
}

/// Whether the block `block_id` is a spin loop or has recently contended for a line, and so must
/// run in the order of modelled time.
#[inline(always)]
pub(super) fn is_marked(block_id: u64) -> bool {
    get_mark(block_id).load(Relaxed) != 0
}

/// Makes the block `block_id` wait for its exact modelled time in its next
/// `ORDERED_EXECUTION_COUNT` executions.
pub(super) fn mark_contended(block_id: u64) {
    let mark = get_mark(block_id);
    mark.store(mark.load(Relaxed).max(ORDERED_EXECUTION_COUNT), Relaxed);
}

/// Decrements the number of executions for which the block `block_id` still counts as contended,
/// unless that is 0 or permanent.
pub(super) fn age_mark(block_id: u64) {
    let count = get_mark(block_id).load(Relaxed);
    if count != 0 && count != PERMANENT {
        get_mark(block_id).store(count - 1, Relaxed);
    }
}

/// A line's latest store. From the high bits down: the vCPU, the block's ID and 32 bits of the
/// position.
#[derive(Clone, Copy, PartialEq, Eq)]
struct LastStore(u64);

impl LastStore {
    const NONE: Self = Self(0);
    const VCPU_SHIFT: u32 = 58;
    const BLOCK_SHIFT: u32 = 32;

    #[inline(always)]
    fn new(vcpu: u8, block_id: u64, position: u64) -> Self {
        Self(
            u64::from(vcpu) << Self::VCPU_SHIFT
                | block_id << Self::BLOCK_SHIFT
                | u64::from(position as u32),
        )
    }

    fn block_id(self) -> u64 {
        (self.0 >> Self::BLOCK_SHIFT) % BLOCK_ID_COUNT as u64
    }

    /// How many words before `position` the store was logged, modulo 2^32.
    fn get_age(self, position: u64) -> u64 {
        (position as u32).wrapping_sub(self.0 as u32).into()
    }

    #[inline(always)]
    fn vcpu(self) -> u8 {
        (self.0 >> Self::VCPU_SHIFT) as u8
    }
}

pub(crate) struct ConflictTable {
    /// One for each line of RAM and far memory.
    last_stores: *mut LastStore,
    /// The vCPU that has the grant, and the running block.
    vcpu: u8,
    pub block_id: u64,
    /// See [`Grant::conflict_window`].
    pub window: u64,
    /// For each vCPU, the positions of its latest two batches. Earlier ones have been simulated.
    batch_positions: [[u64; 2]; MAX_VCPUS],
    /// All events before this position have been simulated.
    simulated_position: u64,
}

impl ConflictTable {
    pub(crate) const fn new() -> Self {
        Self {
            last_stores: null_mut(),
            vcpu: 0,
            block_id: 0,
            window: 0,
            batch_positions: [[0; 2]; _],
            simulated_position: 0,
        }
    }

    /// Maps the tables. Only a guest with several vCPUs needs them, and may call
    /// [`track_access`](Self::track_access).
    pub(crate) fn allocate_tables(&mut self, map: &MemoryMap) -> std::io::Result<()> {
        MARKS.store(map_zeros(BLOCK_ID_COUNT)?, Relaxed);
        self.last_stores = map_zeros(((map.ram_size + map.far_size) / LINE_SIZE) as usize)?;
        Ok(())
    }

    /// Records that the batch of `grant` starts at the stream `position`.
    pub(crate) fn begin_batch(&mut self, grant: Grant, position: u64) {
        self.vcpu = grant.vcpu;
        self.window = grant.conflict_window.into();
        let [older, newer] = &mut self.batch_positions[usize::from(grant.vcpu)];
        *older = if grant.is_resumption {
            position
        } else {
            *newer
        };
        *newer = position;
        if grant.is_resumption && self.window == 0 {
            self.simulated_position = position;
        }
    }

    /// Logs a dependence if another vCPU has stored last to the line `line_index`, and records a
    /// store of this one. Call it just before the event of the access is logged.
    #[inline(always)]
    pub(crate) fn track_access(
        &mut self,
        writer: &mut EventWriter,
        line_index: usize,
        is_store: bool,
    ) {
        // SAFETY: the table has an entry for each line, and only the vCPU with the grant uses it.
        let last_store = unsafe { &mut *self.last_stores.add(line_index) };
        if *last_store != LastStore::NONE && last_store.vcpu() != self.vcpu {
            self.handle_foreign_store(writer, last_store);
        }
        if is_store {
            *last_store = LastStore::new(self.vcpu, self.block_id, writer.position());
        }
    }

    /// Handles an access to a line whose latest `store` is another vCPU's. It marks the blocks of
    /// both as contended if the store is within the conflict window, and logs a dependence if the
    /// engine may not have simulated it yet. If neither applies, it clears `store`.
    #[inline(never)]
    fn handle_foreign_store(&mut self, writer: &mut EventWriter, store: &mut LastStore) {
        let age = store.get_age(writer.position());
        let store_position = writer.position().saturating_sub(age);
        let is_conflict = age < self.window;
        if is_conflict {
            mark_contended(self.block_id);
            mark_contended(store.block_id());
        }
        let [older_batch_position, _] = self.batch_positions[usize::from(store.vcpu())];
        if store_position >= self.simulated_position.max(older_batch_position) {
            let header = EventHeader::new(Opcode::Dependence).with_slot(store.vcpu().into());
            writer.push(header, [store_position]);
        } else if !is_conflict {
            *store = LastStore::NONE;
        }
    }
}
