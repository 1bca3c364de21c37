//! The encoding of events: a [`EventHeader`] word, and then the operand words of its [`Opcode`].

use pcmdimm_units::LINE_LEN;

use crate::core_model::FenceKind;

/// Set in the stream address of far memory. The bits below are the offset into either memory.
pub const FAR_BIT: u64 = 1 << 40;

/// The bytes of a line.
pub type LineData = [u8; LINE_LEN];

macro_rules! define_opcodes {
    ($($(#[$doc:meta])* $name:ident = $operand_count:literal,)*) => {
        /// The kind of an event. Each variant describes the header's fields, and then the operands.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Opcode {
            $($(#[$doc])* $name,)*
        }

        impl Opcode {
            const ALL: &[Self] = &[$(Self::$name),*];

            /// How many words follow the header.
            #[inline]
            pub fn operand_count(self) -> usize {
                match self {
                    $(Self::$name => $operand_count,)*
                }
            }
        }
    };
}

define_opcodes! {
    /// The block with the ID `address` starts. `flag` indicates that it runs in modelled-time
    /// order.
    Block = 0,
    /// A load of `len` bytes at `address`, by the operation `slot`. Operand: its page.
    Load = 1,
    /// A store, with the fields of `Load`.
    Store = 1,
    /// The load of a locked instruction, with the fields of `Load`.
    ExclusiveLoad = 1,
    /// A non-temporal store, with the fields of `Load`.
    NonTemporalStore = 1,
    /// Elements that a string instruction loads from one line. `flag` marks its first.
    StringLoad = 1,
    /// Like `StringLoad`, for its stores.
    StringStore = 1,
    /// A prefetch instruction, with the fields of `Load`.
    Prefetch = 1,
    /// A flush of the line at `address`. `variant` is its `FlushKind`, and `flag` indicates that
    /// its page is not mapped.
    Flush = 0,
    /// The operation `slot` is next. `variant` is its `Serialization`, and `address` its
    /// `FenceKind` plus 1, or 0.
    Serialize = 0,
    /// The vCPU spends `address` ticks on a device or in `pause`. `flag` indicates that a guest's
    /// command follows.
    Delay = 0,
    /// `len` bytes at `address` in far memory have been written or flushed. `slot` is the
    /// [`WriteKind`], and `flag` indicates that the line may be poisoned. Operands: the whole line.
    LineData = 8,
    /// The next access has observed a store of the vCPU `slot`. Operand: the store's position.
    Dependence = 1,
    /// The first event of a batch. Operand: its position, which counts the words of all batches.
    BatchStart = 1,
    /// The last event of a batch. `variant` is its [`EndReason`], and `address` the virtio queue
    /// that the vCPU has notified plus 1, or 0. Operands: the next timer's time, and the mask of
    /// woken vCPUs.
    BatchEnd = 2,
    /// With timing off, the following events are those of the vCPU `slot`.
    SwitchVcpu = 0,
    /// The running instruction. Operands: its location, and in a recording its virtual address.
    Site = 2,
    /// Operands: the address of a call's return address, and the call's location.
    Call = 2,
    /// Operand: the address of the return address.
    Return = 1,
    /// A jump through a global offset table. Operand: its location.
    TailCall = 1,
    /// Operand: the location of a system call.
    SystemCall = 1,
    /// The kernel returns to a thread. Operands: its address space and its thread-local storage.
    LeaveKernel = 2,
    /// Operand: the value of a note marker.
    Note = 1,
}

/// The cause of an [`Opcode::LineData`] event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    /// An ordinary store.
    Plain,
    /// The store of a locked instruction.
    Locked,
    /// A non-temporal store.
    NonTemporal,
    /// The first store of a string instruction.
    StringStart,
    /// A later store of a string instruction.
    StringRest,
    /// A flush.
    Flush,
    /// The start of a buffer that a `read` system call has filled, possibly by DMA.
    ReadStart,
    /// The rest of that buffer.
    ReadRest,
}

impl WriteKind {
    /// Added to the discriminant for a store by the kernel through a program's mapping.
    pub const KERNEL_COPY: u16 = 8;

    /// All variants, indexed by discriminant.
    const ALL: [Self; 8] = [
        Self::Plain,
        Self::Locked,
        Self::NonTemporal,
        Self::StringStart,
        Self::StringRest,
        Self::Flush,
        Self::ReadStart,
        Self::ReadRest,
    ];
}

/// Why a batch has ended. After all but the first, the vCPU's remaining grants are cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndReason {
    /// The grant's budget is used up.
    Budget,
    /// The vCPU must continue at its exact modelled time, after all earlier events of all vCPUs.
    SyncPoint,
    /// The vCPU is in a loop that only another vCPU's store or an interrupt can end.
    Spin,
    /// The vCPU has halted.
    Halt,
}

impl EndReason {
    /// All variants, indexed by discriminant.
    pub const ALL: [Self; 4] = [Self::Budget, Self::SyncPoint, Self::Spin, Self::Halt];
}

const OPCODE_MASK: u64 = 0x1f;
const SLOT_SHIFT: u32 = 5;
const MAX_SLOT: u16 = 0x7ff;
const VARIANT_SHIFT: u32 = 16;
const VARIANT_MASK: u64 = 0x3f;
const FLAG_SHIFT: u32 = 22;
const ADDRESS_SHIFT: u32 = 23;

/// The first word of an event. [`Opcode`] gives the meaning of its fields.
///
/// From the low bits up: the opcode in 5 bits, `slot` in 11, `variant` in 6, `flag`, and `address`
/// in 41.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventHeader(pub u64);

impl EventHeader {
    /// A header whose fields are 0. The `with_` methods set fields that are still 0.
    #[inline(always)]
    pub const fn new(opcode: Opcode) -> Self {
        Self(opcode as u64)
    }

    /// Sets the `slot` field, usually an operation's index in its block. It saturates at
    /// `MAX_SLOT`.
    #[inline(always)]
    pub fn with_slot(self, slot: u16) -> Self {
        Self(self.0 | u64::from(slot.min(MAX_SLOT)) << SLOT_SHIFT)
    }

    /// Sets `variant`, which must be below 64.
    #[inline(always)]
    pub fn with_variant(self, variant: u8) -> Self {
        Self(self.0 | u64::from(variant) << VARIANT_SHIFT)
    }

    /// Replaces `len`, which is from 1 to 64 and shares the bits of `variant`.
    #[inline(always)]
    pub fn with_len(self, len: u64) -> Self {
        Self(self.0 & !(VARIANT_MASK << VARIANT_SHIFT) | (len - 1) << VARIANT_SHIFT)
    }

    /// Sets `flag`.
    #[inline(always)]
    pub fn with_flag(self, flag: bool) -> Self {
        Self(self.0 | u64::from(flag) << FLAG_SHIFT)
    }

    /// Sets `address`.
    #[inline(always)]
    pub fn with_address(self, address: u64) -> Self {
        Self(self.0 | address << ADDRESS_SHIFT)
    }

    /// The opcode, or `None` for a value that no plugin writes.
    #[inline(always)]
    pub fn opcode(self) -> Option<Opcode> {
        Opcode::ALL.get((self.0 & OPCODE_MASK) as usize).copied()
    }

    /// Whether the header has `opcode`.
    #[inline(always)]
    pub fn has_opcode(self, opcode: Opcode) -> bool {
        self.0 & OPCODE_MASK == opcode as u64
    }

    /// The `slot` field.
    #[inline(always)]
    pub fn slot(self) -> u16 {
        self.0 as u16 >> SLOT_SHIFT
    }

    /// The `variant` field.
    #[inline(always)]
    pub fn variant(self) -> usize {
        (self.0 >> VARIANT_SHIFT & VARIANT_MASK) as usize
    }

    /// The `len` field.
    #[inline(always)]
    #[expect(clippy::len_without_is_empty, reason = "a length is at least 1")]
    pub fn len(self) -> u64 {
        self.variant() as u64 + 1
    }

    /// The `flag` field.
    #[inline(always)]
    pub fn flag(self) -> bool {
        self.0 >> FLAG_SHIFT & 1 != 0
    }

    /// The `address` field.
    #[inline(always)]
    pub fn address(self) -> u64 {
        self.0 >> ADDRESS_SHIFT
    }

    /// The cause of a `LineData` event.
    #[inline]
    pub fn write_kind(self) -> WriteKind {
        WriteKind::ALL[usize::from(self.slot() % WriteKind::KERNEL_COPY)]
    }

    /// The fence of a `Serialize` event, if it has one.
    #[inline]
    pub fn fence_kind(self) -> Option<FenceKind> {
        FenceKind::ALL
            .get(self.address().checked_sub(1)? as usize)
            .copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_at_their_limits_do_not_overlap() {
        let address = 2 * FAR_BIT - 1;
        let header = EventHeader::new(Opcode::Note)
            .with_slot(u16::MAX)
            .with_len(64)
            .with_address(address);
        assert_eq!(header.opcode(), Some(Opcode::Note));
        assert_eq!((header.slot(), header.len()), (0x7ff, 64));
        assert_eq!((header.flag(), header.address()), (false, address));
        assert_eq!(header.with_len(1).len(), 1);
    }
}
