//! The description of one load or store.

/// The direction of an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryAccessKind {
    /// A load.
    Load,
    /// The load of a locked instruction, which also acquires ownership of its line.
    ExclusiveLoad,
    /// A store.
    Store,
}

impl MemoryAccessKind {
    /// Whether the core must hold the line exclusively: true for all but a plain load.
    #[inline(always)]
    pub(super) fn needs_ownership(self) -> bool {
        self != Self::Load
    }
}

/// The part of a load or a store of the running block that lies in one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryAccess {
    /// The index of its operation in the block. A string instruction has none.
    pub slot: Option<u16>,
    /// The stream address of its first byte.
    pub address: u64,
    /// Its length in bytes.
    pub len: u64,
    /// Its direction.
    pub kind: MemoryAccessKind,
}
