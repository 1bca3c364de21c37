//! Small programs whose times can be derived from the default settings, and the fixture that runs
//! them.

mod caches;
mod coherence;
mod persistence;
mod pipeline;
mod settings;

use std::cell::RefCell;

use pcmdimm_units::LINE_SIZE;

use super::InstructionClass::*;
use super::*;
use crate::stream::FAR_BIT;
use crate::{Config, CpuModel, HASH_MULTIPLIER};

const CYCLES_PER_NS: f64 = 3.0;
const FAR_LATENCY_NS: u64 = 300;
const POISONED_ADDRESS: u64 = 1 << 29;
/// Enough lines that the scattered accesses of a test never repeat.
const LARGE_LINE_COUNT: u64 = 1 << 19;

/// A far memory with a fixed latency. It checks that no transfer is issued in its past.
#[derive(Default)]
struct MockMemory {
    now: Time,
    outstanding: Vec<TransferCompletion>,
    transfers: Vec<(TransferKind, u64)>,
    consumed_poison: Vec<u64>,
}

impl FarMemoryPort for &RefCell<MockMemory> {
    fn send_transfer(
        &mut self,
        id: TransactionId,
        kind: TransferKind,
        address: u64,
        issue_time: Time,
    ) {
        let mut memory = self.borrow_mut();
        assert!(issue_time >= memory.now);
        memory.transfers.push((kind, address));
        memory.outstanding.push(TransferCompletion {
            id,
            completion_time: issue_time + Time::from_ns(FAR_LATENCY_NS),
            is_poisoned: address == POISONED_ADDRESS,
        });
    }

    fn wait_for_completion(&mut self) -> TransferCompletion {
        let mut memory = self.borrow_mut();
        memory
            .outstanding
            .sort_by_key(|completion| completion.completion_time);
        let completion = memory.outstanding.remove(0);
        memory.now = memory.now.max(completion.completion_time);
        completion
    }

    fn consume_poison(&mut self, address: u64) {
        self.borrow_mut().consumed_poison.push(address);
    }
}

type TestCore = Core<'static, &'static RefCell<MockMemory>>;

struct Fixture {
    cpu: Parameters,
    cores: Vec<TestCore>,
    memory: &'static RefCell<MockMemory>,
}

impl Fixture {
    /// One core. `settings` is TOML with keys of [`Config`].
    fn new(settings: &str) -> Self {
        Self::with_cores(1, settings)
    }

    fn with_cores(core_count: u8, settings: &str) -> Self {
        let config: Config = toml::from_str(settings).unwrap();
        let cpu = Parameters::from(&config);
        let kind = if config.model == CpuModel::Flat {
            CoreKind::Flat
        } else {
            CoreKind::OutOfOrder
        };
        let shared_cache = &*Box::leak(Box::new(SharedCache::new(&cpu, core_count.into())));
        let memory = &*Box::leak(Box::default());
        let cores = (0..core_count)
            .map(|index| Core::new(&cpu, kind, shared_cache, index, memory, 1 << 30))
            .collect();
        Self { cpu, cores, memory }
    }

    fn decode_block(
        &self,
        start: u64,
        instructions: &[Instruction],
    ) -> (Block<'static>, Vec<OperationSlots>) {
        let address = CodeAddress {
            start,
            ..CodeAddress::default()
        };
        let decoded = DecodedBlock::new(&self.cpu, self.cores[0].kind, address, instructions);
        let header = Box::leak(Box::new(decoded.header));
        let operations = decoded.operations.leak();
        (Block { header, operations }, decoded.slots)
    }

    /// Returns the nanoseconds per iteration of a loop over `body`, after one warm-up iteration.
    /// `run_accesses` gets the number of each iteration, and executes its accesses.
    fn time_loop(
        &mut self,
        iteration_count: u64,
        body: &[Instruction],
        mut run_accesses: impl FnMut(&mut TestCore, &[OperationSlots], u64),
    ) -> f64 {
        let (block, slots) = self.decode_block(0, body);
        let core = &mut self.cores[0];
        let mut run_iterations = |iterations| {
            for iteration in iterations {
                enter_block(core, block);
                run_accesses(core, &slots, iteration);
                core.attribute_cycles();
            }
            core.begin_instruction(block.operations.len() as u16, Serialization::Stores);
            core.attribute_cycles();
            core.now()
        };
        let start = run_iterations(0..1);
        (run_iterations(1..iteration_count + 1) - start).as_ns_f64() / iteration_count as f64
    }

    /// Returns the cycles per iteration of a loop over `body`, whose loads all hit.
    fn measure_cycles(&mut self, body: &[Instruction]) -> f64 {
        CYCLES_PER_NS * self.time_loop(2000, body, |_, _, _| {})
    }

    /// Returns the cycles per iteration of a loop that loads 8 bytes at the start of RAM, runs
    /// `computation`, and stores `store_len` bytes at `store_address`.
    fn measure_forwarding(
        &mut self,
        computation: &[Instruction],
        store_address: u64,
        store_len: u64,
    ) -> f64 {
        let body = [&[make_load(0, 1)], computation, &[make_store()]].concat();
        CYCLES_PER_NS
            * self.time_loop(2000, &body, |core, slots, _| {
                run_load(core, slots[0].first, in_ram(0));
                run_store(
                    core,
                    slots[body.len() - 1].store,
                    in_ram(store_address),
                    store_len,
                );
            })
    }

    /// Returns the nanoseconds per load, if the address of each depends on the previous load.
    fn time_dependent_loads(
        &mut self,
        load_count: u64,
        get_operand: impl Fn(u64) -> Operand,
    ) -> f64 {
        self.time_loop(load_count, &[make_load(0, 0)], |core, _, index| {
            run_load(core, 0, get_operand(index))
        })
    }

    fn time_independent_loads(
        &mut self,
        load_count: u64,
        get_operand: impl Fn(u64) -> Operand,
    ) -> f64 {
        self.time_loop(load_count, &[make_load(0, 1)], |core, _, index| {
            run_load(core, 0, get_operand(index))
        })
    }

    fn time_stores(&mut self, store_count: u64, get_operand: impl Fn(u64) -> Operand) -> f64 {
        self.time_loop(store_count, &[make_store()], |core, _, index| {
            run_store(core, 0, get_operand(index), 8)
        })
    }

    /// Returns the cycles per jump in a loop of `jump_count` copies of `jump`, `spacing` bytes
    /// apart.
    fn measure_jumps(&mut self, jump: Instruction, jump_count: u64, spacing: u64) -> f64 {
        const EXECUTION_COUNT: usize = 40_000;
        let code = [jump];
        let blocks = Vec::from_iter(
            (0..jump_count).map(|index| self.decode_block(spacing * index, &code).0),
        );
        let core = &mut self.cores[0];
        let mut run_jumps = || {
            for &block in blocks.iter().cycle().take(EXECUTION_COUNT) {
                enter_block(core, block);
            }
            core.now()
        };
        let start = run_jumps();
        CYCLES_PER_NS * (run_jumps() - start).as_ns_f64() / EXECUTION_COUNT as f64
    }

    /// Runs a loop with one conditional branch, whose outcome in each iteration `is_taken` gives.
    fn measure_branch(&mut self, is_taken: impl Fn(u64) -> bool) -> BranchCost {
        const ITERATION_COUNT: u64 = 50_000;
        let (branch, _) = self.decode_block(
            0,
            &[Instruction {
                reads: vec![9],
                ..make_branch(ConditionalBranch)
            }],
        );
        let targets = [2, 16].map(|start| self.decode_block(start, &[make_branch(DirectBranch)]).0);
        let core = &mut self.cores[0];
        for iteration in 0..ITERATION_COUNT {
            enter_block(core, branch);
            enter_block(core, targets[usize::from(is_taken(iteration))]);
        }
        BranchCost {
            cycles: CYCLES_PER_NS * core.now().as_ns_f64() / ITERATION_COUNT as f64,
            misprediction_rate: core.statistics().mispredictions as f64 / ITERATION_COUNT as f64,
        }
    }

    /// Returns the nanoseconds until a non-temporal store to far memory's first line is durable.
    fn time_non_temporal_store(&mut self) -> f64 {
        let core = &mut self.cores[0];
        core.begin_instruction(0, Serialization::Stores);
        let start = core.now();
        core.store_non_temporal(0, 0, LINE_SIZE, in_far(0).mapping);
        core.begin_instruction(0, Serialization::Stores);
        (core.now() - start).as_ns_f64()
    }

    /// Has every core store to one line at time 0, and returns when each store retires.
    fn time_contended_stores(&mut self) -> Vec<u64> {
        let time_store = |core: &mut TestCore| {
            run_store(core, 0, in_ram(0), 8);
            core.get_retirement_time().as_ns()
        };
        self.cores.iter_mut().map(time_store).collect()
    }
}

/// The means for one iteration.
struct BranchCost {
    cycles: f64,
    misprediction_rate: f64,
}

fn make_computation(class: InstructionClass, output: Register, inputs: &[Register]) -> Instruction {
    Instruction {
        len: 4,
        class,
        reads: inputs.into(),
        writes: vec![output],
        ..Instruction::default()
    }
}

fn make_load(output: Register, base: Register) -> Instruction {
    Instruction {
        load: Some([Some(base), None]),
        ..make_computation(Move, output, &[])
    }
}

/// A dependent load whose address is in an index register.
fn make_indexed_load() -> Instruction {
    Instruction {
        load: Some([None, Some(0)]),
        ..make_load(0, 0)
    }
}

/// A dependent load into a vector register.
fn make_vector_load() -> Instruction {
    Instruction {
        loads_vector: true,
        ..make_load(0, 0)
    }
}

/// A store of register 0 to a constant address.
fn make_store() -> Instruction {
    Instruction {
        len: 4,
        reads: vec![0],
        store: Some([None; 2]),
        ..Instruction::default()
    }
}

fn make_branch(class: InstructionClass) -> Instruction {
    Instruction {
        len: 2,
        class,
        ..Instruction::default()
    }
}

fn make_call() -> Instruction {
    Instruction {
        len: 2,
        class: DirectBranch,
        ..make_store()
    }
}

/// A stream address with its translation.
#[derive(Clone, Copy)]
struct Operand {
    address: u64,
    mapping: AddressMapping,
}

impl Operand {
    fn in_huge_page(address: u64) -> Self {
        let page_operand =
            AddressMapping::encode_page(address >> 21, true, (address % FAR_BIT) >> 12);
        Self {
            address,
            mapping: AddressMapping::decode(address, page_operand),
        }
    }

    fn with_small_page(mut self) -> Self {
        self.mapping.page_entry = self.address >> 12;
        self.mapping.is_huge = false;
        self
    }
}

fn in_far(offset: u64) -> Operand {
    Operand::in_huge_page(offset | FAR_BIT)
}

fn in_ram(offset: u64) -> Operand {
    Operand::in_huge_page(offset)
}

/// Maps `index` to the offset of one of `line_count` lines, in an order that no prefetcher follows.
/// The first `line_count` indices give each line once.
fn scatter_index(index: u64, line_count: u64) -> u64 {
    index * (index + 1) / 2 * 40_503 % line_count * LINE_SIZE
}

fn scatter_in_ram(index: u64) -> Operand {
    in_ram(scatter_index(index, LARGE_LINE_COUNT))
}

fn scatter_in_far(index: u64) -> Operand {
    in_far(scatter_index(index, LARGE_LINE_COUNT))
}

fn generate_random_bit(seed: u64) -> bool {
    (seed.wrapping_mul(HASH_MULTIPLIER) >> 7)
        .wrapping_mul(seed | 1)
        .count_ones()
        .is_multiple_of(2)
}

fn enter_block(core: &mut TestCore, block: Block<'static>) {
    if core.enter_block(block) {
        core.run_maintenance(core.now() + Time::from_ns(125));
    }
}

/// Loads 8 bytes.
fn run_load(core: &mut TestCore, slot: u16, Operand { address, mapping }: Operand) {
    if !core.try_load(slot, address, 8) {
        core.execute_access(
            MemoryAccess {
                slot: Some(slot),
                address,
                len: 8,
                kind: MemoryAccessKind::Load,
            },
            mapping,
        );
    }
}

fn run_store(core: &mut TestCore, slot: u16, Operand { address, mapping }: Operand, len: u64) {
    if !core.try_store(slot, address, len) {
        core.execute_access(
            MemoryAccess {
                slot: Some(slot),
                address,
                len,
                kind: MemoryAccessKind::Store,
            },
            mapping,
        );
    }
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance_percent: f64) {
    assert!(
        (actual / expected - 1.0).abs() * 100.0 <= tolerance_percent,
        "{actual} is not within {tolerance_percent}% of {expected}"
    );
}
