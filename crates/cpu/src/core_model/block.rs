//! A basic block, which is converted once into the operations that the core executes many times.

use std::sync::LazyLock;

use pcmdimm_units::PAGE_SIZE;

use super::CoreKind;
use super::fetch_info::{CodeAddress, FetchInfo};
use super::instruction::{AddressRegisters, Instruction, InstructionClass};
use super::operation::{
    ALWAYS_READY_CELL, DISCARD_CELL, INTERMEDIATE_CELL, MERGE_CELL, Operation, get_load_data_cell,
};
use super::time::CoreTime;
use crate::Parameters;
use crate::settings::CENTICYCLES_PER_CYCLE;

/// The *slots* of an instruction: the indices of its operations in their block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OperationSlots {
    /// Its first operation, which is its load if it has one.
    pub first: u16,
    /// Its store, or `first` if it has none.
    pub store: u16,
}

/// The fixed-size part of a block. Like [`Operation`], it is valid with any bit pattern, since the
/// plugin writes both into shared memory.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct BlockHeader {
    dispatch_interval: u32,
    ideal_duration: u32,
    pub(super) fetch_info: FetchInfo,
    /// The number of the code's page in far memory plus 1, or 0 if the code is in RAM.
    far_page: u32,
    pub(super) instruction_count: u16,
    /// How many operations follow the header.
    pub operation_count: u16,
}

impl BlockHeader {
    /// The time between the dispatch of two consecutive operations.
    #[inline(always)]
    pub(super) fn dispatch_interval(&self) -> CoreTime {
        CoreTime::from_units(self.dispatch_interval.into())
    }

    /// The time of the whole block without stalls.
    #[inline(always)]
    pub(super) fn ideal_duration(&self) -> CoreTime {
        CoreTime::from_units(self.ideal_duration.into())
    }

    /// The offset of the code's page into far memory, if it is there.
    pub(super) fn far_page_offset(&self) -> Option<u64> {
        Some(u64::from(self.far_page).checked_sub(1)? * PAGE_SIZE)
    }
}

/// A basic block: instructions that are entered at the first and left after the last.
#[derive(Clone, Copy, Debug)]
pub struct Block<'a> {
    /// The input of the front end and the counters.
    pub header: &'a BlockHeader,
    /// The input of the back end.
    pub operations: &'a [Operation],
}

impl Block<'_> {
    pub(super) fn empty() -> Self {
        static HEADER: LazyLock<BlockHeader> = LazyLock::new(BlockHeader::default);
        Self {
            header: &HEADER,
            operations: &[],
        }
    }
}

/// An owned [`Block`], with the slots of its instructions.
pub struct DecodedBlock {
    /// See [`Block::header`].
    pub header: BlockHeader,
    /// See [`Block::operations`].
    pub operations: Vec<Operation>,
    /// One entry for each instruction.
    pub slots: Vec<OperationSlots>,
}

impl DecodedBlock {
    /// Converts the `instructions` of the basic block at `address` into micro-operations, and
    /// computes the block's duration without stalls. If `kind` is flat, the block keeps no
    /// operations.
    pub fn new(
        cpu: &Parameters,
        kind: CoreKind,
        address: CodeAddress,
        instructions: &[Instruction],
    ) -> Self {
        let mut builder = BlockBuilder {
            cpu,
            operations: Vec::new(),
            demand: ResourceDemand::default(),
        };
        let slots = instructions
            .iter()
            .map(|instruction| builder.add_instruction(instruction))
            .collect();
        let demand = builder.demand;
        let mut operations = builder.operations;
        if operations.is_empty() && demand.issue_slots != 0 {
            operations.push(Operation::NOP);
        }
        let divisor = operations.len().max(1) as u64;
        let dispatch_interval = (demand.compute_duration(cpu).units() + divisor / 2) / divisor;
        let ideal_duration = match kind {
            CoreKind::OutOfOrder => dispatch_interval * operations.len() as u64,
            CoreKind::Flat => {
                operations.clear();
                CoreTime::from_ticks(u64::from(demand.instruction_count) * cpu.instruction_time)
                    .units()
            }
        };
        let header = BlockHeader {
            dispatch_interval: dispatch_interval.try_into().unwrap_or(u32::MAX),
            ideal_duration: ideal_duration.try_into().unwrap_or(u32::MAX),
            fetch_info: FetchInfo::new(cpu, address, instructions),
            far_page: address
                .far_page
                .map_or(0, |offset| (offset / PAGE_SIZE) as u32 + 1),
            instruction_count: demand.instruction_count,
            operation_count: operations.len() as u16,
        };
        Self {
            header,
            operations,
            slots,
        }
    }
}

/// A block's use of each execution resource.
#[derive(Default)]
struct ResourceDemand {
    instruction_count: u16,
    issue_slots: u64,
    load_count: u64,
    store_count: u64,
    vector_count: u64,
    /// For how long the divider is busy.
    divider_centicycles: u64,
    /// For how long nothing else is dispatched.
    serial_centicycles: u64,
}

impl ResourceDemand {
    /// Returns the block's time without stalls: that of its busiest resource (issue slots, ports or
    /// divider), plus the time in which its instructions block dispatch.
    fn compute_duration(&self, cpu: &Parameters) -> CoreTime {
        let mut duration = CoreTime::from_centicycles(cpu, self.divider_centicycles);
        for (count, rate) in [
            (self.issue_slots, cpu.width),
            (self.load_count, cpu.load_ports),
            (self.store_count, cpu.store_ports),
            (self.vector_count, cpu.vector_ports),
        ] {
            // `rate` is in hundredths. A further factor of 100 keeps precision through the
            // division.
            let scaled_time = CoreTime::from_centicycles(cpu, count * 1_000_000 / rate.max(1));
            duration.advance_to(CoreTime::from_units(scaled_time.units() / 100));
        }
        duration + CoreTime::from_centicycles(cpu, self.serial_centicycles)
    }
}

struct BlockBuilder<'a> {
    cpu: &'a Parameters,
    operations: Vec<Operation>,
    demand: ResourceDemand,
}

impl BlockBuilder<'_> {
    /// Appends the operations of `instruction`, and returns the indices of its first operation and
    /// of its store.
    fn add_instruction(&mut self, instruction: &Instruction) -> OperationSlots {
        let first = self.next_slot();
        let store = self.push_instruction(instruction).unwrap_or(first);
        OperationSlots { first, store }
    }

    /// Appends the load, the computation and the store of `instruction`, and counts the resources
    /// that they use. Returns the index of the store's operation, or `None` if it appends none. A
    /// string instruction and a fused branch append nothing.
    fn push_instruction(&mut self, instruction: &Instruction) -> Option<u16> {
        use InstructionClass::{DirectBranch, IndirectBranch};
        let class = instruction.class;
        let outputs = &instruction.writes[..];
        // Some emulators enter the block of a string instruction again for each repetition.
        if class == InstructionClass::String {
            return None;
        }
        self.demand.instruction_count += 1;
        if self.is_fused_branch(instruction) {
            return None;
        }
        self.demand.issue_slots += 1;
        let latency = self.add_demand(class);
        let is_copy = class == InstructionClass::Move && outputs.len() <= 1;
        let mut inputs = instruction.reads.clone();

        if let Some(address) = instruction.load {
            let is_plain_load = is_copy && inputs.is_empty() && instruction.store.is_none();
            let output = outputs.first().copied().filter(|_| is_plain_load);
            self.push_load(instruction, address, output.unwrap_or(INTERMEDIATE_CELL));
            if is_plain_load || class == DirectBranch {
                return None;
            }
            inputs.push(INTERMEDIATE_CELL);
        }

        let Some(address) = instruction.store else {
            if !outputs.is_empty() || !inputs.is_empty() {
                self.push_computation(inputs, outputs, latency);
            }
            return None;
        };
        let data_cell = match inputs[..] {
            _ if matches!(class, DirectBranch | IndirectBranch) => ALWAYS_READY_CELL,
            [] if outputs.is_empty() => ALWAYS_READY_CELL,
            [source] if is_copy && outputs.is_empty() => source,
            _ => {
                let outputs = [&[INTERMEDIATE_CELL], outputs].concat();
                self.push_computation(inputs.clone(), &outputs, latency);
                INTERMEDIATE_CELL
            }
        };
        self.demand.store_count += 1;
        self.demand.issue_slots += u64::from(instruction.load.is_some());
        let store_slot = self.next_slot();
        // The store has no latency of its own: a load that reads its data adds that of forwarding.
        self.push_access(address, data_cell, DISCARD_CELL, 0);
        if class == IndirectBranch {
            self.push_computation(inputs, &[], latency);
        }
        Some(store_slot)
    }

    /// Whether `instruction` is a branch that fuses with the preceding comparison.
    fn is_fused_branch(&self, instruction: &Instruction) -> bool {
        let produces_all_inputs = |previous: &Operation| {
            instruction
                .reads
                .iter()
                .all(|input| previous.outputs().contains(input))
        };
        instruction.class == InstructionClass::ConditionalBranch
            && instruction.writes.is_empty()
            && self.operations.last().is_some_and(produces_all_inputs)
    }

    /// Adds the resources that an instruction of `class` uses. Returns its latency in centicycles.
    fn add_demand(&mut self, class: InstructionClass) -> u64 {
        use InstructionClass::*;
        let cpu = self.cpu;
        let demand = &mut self.demand;
        if matches!(
            class,
            Vector | FloatAdd | FloatMultiply | FloatDivide | RegisterTransfer
        ) {
            demand.vector_count += 1;
        }
        demand.divider_centicycles += match class {
            Divide => cpu.divide_cycles / 2,
            FloatDivide => cpu.float_divide_cycles / 3,
            _ => 0,
        };
        demand.serial_centicycles += match class {
            Locked => cpu.locked_cycles.saturating_sub(cpu.l1_cycles),
            SystemCall => cpu.system_call_cycles,
            Fault => cpu.fault_cycles,
            Microcode(cycles) => u64::from(cycles) * CENTICYCLES_PER_CYCLE,
            _ => 0,
        };
        match class {
            Move | DirectBranch | String | Locked | SystemCall | Fault | Microcode(_) => 0,
            IntegerAlu | ConditionalBranch | IndirectBranch => CENTICYCLES_PER_CYCLE,
            Multiply => cpu.multiply_cycles,
            Divide => cpu.divide_cycles,
            Vector => cpu.vector_cycles,
            FloatAdd => cpu.float_add_cycles,
            FloatMultiply => cpu.float_multiply_cycles,
            FloatDivide => cpu.float_divide_cycles,
            RegisterTransfer => cpu.transfer_cycles,
        }
    }

    /// Appends the load of `instruction`, with the latency of a first-level hit. The load depends
    /// on the registers of `address`, and writes the cell (register or temporary) `output`.
    fn push_load(&mut self, instruction: &Instruction, address: AddressRegisters, output: u8) {
        let [_, index] = address;
        let centicycles = self.cpu.l1_cycles
            + u64::from(index.is_some()) * self.cpu.indexed_load_cycles
            + u64::from(instruction.loads_vector) * self.cpu.vector_load_cycles;
        self.demand.load_count += 1;
        self.push_access(
            address,
            get_load_data_cell(self.next_slot()),
            output,
            centicycles,
        );
    }

    /// Appends a load or a store that waits for the registers of `address` and for `data_cell`. Its
    /// `output` cell is ready `centicycles` hundredths of a cycle later.
    fn push_access(
        &mut self,
        address: AddressRegisters,
        data_cell: u8,
        output: u8,
        centicycles: u64,
    ) {
        let [base, index] = address.map(|register| register.unwrap_or(ALWAYS_READY_CELL));
        self.push_operation(&[base, index, data_cell], &[output], centicycles);
    }

    /// Appends a computation with any number of `inputs` and `outputs`, as several operations if
    /// necessary. Only one of those has the latency of `centicycles`.
    fn push_computation(&mut self, mut inputs: Vec<u8>, outputs: &[u8], centicycles: u64) {
        while inputs.len() > 3 {
            self.push_operation(&inputs.split_off(inputs.len() - 3), &[MERGE_CELL], 0);
            inputs.push(MERGE_CELL);
        }
        let (first_outputs, other_outputs) = outputs.split_at(outputs.len().min(2));
        self.push_operation(&inputs, first_outputs, centicycles);
        for pair in other_outputs.chunks(2) {
            self.push_operation(&first_outputs[..1], pair, 0);
        }
    }

    /// Appends one operation with up to three `inputs` and two `outputs`, which are cells
    /// (registers or temporaries), and a latency of `centicycles` hundredths of a cycle.
    fn push_operation(&mut self, inputs: &[u8], outputs: &[u8], centicycles: u64) {
        let mut padded_inputs = [ALWAYS_READY_CELL; 3];
        padded_inputs[..inputs.len()].copy_from_slice(inputs);
        let mut padded_outputs = [DISCARD_CELL; 2];
        padded_outputs[..outputs.len()].copy_from_slice(outputs);
        let latency = CoreTime::from_centicycles(self.cpu, centicycles);
        self.operations
            .push(Operation::new(padded_inputs, padded_outputs, latency));
    }

    /// The index in the block that the next appended operation gets.
    fn next_slot(&self) -> u16 {
        self.operations.len() as u16
    }
}
