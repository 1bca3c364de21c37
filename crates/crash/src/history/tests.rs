//! Compares the history with an operational model that tries every interleaving of write-backs.

use std::collections::{BTreeSet, VecDeque};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::recording::{Action, WriteKind};
use crate::{CrashPlan, Issuer, Recording, StoreHistory};

pub(crate) const KERNEL: u64 = 0xffff_ffff_8100_0000;
const LINES: usize = 3;

/// A program's step. A store is to one of the first two bytes of a line.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Op {
    Store(usize, usize, u8),
    NonTemporal(usize, usize, u8),
    Clwb(usize),
    Clflush(usize),
    Fence,
    /// Sets the first byte of the first two lines.
    Block(u8),
    WriteBackAll,
    Print,
}
use Op::*;

/// The first two bytes of each line, and the number of lines printed.
type Outcome = ([[u8; 2]; LINES], usize);

fn record_program(program: &[(Issuer, Op)]) -> Recording {
    let mut recording = Recording::new(4096);
    for &(cpu, op) in program {
        let to_address = |line: usize, byte: usize| (64 * line + byte) as u64;
        match op {
            Store(line, byte, value) => {
                recording.record_store(cpu, to_address(line, byte), &[value])
            }
            NonTemporal(line, byte, value) => {
                recording.record_non_temporal_store(cpu, to_address(line, byte), &[value])
            }
            Clwb(line) => recording.record_flush(cpu, to_address(line, 1)),
            Clflush(line) => recording.record_ordered_flush(cpu, to_address(line, 1)),
            Fence => recording.record_fence(cpu),
            Block(value) => recording.record_write(cpu, WriteKind::Block, 0, &[value; 65]),
            WriteBackAll => recording.record_step(cpu, Action::WriteBackAll),
            Print => recording.record_output(b"line\n"),
        }
        .unwrap();
    }
    recording
}

fn list_planned_outcomes(program: &[(Issuer, Op)]) -> BTreeSet<Outcome> {
    let recording = record_program(program);
    let history = StoreHistory::new(&recording);
    let plan = CrashPlan::new(&history, 10_000, 0);
    assert!(plan.coverage().is_complete());
    let outcome = |index| {
        let state = plan.get_state(index);
        assert_eq!(
            history.parse_state(&history.format_state(&state)).unwrap(),
            state
        );
        let image = history.build_image(&state);
        let line = |line: usize| std::array::from_fn(|byte| image.get_line(64 * line as u64)[byte]);
        (std::array::from_fn(line), image.progress().len() / 5)
    };
    let all: BTreeSet<Outcome> = (0..plan.len()).map(outcome).collect();
    assert_eq!(all.len(), plan.len(), "the plan has duplicates");
    all
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Queued {
    Write(usize, u8),
    FlushBy(u8),
}

/// Each line has a queue towards the memory, which drains at any time. A fence waits until its
/// CPU's flushes have left the queues.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct ReferenceModel {
    next: usize,
    queues: [VecDeque<Queued>; LINES],
    memory: [[u8; 2]; LINES],
    printed_lines: usize,
}

impl ReferenceModel {
    fn drain_queue(mut self, line: usize) -> Option<Self> {
        if let Queued::Write(byte, value) = self.queues[line].pop_front()? {
            self.memory[line][byte] = value;
        }
        Some(self)
    }

    fn execute_op(mut self, (cpu, op): (Issuer, Op)) -> Option<Self> {
        let queues = &mut self.queues;
        let flush = Queued::FlushBy(cpu.cpu_index);
        match op {
            Store(line, byte, value) => queues[line].push_back(Queued::Write(byte, value)),
            NonTemporal(line, byte, value) => {
                queues[line].extend([Queued::Write(byte, value), flush])
            }
            Clwb(line) => queues[line].push_back(flush),
            Clflush(line) => queues[line].is_empty().then_some(())?,
            Fence => (!queues.iter().any(|queue| queue.contains(&flush))).then_some(())?,
            WriteBackAll => queues.iter().all(VecDeque::is_empty).then_some(())?,
            Block(value) => {
                queues[..2].iter().all(VecDeque::is_empty).then_some(())?;
                self.memory[0] = [value; 2];
                self.memory[1][0] = value;
            }
            Print => self.printed_lines += 1,
        }
        self.next += 1;
        Some(self)
    }
}

fn list_possible_outcomes(program: &[(Issuer, Op)]) -> BTreeSet<Outcome> {
    let mut seen = BTreeSet::new();
    let mut open = vec![ReferenceModel::default()];
    while let Some(model) = open.pop() {
        if seen.insert(model.clone()) {
            open.extend((0..LINES).filter_map(|line| model.clone().drain_queue(line)));
            open.extend(
                program
                    .get(model.next)
                    .and_then(|&op| model.clone().execute_op(op)),
            );
        }
    }
    seen.into_iter()
        .map(|model| (model.memory, model.printed_lines))
        .collect()
}

fn generate_programs() -> impl Strategy<Value = Vec<(Issuer, Op)>> {
    let generate_store = || (0..LINES, 0..2usize, 0..3u8);
    let op = prop_oneof![
        12 => generate_store().prop_map(|(line, byte, value)| Store(line, byte, value)),
        4 => generate_store().prop_map(|(line, byte, value)| NonTemporal(line, byte, value)),
        6 => (0..LINES).prop_map(Clwb),
        2 => (0..LINES).prop_map(Clflush),
        6 => Just(Fence),
        1 => (0..3u8).prop_map(Block),
        1 => Just(WriteBackAll),
        3 => Just(Print),
    ];
    prop::collection::vec(((0..2u8).prop_map(Issuer::new), op), 0..14)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_images_are_those_that_some_interleaving_leaves(program in generate_programs()) {
        let planned = list_planned_outcomes(&program);
let possible = list_possible_outcomes(&program);
        prop_assert!(planned.is_subset(&possible), "impossible: {:?}", &planned - &possible);
        // More progress only lets a checker demand more of the same memory.
        for (memory, printed) in possible {
            let is_tried = planned.iter().any(|outcome| matches!(outcome, (planned, count) if *planned == memory && *count >= printed));
            prop_assert!(is_tried, "not tried: {memory:?} after {printed} lines");
        }
    }
}

/// Whether line 0 can lack its store once the flag in line 1 has arrived.
fn can_lose_data(between: &[(Issuer, Op)]) -> bool {
    let cpu = Issuer::new(0);
    let program = [&[(cpu, Store(0, 0, 1))], between, &[(cpu, Store(1, 0, 1))]].concat();
    list_planned_outcomes(&program)
        .iter()
        .any(|(memory, _)| memory[0][0] == 0 && memory[1][0] == 1)
}

#[test]
fn a_flush_needs_a_fence_of_its_own_cpu_but_clflush_does_not() {
    let [cpu, other] = [0, 1].map(Issuer::new);
    assert!(can_lose_data(&[(cpu, Fence)]));
    assert!(can_lose_data(&[(cpu, Clwb(0))]));
    assert!(can_lose_data(&[(cpu, Clwb(0)), (other, Fence)]));
    assert!(!can_lose_data(&[(cpu, Clwb(0)), (cpu, Fence)]));
    assert!(!can_lose_data(&[(cpu, Clflush(0))]));
}

#[test]
fn a_store_after_the_flush_of_its_line_is_not_covered() {
    let program = [Store(0, 0, 1), Clwb(0), Store(0, 1, 2), Fence, Print];
    let all = list_planned_outcomes(&program.map(|op| (Issuer::new(0), op)));
    let after_print = all
        .iter()
        .filter(|(_, printed)| *printed == 1)
        .map(|(memory, _)| memory[0]);
    assert_eq!(Vec::from_iter(after_print), [[1, 0], [1, 2]]);
}

#[test]
fn the_kernels_fence_completes_only_its_own_flushes_but_lets_a_thread_move() {
    let [cpu, other] = [0, 1].map(Issuer::new);
    let kernel = cpu.at_instruction(KERNEL);
    assert!(can_lose_data(&[(cpu, Clwb(0)), (kernel, Fence)]));
    assert!(!can_lose_data(&[(kernel, Clwb(0)), (kernel, Fence)]));
    assert!(!can_lose_data(&[
        (cpu, Clwb(0)),
        (kernel, Fence),
        (other, Fence)
    ]));
}

#[test]
fn a_threads_flush_waits_for_its_own_fence_wherever_it_runs() {
    let [a, b] = [1, 2].map(|thread| Issuer::new(0).in_thread(thread));
    let kernel = a.at_instruction(KERNEL);
    let moved = Issuer::new(1).in_thread(1);
    assert!(can_lose_data(&[(a, Clwb(0)), (kernel, Fence), (b, Fence)]));
    assert!(!can_lose_data(&[
        (a, Clwb(0)),
        (kernel, Fence),
        (moved, Fence)
    ]));
}

#[test]
fn the_stores_of_a_group_arrive_in_any_order_unless_they_overlap() {
    let mut cpu = Issuer::new(0);
    cpu.context.group = 1;
    let bytes = |program: &[(Issuer, Op)]| {
        Vec::from_iter(
            list_planned_outcomes(program)
                .iter()
                .map(|(memory, _)| memory[0]),
        )
    };
    let pair = [(cpu, Store(0, 0, 1)), (cpu, Store(0, 1, 1))];
    assert_eq!(bytes(&pair), [[0, 0], [0, 1], [1, 0], [1, 1]]);
    let then = |next| bytes(&[&pair[..], &[next]].concat());
    for next in [(Issuer::new(0), Store(0, 0, 2)), (cpu, Store(0, 0, 2))] {
        assert_eq!(then(next), [[0, 0], [0, 1], [1, 0], [1, 1], [2, 1]]);
    }
}

/// The first byte of each line, in every crash image of a program of one CPU with eADR.
fn list_eadr_images(program: &[Op]) -> Vec<[u8; LINES]> {
    let program = Vec::from_iter(program.iter().map(|&op| (Issuer::new(0), op)));
    let recording = record_program(&program).with_eadr(true);
    let history = StoreHistory::new(&recording);
    let plan = CrashPlan::new(&history, 99, 0);
    let images = (0..plan.len()).map(|index| history.build_image(&plan.get_state(index)));
    let found = BTreeSet::from_iter(
        images.map(|image| [0, 64, 128].map(|address| image.get_line(address)[0])),
    );
    found.into_iter().collect()
}

#[test]
fn with_eadr_the_images_are_the_prefixes_of_cached_and_fenced_stores() {
    let prefixes = [[0, 0, 0], [0, 1, 0], [2, 1, 0], [2, 1, 3]];
    assert_eq!(
        list_eadr_images(&[Store(1, 0, 1), Store(0, 0, 2), Store(2, 0, 3)]),
        prefixes
    );
    for ordering_step in [Fence, Store(0, 1, 9), Store(0, 0, 2)] {
        let program = [
            Store(1, 0, 1),
            NonTemporal(0, 0, 2),
            ordering_step,
            Store(2, 0, 3),
        ];
        assert_eq!(list_eadr_images(&program), prefixes, "{ordering_step:?}");
    }
}

#[test]
fn with_eadr_a_later_store_overtakes_an_unfenced_non_temporal_store() {
    let expected = [[0, 0, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0]];
    assert_eq!(
        list_eadr_images(&[NonTemporal(0, 0, 2), Store(1, 0, 1), Clwb(1), Fence]),
        expected
    );
}

#[test]
fn progress_holds_only_whole_lines_until_the_end() {
    let mut recording = Recording::new(4096);
    let cpu = Issuer::new(0);
    recording.record_output(b"done 11\ndone 1").unwrap();
    recording.record_non_temporal_store(cpu, 0, &[1]).unwrap();
    recording.record_fence(cpu).unwrap();
    recording.record_output(b"2").unwrap();
    let history = StoreHistory::new(&recording);
    let progress = |name| {
        history
            .build_image(&history.parse_state(name).unwrap())
            .progress()
    };
    assert_eq!(
        (progress("1"), progress("2")),
        (&b"done 11\n"[..], &b"done 11\ndone 12"[..])
    );
}

#[test]
fn an_invalid_state_name_is_rejected() {
    let recording = record_program(
        &[NonTemporal(0, 0, 1), NonTemporal(1, 0, 1), Fence].map(|op| (Issuer::new(0), op)),
    );
    let history = StoreHistory::new(&recording);
    assert_eq!(history.parse_state("1:0-1").unwrap().missing, [0, 1]);
    for name in [
        "",
        "0",
        "3",
        "1:",
        "1:2",
        "2:0",
        "1:1-0",
        "1:0,",
        "x",
        "1:0-4294967296",
        "1/",
        "1/2",
        "1:0/0",
        "2/0",
    ] {
        assert!(history.parse_state(name).is_err(), "{name}");
    }
}
