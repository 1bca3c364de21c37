//! The shared memory through which QEMU's plugin sends a guest's events to the engine.
//!
//! The engine issues [`Grant`]s. For each, the plugin runs one vCPU and logs a *batch* of events
//! into one of that vCPU's two buffers. With timing off all vCPUs run freely, and log into the
//! buffers of vCPU 0. docs/architecture.md describes the protocol.
//!
//! The memory is sparse. It has the [`ControlBlock`], the list of object files, the blocks'
//! definitions and the buffers, at the byte offsets below.

mod command;
mod control;
mod event;
pub mod exchange;
mod location;
mod marker;
mod memory_map;
mod setup;

pub use command::{Grant, PluginCommand, PluginReport, PluginRequest};
pub use control::ControlBlock;
pub use event::{EndReason, EventHeader, FAR_BIT, LineData, Opcode, WriteKind};
pub use location::CodeLocation;
pub use marker::Marker;
pub use memory_map::{AddressTarget, MemoryMap};
pub use setup::{FarMemoryRole, PluginSetup, TSC_KHZ};

/// The maximum number of vCPUs.
pub const MAX_VCPUS: usize = 64;
/// The plugin fills one buffer while the engine reads the other.
pub const BUFFERS_PER_VCPU: usize = 2;
/// The capacity of a buffer. One string instruction can add this much to a grant's budget.
pub const BUFFER_WORD_COUNT: usize = 2 << 20;

/// The paths of the executables and libraries that [`CodeLocation`]s refer to, each ending in a
/// NUL.
pub const OBJECT_LIST_OFFSET: usize = 1 << 20;
/// The capacity of that list, in bytes.
pub const OBJECT_LIST_SIZE: usize = 15 << 20;
/// Each definition is a `BlockHeader` followed by its operations.
pub const BLOCKS_OFFSET: usize = OBJECT_LIST_OFFSET + OBJECT_LIST_SIZE;
/// A block's ID is its offset in these units.
pub const BLOCK_ALIGNMENT: usize = 16;
/// Block IDs are below this. QEMU's flushes of its code cache alternate between the two halves.
pub const BLOCK_ID_COUNT: usize = 1 << 26;
/// The largest definition fits behind the last ID.
const BUFFERS_OFFSET: usize = BLOCKS_OFFSET + BLOCK_ID_COUNT * BLOCK_ALIGNMENT + (1 << 20);

const _: () = assert!(size_of::<ControlBlock>() <= OBJECT_LIST_OFFSET);

/// The byte offset of the buffer `buffer_index` of `vcpu`.
pub fn get_buffer_offset(vcpu: u8, buffer_index: u8) -> usize {
    let index = usize::from(vcpu) * BUFFERS_PER_VCPU + usize::from(buffer_index);
    BUFFERS_OFFSET + index * BUFFER_WORD_COUNT * size_of::<u64>()
}

/// The size of the shared memory for `vcpu_count` vCPUs, in bytes.
pub fn get_shared_memory_size(vcpu_count: u32) -> usize {
    get_buffer_offset(vcpu_count as u8, 0)
}
