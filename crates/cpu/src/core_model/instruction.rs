//! An instruction, as a decoder describes it to the core model.

/// An architectural register. A decoder may use any numbering below 100.
pub type Register = u8;

/// The base register and the index register of a memory operand.
pub type AddressRegisters = [Option<Register>; 2];

pub(super) const REGISTER_COUNT: Register = 100;

/// The kind of computation that an instruction does, apart from its load and its store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum InstructionClass {
    /// A copy, which has no latency.
    #[default]
    Move,
    /// An integer operation of one cycle.
    IntegerAlu,
    /// An integer multiplication.
    Multiply,
    /// An integer division.
    Divide,
    /// A simple vector operation.
    Vector,
    /// A floating-point addition.
    FloatAdd,
    /// A floating-point multiplication.
    FloatMultiply,
    /// A floating-point division.
    FloatDivide,
    /// A move between a general register and a vector register.
    RegisterTransfer,
    /// A locked operation.
    Locked,
    /// Entering or leaving the kernel.
    SystemCall,
    /// The return from a fault or an interrupt. Its cost includes that of the delivery.
    Fault,
    /// Microcode that blocks dispatch for this many cycles.
    Microcode(u16),
    /// A repeated string instruction, whose cost depends on its accesses.
    String,
    /// A conditional branch.
    ConditionalBranch,
    /// A jump or a call to a computed address.
    IndirectBranch,
    /// A jump or a call to a fixed address, or a return. These are never mispredicted.
    DirectBranch,
}

/// The timing-relevant properties of one instruction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Instruction {
    /// Its length in bytes.
    pub len: u8,
    /// The kind of its computation.
    pub class: InstructionClass,
    /// Its input registers, apart from those of an address.
    pub reads: Vec<Register>,
    /// Its output registers.
    pub writes: Vec<Register>,
    /// The address of its load, if it has one.
    pub load: Option<AddressRegisters>,
    /// Whether the destination of its load is a vector register.
    pub loads_vector: bool,
    /// The address of its store, if it has one.
    pub store: Option<AddressRegisters>,
}

impl Instruction {
    /// Whether it has a load or a store.
    pub fn accesses_memory(&self) -> bool {
        self.load.is_some() || self.store.is_some()
    }
}
